"""A usage download to meter reads."""

from collections.abc import Callable, Iterator, Mapping
from datetime import date
from decimal import Decimal
from fractions import Fraction
from hashlib import sha256
from typing import cast
from zoneinfo import ZoneInfo

from riderflow.amounts import EXACT, rounded
from riderflow.errors import Refused, unknown
from riderflow.events.codec import Incoming, from_fields
from riderflow.events.reads import MOST_FORMER_NAMES, MeterRead
from riderflow.files import cells
from riderflow.files.sources import ReadOptions, Source, unzipped
from riderflow.files.tables import delimiter_of, tables
from riderflow.files.usage import portal_csv, x12, x12_events
from riderflow.files.usage.green_button import Dial, GreenButton
from riderflow.files.usage.intervals import DAY_SECONDS, Interval, NotElectricity
from riderflow.files.usage.periods import DEMAND_SECONDS, Cycle, Note, Period, periods
from riderflow.files.usage.request import Request
from riderflow.store.spool import Spool
from riderflow.tariff.book import Book, book_of_premise, only_or_default

MOST_MISSING = Fraction(1, 100)
# Two series of the same energy differ by rounding, and by where a daily read falls.
MOST_DISAGREEMENT, MOST_DISAGREEMENT_KWH = Decimal("0.02"), Decimal(3)
_WANTED = "It should be an X12 867, a Smart Meter Texas CSV, a PECO usage CSV, Green Button XML, or a zip of these."


def book_for(books: Mapping[str, Book], utility: str | None, rate_class: str) -> Book:
    """The book named or, failing that, the only one with the class, or the default one."""
    if utility:
        if (name := cells.one_of(utility, books)) not in books:
            raise unknown("utility", utility, books)
        books = {name: books[name]}
    fitting = [book for book in books.values() if cells.one_of(rate_class, book.classes) in book.classes]
    if not fitting:
        what = f"{utility} rate class" if utility else "rate class"
        raise unknown(what, rate_class, {name for book in books.values() for name in book.classes})
    if (book := only_or_default(fitting)) is None:
        raise Refused(f"{' and '.join(book.utility for book in fitting)} each have {rate_class}. Pass --utility")
    return book


def events(
    source: Source,
    books: Mapping[str, Book],
    request: Request,
    options: ReadOptions,
    refuse: Callable[[x12_events.Refusal], None],
) -> Iterator[Incoming]:
    """`refuse` is called for each part that is left out for a fault, where the rest can stand."""
    if x12.recognizes(source, options):
        return x12_events.events(source, books, request, options, refuse)
    return reads(source, books, request, options)


def reads(source: Source, books: Mapping[str, Book], request: Request, options: ReadOptions) -> Iterator[MeterRead]:
    cycle = Cycle(request.read_day, request.first_day or date.min, request.until or date.max)
    if cycle.until <= cycle.first:
        raise Refused(f"--until {cycle.until} is the day after the last one served, so it must be after --from")
    download = _Download(books, request, options)
    with Spool(Interval) as spool:
        spool.extend(download.intervals(source))
        names = [
            name for name in spool.distinct("premise", len(download.returning) + 2) if name not in download.returning
        ]
        if not names:
            lacking = "intervals of electricity consumed" if download.returning else "intervals"
            raise Refused(f"{source.name} has no {lacking}")
        if "" in names and not (len(names) == 1 and request.premise):
            raise Refused(f"{source.name} has intervals that name no premise. Pass --premise, for one premise a file")
        if len(names) > 1 and request.premise and not spool.has("premise", request.premise):
            raise Refused(f"{source.name} has several premises, and {request.premise} is not among them")
        for period in periods(spool, cycle, options.note):
            if period.premise in download.returning:
                continue
            formerly = download.former_names(period)
            if request.premise and len(names) == 1:
                period.premise, formerly = request.premise, None
            if request.premise in (None, period.premise) and _usable(period, request, options.note):
                if period.longest_seconds > DEMAND_SECONDS and not period.is_bill:
                    minutes = min(period.longest_seconds, DAY_SECONDS) // 60
                    download.note_once(
                        f"intervals are up to {minutes} minutes long, so ncp_kw understates the 15-minute peak"
                    )
                yield _read(period, download.book_of(period.premise), request, formerly)


