"""The lines of a bill: by rider with the read's own columns, or by charge code as in a flattened 810 invoice."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import orjson

from riderflow.errors import Refused
from riderflow.events.fields import FACTOR, QUANTITY, Digits, iso_day
from riderflow.files import cells, event_rows
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.tables import Row, column_key, tables
from riderflow.files.usage.importing import book_for
from riderflow.rating.audit import TOTAL
from riderflow.tariff.book import Book, book_of_premise, only_or_default
from riderflow.tariff.names import rider_called

TEMPLATE = "premise period_start period_end rate_class kwh ncp_kw billing_kw four_cp_kw idr rider amount"
_KEYS = ("premise", "period_start", "period_end", "rate_class")
_OF_LINE = {"utility", "rider", "code", "description", "quantity", "unit", "registered", "factor", "amount", "invoice"}
_OF_OUR_INVOICES = {"kind", "seq", "forgone", "read", "effective"}
_KINDS = {"original": "original", "rebill": "rebill", **dict.fromkeys(("cancel", "canceled", "cancelled"), "cancel")}
_INVOICE_ID = re.compile(r"([\w-]+):[\w-]+:([0-9]{4}-[0-9]{2}-[0-9]{2})")
_DATES = {"billed_on": ("billedon", "invoicedate"), "due_on": ("dueon", "duedate")}
_AMOUNT = Digits(13, 2, signed=True)
_WANTED = (
    f"A bill needs the columns {', '.join(_KEYS)} and amount; and kwh, or quantity and unit. With no rider or code, "
    "each amount is a period's whole delivery charge: see `riderflow template bill`."
)
# The columns of a utility's usage history report.
_OF_HISTORY = {
    "ratecode": "rateclass",
    "startdate": "periodstart",
    "enddate": "periodend",
    "actualkwh": "kwh",
    "meteredkw": "ncpkw",
    "billedkw": "billingkw",
    "meteredkva": "ncpkva",
    "billedkva": "billingkva",
    "tdspcharges": "amount",
    "tducharges": "amount",
}
_TOTAL = re.compile(r"((total|tdu|tdsp) )+(delivery )?(charges?|total)|delivery (charges|total)|total", re.IGNORECASE)


class BillLine(NamedTuple):
    utility: str
    premise: str
    period_start: str
    period_end: str
    row: int
    rider: str  # or its charge code
    is_base: bool
    description: str
    amount: str
    factor: str
    read: bytes  # the read's fields, as JSON
    quantities: bytes  # those that the line gives for itself
    invoice: str
    billed_on: str
    due_on: str
    problem: str  # why its read cannot be priced
    kind: str  # original, cancel or rebill, where the file says
    seq: int
    forgone: str
    is_book_assumed: bool


def _recognizes(columns: Collection[str]) -> bool:
    """Loosely, so that what is missing can be named."""
    known = {*map(column_key, _KEYS), "kwh", "amount", "rider", "code"}
    return len({_OF_HISTORY.get(column, column) for column in columns} & known) >= 3 or {"amount", "rider"} <= {
        *columns
    }


def lines_of(
    source: Source, books: Mapping[str, Book], utility: str | None, options: ReadOptions
) -> Iterator[BillLine]:
    of_read = [*_KEYS, "recovery_class", "standby_days", "load_factor", "move_in", "no_4cp_history"]
    of_read += [name for book in books.values() for name in (*book.units[:-1], *book.all_flags)]
    for table in tables(source, options, _recognizes, _WANTED):
        for theirs in (
            name for name in _OF_HISTORY if name in table.columns and _OF_HISTORY[name] not in table.columns
        ):
            table.columns[_OF_HISTORY[theirs]] = table.columns.pop(theirs)
        needed = [*_KEYS, "amount", *(() if {"quantity", "unit"} <= table.columns.keys() else ["kwh"])]
        if missing := [name for name in needed if column_key(name) not in table.columns]:
            raise Refused(f"{table.place}: there is no column {', '.join(missing)}. {_WANTED}")
        skip = table.columns.keys() - set(map(column_key, of_read))
        if unused := sorted(
            skip - _OF_LINE - _OF_OUR_INVOICES - {"powerfactor"} - {name for names in _DATES.values() for name in names}
        ):
            options.note(f"{table.place}: the audit does not use {', '.join(map(table.title, unused))}")
        event_rows.learn(table, books, options, ("quantity", "registered", "factor"))
        for row in table:
            try:
                yield _line(row, books, utility, skip)
            except ValueError as why:
                raise Refused(f"{row.place}: {why}") from None


def _book(row: Row, books: Mapping[str, Book], named: str | None) -> tuple[Book, bool]:
    """The book, and whether it is only assumed: nothing names it, and others have the row's class too."""
    rate_class = row.text("rateclass")
    book = (
        books.get(cells.one_of(named, books)) if named else book_of_premise(books, row.get("premise", cells.identifier))
    )
    coded = [each for each in books.values() if cells.one_of(rate_class, each.class_codes) in each.class_codes]
    if book and (book in coded or row.text("code")):
        return book, False
    chosen = (not named and only_or_default(coded)) or book_for(books, book.utility if book else named, rate_class)
    having = coded or [each for each in books.values() if cells.one_of(rate_class, each.classes) in each.classes]
    return chosen, chosen is not book and len(having) > 1


