"""Version 1 of the rules, frozen. Nothing here is needed to understand today's ledger.

A store from format 0001 or 0002 is folded by these until `rates sync`, and `verify` redoes its early journal by them
for ever. So they never change, faults and all: the chief one is that an event which the terms forbid has no effect.

They use none of the modules in which later versions differ, and import-linter holds that. What every version shares,
such as issuing an invoice, varies only by the book's data and the switches of `versions`.
"""
