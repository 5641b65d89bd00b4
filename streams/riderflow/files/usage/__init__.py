"""Usage downloads: intervals in, meter reads out."""
