"""The write path: intake, billing, closing and replay."""
