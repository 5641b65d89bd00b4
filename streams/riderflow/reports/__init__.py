"""The read side: status, explanations, reports and feeds. Nothing here writes."""
