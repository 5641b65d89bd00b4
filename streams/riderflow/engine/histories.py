"""A premise's reads, and folding them into the value that its next read needs."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from msgspec.structs import replace

from riderflow.rating.bill import fold
from riderflow.rating.demand import Past
from riderflow.rating.premise import NEW, Premise
from riderflow.store import premises, reads
from riderflow.store.reads import StoredRead
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

PREMISES_AT_ONCE = 500  # whose histories are in memory together


def of_premises(db: Transaction, names: Collection[str], utility: str | None = None) -> list[StoredRead]:
    """With their service fees, in the order that they came."""
    return reads.back_from(db, [row.last_pos for row in premises.named(db, names, utility)])


def by_premise(found: Iterable[StoredRead]) -> dict[str, list[StoredRead]]:
    """Without service fees."""
    histories = defaultdict(list)
    for read in found:
        if read.role != "service":
            histories[read.usage.premise].append(read)
    return histories


def folded(history: Sequence[StoredRead], book: Book) -> tuple[Premise, dict[int, Past]]:
    """The premise after the reads that stand, and by its position what each of them takes from those before it."""
    premise, pasts = NEW, {}
    for read in sorted((read for read in history if read.ended_by is None), key=lambda read: read.usage.period_end):
        pasts[read.pos], premise = fold(read.event, premise, book, read.trust)
    # A read that was taken back still marks its days, since the time limit belongs to them.
    read_through = max((read.usage.period_end.toordinal() for read in history), default=0)
    return replace(premise, read_through=read_through), pasts


def pasts_afresh(db: Transaction, book: Book, page: Sequence[StoredRead]) -> list[Past]:
    names, wanted = list(dict.fromkeys(read.usage.premise for read in page)), {read.pos for read in page}
    pasts: dict[int, Past] = {}
    for start in range(0, len(names), PREMISES_AT_ONCE):
        for history in by_premise(of_premises(db, names[start : start + PREMISES_AT_ONCE], book.utility)).values():
            pasts |= {pos: past for pos, past in folded(history, book)[1].items() if pos in wanted}
    return [pasts[read.pos] for read in page]
