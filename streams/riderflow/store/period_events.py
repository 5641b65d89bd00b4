"""Where the journal has a premise's cancels that give a period, and its reads that were kept and never billed."""

from riderflow.store import tables as t
from riderflow.store.transaction import Transaction

_c = t.period_events.c


def add(db: Transaction, pos: int, utility: str, premise: str) -> None:
    db.write(t.period_events.insert().values(pos=pos, utility=utility, premise=premise))


def positions(db: Transaction, utility: str, premise: str) -> list[int]:
    return [pos for (pos,) in db.rows(t.period_events, _c.premise == premise, _c.utility == utility, only=[_c.pos])]