def _invoice_of(row: Row, books: Mapping[str, Book]) -> tuple[str | None, date | str]:
    """The utility and the billing date that one of riderflow's own invoice ids names."""
    if (found := _INVOICE_ID.fullmatch(row.text("invoice"))) and found[1] in books:
        with suppress(ValueError):
            return found[1], iso_day(found[2])
    return None, ""


def _line(row: Row, books: Mapping[str, Book], utility: str | None, skip: Collection[str]) -> BillLine:
    labels = [column for column in ("rider", "code", "description") if column in row.table.columns]
    notation, label = row.table.notation, next(filter(row.text, labels), labels[0] if labels else "")
    for name in filter(None, (*_KEYS, label)):
        if not row.text(column_key(name)):
            raise Refused(f"column {row.table.title(column_key(name))}: it is empty")
    issuer, issued_on = _invoice_of(row, books)
    (book, is_assumed), problem = _book(row, books, row.text("utility") or utility or issuer), ""
    if issuer and issuer != book.utility:
        raise Refused(f"its invoice is {issuer}'s, so it cannot be judged by {book.utility}'s book. Choose {issuer}")
    read = event_rows.fields_of(row, "meter_read", books, book.utility, skip)
    if code := book.class_codes.get(cells.one_of(read["rate_class"], book.class_codes)):
        stated = {"load_factor": f"{code.load_factor:f}"} if code.load_factor else {}
        read = dict.fromkeys(code.flags, True) | stated | read | {"rate_class": code.rate_class}
    elif read["rate_class"] not in book.classes:
        problem = f"{book.utility}'s book has no class or class code {read['rate_class'][:40]}"
    # A report writes 0 for a power factor that was not measured, and may write one that was as a percentage.
    if row.text("powerfactor") and (factor := row.get("powerfactor", lambda text: notation.number(text.rstrip("% ")))):
        read["power_factor"] = f"{factor if factor <= 1 else factor.scaleb(-2):f}"
    rider, day = _rider(row.text(label), book) if label else TOTAL, read["period_end"]
    unit = cells.one_of(row.text("unit"), [*book.invoice_units, *book.units])
    unit = book.invoice_units.get(unit, unit)
    quantities = {
        name: _within(row, column, replace(QUANTITY, signed=True)).removeprefix("-")
        for name, column in ((unit, "quantity"), ("ncp_kw", "registered"))
        if row.text(column) and unit in book.units[:-1] and (column == "quantity" or unit == "billing_kw")
    }
    dates: dict[str, date | str] = {
        name: next((row.get(column, notation.day) for column in columns if row.text(column)), "")
        for name, columns in _DATES.items()
    }
    return BillLine(
        utility=book.utility,
        premise=str(read["premise"]),
        period_start=str(read["period_start"]),
        period_end=str(day),
        row=row.number,
        rider=rider,
        is_base=any(
            each.base and rider.upper() in (each.name.upper(), each.code_on(day)) for each in book.riders.values()
        ),
        description=" ".join(row.text("description").split())[:200],
        amount=_within(row, "amount", _AMOUNT),
        factor=_within(row, "factor", FACTOR) if row.text("factor") else "",
        read=orjson.dumps(read),
        quantities=orjson.dumps(quantities),
        invoice=str(row.text("invoice")),
        billed_on=str(dates["billed_on"] or issued_on),
        due_on=str(dates["due_on"]),
        problem=problem,
        kind=_KINDS.get(cells.key(row.text("kind")), ""),
        seq=int(row.text("seq")) if re.fullmatch("[0-9]{1,18}", row.text("seq")) else 0,
        forgone=_within(row, "forgone", _AMOUNT) if row.text("forgone") else "0",
        is_book_assumed=is_assumed,
    )


def _rider(text: str, book: Book) -> str:
    if (name := str(cells.one_of(text, book.riders))) in book.riders:
        return name
    return TOTAL if _TOTAL.fullmatch(text) else rider_called(text, book) or name


def _within(row: Row, column: str, digits: Digits) -> str:
    number = row.get(column, row.table.notation.number)
    try:
        return f"{digits.check(number):f}"
    except ValueError as why:
        raise Refused(f"column {row.table.title(column)}: {why}") from None
