"""Accounts on any day, their movements, and locked periods, as the store holds them."""
