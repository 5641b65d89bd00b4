"""The engine: `write` bills, `read` shows the results, and `core` runs one transaction for each batch."""
