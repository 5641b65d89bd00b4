"""The riderflow command."""
