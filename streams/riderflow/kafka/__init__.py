"""The Faust worker and the publisher."""
