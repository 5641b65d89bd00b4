"""The batch transaction, replay and day close, and the views of their results."""
