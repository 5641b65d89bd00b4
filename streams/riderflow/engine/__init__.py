"""The write path: it fetches what a batch needs, has it decided, and commits the decision."""
