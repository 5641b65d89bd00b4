"""What a rebuilt store takes over as it is, because no journal holds it."""

from riderflow.store import tables as t
from riderflow.store.transaction import Transaction


def carry_over(old: Transaction, new: Transaction) -> None:
    for table in (t.tokens, t.offsets, t.waiting_closes, t.bank_lines, t.bank_days, t.bank_corrections, t.notes):
        if rows := [row._asdict() for row in old.rows(table)]:
            new.write(table.insert(), rows)
