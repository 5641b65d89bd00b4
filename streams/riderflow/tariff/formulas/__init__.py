"""How each sheet derives its factor. The arithmetic is in fractions, so only the factor itself is rounded."""
