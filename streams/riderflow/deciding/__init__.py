"""What a batch of events comes to. Pure: it knows no position, seq, lock or table."""
