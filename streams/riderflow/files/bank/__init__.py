"""Reading a bank's statement."""
