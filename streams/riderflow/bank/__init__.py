"""The bank's statements beside the payments: what matches, and what does not."""
