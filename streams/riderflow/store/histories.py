"""A premise's reads with their charges, as a correction needs them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from msgspec.structs import replace

from riderflow.deciding.folding import folded
from riderflow.rating.chain import Link
from riderflow.rating.demand import Past
from riderflow.store import outbox, premises, reads
from riderflow.store.reads import StoredRead
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

PREMISES_AT_ONCE = 1000  # whose histories are in memory together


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


def with_chains(db: Transaction, found: Sequence[StoredRead]) -> list[StoredRead]:
    """Each link's `order` is its charge's position."""
    events = outbox.at(db, {pos for read in found for pos in read.charges}, {read.pos: read.usage for read in found})
    links = {event.pos: Link(event.account.rep, event.charge, event.pos) for event in events if event.account}
    return [replace(read, chain=tuple([links[pos] for pos in read.charges])) for read in found]


def pasts_afresh(db: Transaction, book: Book, page: Sequence[StoredRead]) -> list[Past]:
    names, wanted = list(dict.fromkeys(read.usage.premise for read in page)), {read.usage.read for read in page}
    pasts: dict[str, Past] = {}
    for start in range(0, len(names), PREMISES_AT_ONCE):
        for history in by_premise(of_premises(db, names[start : start + PREMISES_AT_ONCE], book.utility)).values():
            pasts |= {name: past for name, past in folded(history, book)[1].items() if name in wanted}
    return [pasts[read.usage.read] for read in page]
