"""Running a store's journal again: to verify the store, or to rebuild it."""
