"""Billing a read. A new read, a correction, a quote and an audit all come through `bill`."""

from decimal import Decimal
from operator import attrgetter

from msgspec import Struct

from riderflow.events.fields import COUNTS, DETERMINANTS
from riderflow.events.reads import MeterRead
from riderflow.rating import demand
from riderflow.rating.charge import Priced, Usage
from riderflow.rating.demand import Past
from riderflow.rating.premise import Premise, Trust, after, as_found_by, past_of
from riderflow.rating.rater import Rater
from riderflow.rating.selection import Options
from riderflow.rating.suspect import why_suspect
from riderflow.tariff.book import Book

_DEMANDS = (*DETERMINANTS[1:], "load_factor", "power_factor", *COUNTS)
_NO_DEMANDS = (None,) * len(_DEMANDS)
_demands = attrgetter(*_DEMANDS)


class Bill(Struct, frozen=True, gc=False):
    usage: Usage
    past: Past
    priced: Priced | None  # None for a read that is only history
    trust: Trust
    warnings: tuple[str, ...]


def bill(read: MeterRead, premise: Premise, rater: Rater, options: Options) -> tuple[Bill, Premise]:
    """The read's bill, and the premise as its next read will find it."""
    book, found = rater.book, as_found_by(read, premise)
    past = past_of(read, found, book)
    if read.history_only:
        rater.check(read)
        made = Bill(usage_of(read, book, None), past, None, "trusted", ())
    else:
        suspect = why_suspect(read, found, book.limits) if book.limits else None
        trust: Trust = "trusted" if not suspect else "held" if options.hold_suspect else "doubted"
        warnings = _warnings(read, found, past, book) if found.demand else ()
        made = Bill(usage_of(read, book, suspect), past, rater.rate(read, past, options), trust, warnings)
    return made, after(read, found, book, made.trust)


def fold(read: MeterRead, premise: Premise, book: Book, trust: Trust) -> tuple[Past, Premise]:
    """What `bill` takes from a premise and leaves in it, for a read that has been judged already."""
    found = as_found_by(read, premise)
    return past_of(read, found, book), after(read, found, book, trust)


def usage_of(read: MeterRead, book: Book, suspect: str | None) -> Usage:
    demands: tuple[tuple[str, Decimal], ...] = ()
    if (values := _demands(read)) != _NO_DEMANDS or read.declared:
        given = [*zip(_DEMANDS, values, strict=True), *sorted((read.declared or {}).items())]
        given.append(("adjusted_ncp_kw", demand.adjusted_ncp_kw(read, book)))
        demands = tuple([(name, value) for name, value in given if isinstance(value, Decimal)])
    start, end, kwh = read.period_start, read.period_end, read.kwh
    return Usage(
        read.id, read.premise, read.rate_class, start, end, kwh, demands, read.estimated, suspect, None,
        read.replaces, read.transaction,
    )  # fmt: skip


def _warnings(read: MeterRead, premise: Premise, past: Past, book: Book) -> tuple[str, ...]:
    found, last_kw = [], premise.demand and premise.demand.last_kw
    if (most := book.class_kw.get(read.rate_class)) is not None and last_kw and last_kw > most:
        found.append(
            f"the premise drew {last_kw:,f} kW the month before, over the {most:f} kW of {read.rate_class}, so it "
            "belongs in a larger class. It is billed as sent"
        )
    if (
        book.four_cp
        and demand.has_reached_4cp(read, past, book)
        and read.four_cp_kw is None
        and not read.no_4cp_history
    ):
        found.append(
            f"the premise has had a month of {book.four_cp.kw:f} kW or more, so {', '.join(book.four_cp.riders)} "
            "belongs on four_cp_kw. The read has none, and is billed on ncp_kw"
        )
    return tuple(found)