class _Download:
    """The files of one download, and what they show of its premises."""

    def __init__(self, books: Mapping[str, Book], request: Request, options: ReadOptions) -> None:
        self.books, self.request, self.options = books, request, options
        self.rate_class = request.any_class()
        fitting = [book for book in books.values() if cells.one_of(self.rate_class, book.classes) in book.classes]
        # Where ESI IDs can tell the books apart, any of them gives the zone.
        undecided = fitting and not request.utility and not only_or_default(fitting) and fitting[0].esi_prefixes
        self.book = fitting[0] if undecided else book_for(books, request.utility, self.rate_class)
        self.returning: set[str] = set()  # services that only send energy to the grid
        self._accounts: dict[str, str] = {}  # by service
        self._consuming: set[str] = set()
        self._beside_gas, self._noted = False, set[str]()

    def note_once(self, text: str) -> None:
        if text not in self._noted:
            self._noted.add(text)
            self.options.note(text)

    def intervals(self, source: Source) -> Iterator[Interval]:
        zone, refusals, usable = ZoneInfo(self.book.zone), list[NotElectricity](), False
        with Spool(Dial) as dials:
            green_button = GreenButton(zone, self.options, dials)
            for member in unzipped(source):
                in_zip = member.name != source.name
                try:
                    if member.head_text(self.options).lstrip().startswith("<"):
                        yield from green_button.intervals(member)
                    elif in_zip and member.is_zip:
                        raise Refused(f"{member.name} is a zip within a zip. Unzip it first")
                    elif in_zip and not delimiter_of(member, self.options, portal_csv.recognizes):
                        raise NotElectricity(f"{member.name} is not interval data")
                    else:
                        yield from self._of_tables(member, zone)
                    usable = True
                except NotElectricity as why:
                    refusals.append(why)
            yield from green_button.of_registers()
        if refusals and not usable:
            raise refusals[0]
        self._beside_gas, self.returning = bool(refusals), self.returning - self._consuming
        for refusal in refusals:
            self.options.note(f"{refusal}: left out")
        for premise in sorted(self.returning):
            self.options.note(f"service {premise} only returns energy to the grid: left out")

    def _of_tables(self, member: Source, zone: ZoneInfo) -> Iterator[Interval]:
        for table in tables(member, self.options, portal_csv.recognizes, _WANTED):
            texas = portal_csv.is_texas(table.columns)
            if not self.request.utility and texas != bool(self.book.esi_prefixes):
                raise Refused(
                    f"{member.name} is laid out as {'Smart Meter Texas' if texas else 'PECO'}'s, but "
                    f"{self.rate_class} is a class of {self.book.utility}. Mend --rate-class, or pass --utility"
                )
            if texas:
                yield from portal_csv.Texas(table, zone, self.options)
                continue
            yield from (service := portal_csv.Peco(table, zone, self.options))
            self._accounts[service.premise] = service.account
            if service.consumes or service.returns:
                (self._consuming if service.consumes else self.returning).add(service.premise)

    def former_names(self, period: Period) -> list[str] | None:
        """None if the premise was never known by another. Empty if it may have been, by one that is not certain."""
        if (account := self._accounts.get(period.premise)) is None:
            return sorted(period.formerly)[:MOST_FORMER_NAMES] or None
        only_one = self._beside_gas and len(self._accounts) - len(self.returning) == 1
        return [account] if only_one and account != period.premise else []

    def book_of(self, premise: str) -> Book:
        request, own = self.request, book_of_premise(self.books, premise)
        utility = request.utility or request.listed(premise).get("utility") or (own.utility if own else None)
        book = book_for(self.books, utility, request.class_of(premise))
        if own and own is not book:
            self.note_once(f"the reads are for {book.utility}, though ESI IDs like {premise[:7]}… are {own.utility}'s")
        elif not (own or request.utility) and book.esi_prefixes and premise.isdigit() and len(premise) >= 17:
            self.note_once(f"no book lists ESI IDs like {premise[:7]}…, so {book.utility} is assumed. See --utility")
        return book


