"""Folding a premise's reads into the value that its next read needs."""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from riderflow.deciding.records import Read
from riderflow.rating.bill import fold
from riderflow.rating.demand import Past
from riderflow.rating.premise import NEW, Premise, Trust
from riderflow.tariff.book import Book

# By read: the premise that it found and how it was trusted, then what it took from that premise and what it left.
Memo = dict[str, tuple[Premise, Trust, Past, Premise]]


def folded(history: Sequence[Read], book: Book, memo: Memo | None = None) -> tuple[Premise, dict[str, Past]]:
    """The premise after the reads that stand, and by its id what each of them takes from those before it.

    A premise forgets, so a change to one read soon stops mattering. With the `memo` of earlier folds, the reads from
    there on cost next to nothing.
    """
    premise, pasts, memo = NEW, {}, {} if memo is None else memo
    for read in in_date_order(read for read in history if read.ended_by is None):
        name, trust = read.usage.read, read.trust
        last_time = memo.get(name)
        if last_time is None or last_time[1] != trust or not (last_time[0] is premise or last_time[0] == premise):
            last_time = memo[name] = (premise, trust, *fold(read.event, premise, book, trust))
        _, _, pasts[name], premise = last_time
    # A read that was taken back still marks its days, since the time limit belongs to them.
    read_through = max((read.usage.period_end for read in history), default=None)
    return replace(premise, read_through=read_through.toordinal() if read_through else 0), pasts


def in_date_order(reads: Iterable[Read]) -> list[Read]:
    return sorted(reads, key=lambda read: read.usage.period_end)
