"""A usage download to meter reads."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from hashlib import sha256
from typing import cast
from zoneinfo import ZoneInfo

from riderflow.amounts import EXACT, rounded
from riderflow.errors import Refused, unknown
from riderflow.events.billing import MeterRead
from riderflow.events.codec import from_fields
from riderflow.events.fields import FLAGS
from riderflow.files import cells, green_button, intervals_csv
from riderflow.files.intervals import DAY_SECONDS, DEMAND_SECONDS, Interval, Period, periods
from riderflow.files.intervals_csv import NotElectricity
from riderflow.files.sources import ReadOptions, Source, unzipped
from riderflow.files.tables import delimiter_of, tables
from riderflow.tariff.book import Book, only_or_default

MOST_MISSING = Fraction(1, 100)
_WANTED = "It should be a Smart Meter Texas CSV, a PECO usage CSV, Green Button XML, or a zip of these."


@dataclass(frozen=True)
class Request:
    rep: str
    rate_class: str
    utility: str | None = None
    premise: str | None = None
    read_day: int = 1
    allow_gaps: bool = False
    flags: Sequence[str] = ()


def book_for(books: Mapping[str, Book], utility: str | None, rate_class: str) -> Book:
    """The book named or, failing that, the only one with the class."""
    if utility:
        if (name := cells.one_of(utility, books)) not in books:
            raise unknown("utility", utility, books)
        books = {name: books[name]}
    fitting = [book for book in books.values() if cells.one_of(rate_class, book.classes) in book.classes]
    if not fitting:
        raise unknown("rate class", rate_class, {name for book in books.values() for name in book.classes})
    if (book := only_or_default(fitting)) is None:
        raise Refused(f"{' and '.join(book.utility for book in fitting)} each have {rate_class}. Pass --utility")
    return book


def reads(source: Source, books: Mapping[str, Book], request: Request, options: ReadOptions) -> Iterator[MeterRead]:
    book = book_for(books, request.utility, request.rate_class)
    for flag in set(request.flags) - set(FLAGS):
        raise unknown("flag", flag, FLAGS)
    rename, matched, coarse = False, False, False

    def check_premises(names: list[str]) -> None:
        nonlocal rename
        rename = len(names) == 1
        if not names:
            raise Refused(f"{source.name} has no intervals")
        if "" in names and not (rename and request.premise):
            raise Refused(f"{source.name} has intervals that name no premise. Pass --premise, for one premise a file")

    for period in periods(_intervals(source, book, request, options), request.read_day, check_premises):
        if request.premise and rename:
            period.premise = request.premise
        if request.premise not in (None, period.premise):
            continue
        matched = True
        if _usable(period, request, options):
            if period.longest_seconds > DEMAND_SECONDS and not coarse:
                coarse = True
                options.note(
                    f"intervals are up to {period.longest_seconds // 60} minutes long, "
                    "so ncp_kw understates the 15-minute peak"
                )
            yield _read(period, book, request)
    if not matched:
        raise Refused(f"{source.name} has several premises, and {request.premise} is not among them")


def _intervals(source: Source, book: Book, request: Request, options: ReadOptions) -> Iterator[Interval]:
    zone, refusals, usable = ZoneInfo(book.zone), [], False
    for member in unzipped(source):
        in_zip = member.name != source.name
        try:
            if member.head_text(options).lstrip().startswith("<"):
                yield from green_button.intervals(member, zone, options)
            elif in_zip and member.is_zip:
                raise Refused(f"{member.name} is a zip within a zip. Unzip it first")
            elif in_zip and not delimiter_of(member, options, intervals_csv.recognises):
                raise NotElectricity(f"{member.name} is not interval data")
            else:
                for table in tables(member, options, intervals_csv.recognises, _WANTED):
                    if not request.utility and (usual := intervals_csv.utility_of(table)) != book.utility:
                        raise Refused(
                            f"{member.name} is laid out as {usual}'s, but {request.rate_class} is a class of "
                            f"{book.utility}. Mend --rate-class, or pass --utility"
                        )
                    yield from intervals_csv.intervals(table, zone, options)
            usable = True
        except NotElectricity as why:
            refusals.append(why)
    if refusals and not usable:
        raise refusals[0]
    for refusal in refusals:
        options.note(f"{refusal}: left out")


def _usable(period: Period, request: Request, options: ReadOptions) -> bool:
    name = f"premise {period.premise}, {period.start} to {period.end}"
    if period.partial:
        options.note(f"{name}: left out as partial. The file has {min(period.days)} through {max(period.days)} of it")
        return False
    if not (gaps := period.gaps):
        return True
    missing = sum(gaps.values())
    share = Fraction(missing, (period.end - period.start).days * DAY_SECONDS)
    usable = bool(period.days) and (share <= MOST_MISSING or request.allow_gaps)
    days = ", ".join(map(str, list(gaps)[:5])) + (f" and {len(gaps) - 5} more days" if len(gaps) > 5 else "")
    outcome = (
        "billed on what is there" if usable else "left out" + ". --allow-gaps bills what is there" * bool(period.days)
    )
    options.note(f"{name}: {missing // 60:,} minutes ({rounded(share * 100)}%) are missing, on {days}; {outcome}")
    return usable


def _read(period: Period, book: Book, request: Request) -> MeterRead:
    fields = {
        "type": "meter_read",
        "utility": book.utility,
        "premise": period.premise,
        "rep": request.rep,
        "rate_class": cells.one_of(request.rate_class, book.classes),
        "period_start": str(period.start),
        "period_end": str(period.end),
        "kwh": f"{EXACT.normalize(period.kwh):f}",
        "ncp_kw": f"{EXACT.normalize(rounded(period.peak_kw, 3)):f}",
        "estimated": period.estimated,
        "supersedes": True,
        "revised_at": period.revised_at or None,
        **dict.fromkeys(request.flags, True),
    }
    digest = sha256(repr(sorted(fields.items())).encode()).hexdigest()[:10]
    return cast(MeterRead, from_fields({"id": f"{period.premise[:150]}_{period.end}_{digest}", **fields}))
