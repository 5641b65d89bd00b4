"""The use cases that the command and the console share."""
