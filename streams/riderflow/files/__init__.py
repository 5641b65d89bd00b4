"""Files in: events, books, interval data and bills."""