def _kwh(kwh: Decimal) -> str:
    return f"{EXACT.normalize(kwh):,f} kWh"


def _usable(period: Period, request: Request, note: Note) -> bool:
    def say(text: str) -> None:
        note(f"premise {period.premise}, {period.start} to {period.end}: {text}")

    if period.partial:
        say(f"left out as partial. The file has {min(period.days)} through {max(period.days)} of it")
        return False
    if not (_series_agree(period, say) and _gaps_allowed(period, request, say)):
        return False
    if period.exported_kwh:
        say(f"{_kwh(period.exported_kwh)} of export to the grid, in values below zero, is left out")
    if period.net:
        say("its readings are net, so what was both taken and returned within an interval is left out")
    parts = period.part_seconds
    if period.parts_overlap and len(set(parts.values())) > 1:
        say(f"{min(parts, key=parts.__getitem__)} has readings for less time than another part. Any gap is left out")
    elif len(parts) == 1:
        say(f"the file has only {next(iter(parts))}. Any other part of the energy is left out")
    return True


def _series_agree(period: Period, say: Note) -> bool:
    for name, rival in period.rivals.items():
        over = rival.compared_kwh - rival.counted_kwh
        tolerance = max(abs(rival.counted_kwh) * MOST_DISAGREEMENT, MOST_DISAGREEMENT_KWH)
        if over > tolerance or (-over > tolerance and not rival.is_parts):
            say(
                f"left out. For the same days, {name} come to {_kwh(rival.compared_kwh)} and another series to "
                f"{_kwh(rival.counted_kwh)}. Nothing tells which is right, or whether they add up"
            )
            return False
    for name, rival in period.rivals.items():
        say(f"{name} ({_kwh(rival.kwh)}) are left out, as another series covers the same time")
    return True


def _gaps_allowed(period: Period, request: Request, say: Note) -> bool:
    if not (gaps := period.gaps):
        return True
    missing = sum(gaps.values())
    share = Fraction(missing, (period.end - period.start).days * DAY_SECONDS)
    usable = bool(period.days) and (share <= MOST_MISSING or request.allow_gaps)
    days = ", ".join(map(str, list(gaps)[:5])) + (f" and {len(gaps) - 5} more days" if len(gaps) > 5 else "")
    if usable:
        outcome = "billed on what is there"
    else:
        outcome = "left out. --allow-gaps bills what is there" if period.days else "left out"
    say(f"{missing // 60:,} minutes ({rounded(share * 100)}%) are missing, on {days}; {outcome}")
    return usable


def _read(period: Period, book: Book, request: Request, formerly: list[str] | None) -> MeterRead:
    fields = {
        "type": "meter_read",
        "premise": period.premise,
        "period_start": str(period.start),
        "period_end": str(period.end),
        "kwh": f"{EXACT.normalize(period.kwh):f}",
        "ncp_kw": None if period.is_bill else f"{EXACT.normalize(rounded(period.peak_kw, 3)):f}",
        "estimated": period.estimated,
        "supersedes": True,
        "revised_at": period.revised_at or None,
        **request.fields_for(period.premise, book),
    }
    digest = sha256(repr(sorted(fields.items())).encode()).hexdigest()[:10]
    name = f"{period.premise[:150]}_{period.end}_{digest}"
    return cast(MeterRead, from_fields({"id": name, **fields, "formerly": formerly}))
