"""A read and a book make a charge. Pure."""
