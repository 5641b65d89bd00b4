"""A table's rows as events: the event's fields are the columns, and the columns show its type."""

from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import date
from decimal import Decimal
from difflib import get_close_matches
from functools import cache, lru_cache
from typing import Annotated, Any, Literal, get_args, get_origin

import orjson

from riderflow.bank.advices import id_by_trace
from riderflow.errors import Refused, unknown
from riderflow.events.codec import MODELS, UNREADABLE, Message, parse_json
from riderflow.events.facts import SCALES, UNRATED
from riderflow.files import cells, remittances
from riderflow.files.remittances import ALLOCATED, Parsed
from riderflow.files.sources import ReadOptions
from riderflow.files.tables import Row, Table, column_key
from riderflow.tariff.book import Book, Rider

SIGNS = {
    "meter_read": {"premise", "periodstart"},
    "payment": {"amount", "receivedon"},
    "rate_change": {"rider", "effective"},
    "read_cancelled": {"read", "issuedon"},
    "billing_policy": {"effective", "withbase"},
}
TEMPLATES = {
    "reads": "id utility premise rep rate_class period_start period_end kwh ncp_kw billing_kw four_cp_kw idr replaces",
    "payments": "id utility rep amount method received_on cleared_on invoice trace",
    "rate-changes": "id utility rider effective issued_on known_through reference",
}
_REMARKS = ("note", "name", "reference", "source")
WANTED = (
    "Reads are told by the columns premise and period_start, payments by amount and received_on, "
    "rate changes by rider and effective, and policies by effective and with_base. Any other table needs the columns "
    "type and id: see `riderflow template`."
)


def recognizes(columns: Collection[str]) -> bool:
    return any(signs <= set(columns) for signs in (*SIGNS.values(), {"type", "id"}))


def plain_types(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Annotated:
        yield from plain_types(get_args(annotation)[0])
    elif get_origin(annotation) in (Literal, dict) or not get_args(annotation):
        yield annotation
    else:
        for part in get_args(annotation):
            yield from plain_types(part)


@cache
def _fields(kind: str) -> dict[str, tuple[str, Any]]:
    """Column key -> the field's name and its plain type."""
    return {column_key(name): (name, next(plain_types(f.annotation))) for name, f in MODELS[kind].model_fields.items()}


def _declared(book: Book | None) -> dict[str, tuple[str, Any]]:
    """The fields that a book adds to its reads."""
    fields = {**dict.fromkeys(book.determinants, Decimal), **dict.fromkeys(book.flags, bool)} if book else {}
    return {column_key(name): (name, plain) for name, plain in fields.items()}


def learn(table: Table, books: Mapping[str, Book], options: ReadOptions, numbers: Collection[str] = ()) -> None:
    fields = [*map(_fields, MODELS), *map(_declared, books.values()), {ALLOCATED: (ALLOCATED, Decimal)}]
    types = {column: plain for own in fields for column, (_, plain) in own.items()}
    factors = "rider" in table.columns and "effective" in table.columns
    numbers = [c for c in table.columns if types.get(c) is Decimal or c in numbers or (factors and c not in types)]
    table.learn(numbers, [column for column in table.columns if types.get(column) is date], options)


def messages(table: Table, books: Mapping[str, Book], options: ReadOptions) -> Iterator[Message]:
    learn(table, books, options)
    noted: set[str] = set()

    def leave_out(title: str) -> None:
        if title not in noted:
            noted.add(title)
            options.note(
                f"{table.place}: the column {title} is no field, and is left out. Name it meta.{title} to keep it"
            )

    def parsed(row: Row) -> Parsed:
        kind = ""
        try:
            fields, problem = fields_of(row, kind := _type_of(row), books, leave_out=leave_out), ""
        except Refused as why:
            fields, problem = {UNREADABLE: str(why), "columns": table.header, "cells": row.cells}, str(why)
        return Parsed(
            row.number, orjson.dumps(fields, default=str), problem, _payment_of(row) if kind == "payment" else ""
        )

    rows: Iterator[Parsed] = map(parsed, table)
    for row in remittances.joined(rows, options.note) if "receivedon" in table.columns else rows:
        yield Message(row.raw, table.origin, row.number, row.problem or None)


def _payment_of(row: Row) -> str:
    if name := row.text("id"):
        return f"id {name}"
    return f"trace {row.text('rep')} {row.text('trace')}" if row.text("trace") else f"row {row.number}"


def _type_of(row: Row) -> str:
    if stated := row.text("type"):
        if (kind := cells.one_of(stated, MODELS)) not in MODELS:
            raise unknown("type", stated, MODELS)
        return kind
    kinds = [kind for kind, signs in SIGNS.items() if signs <= row.table.columns.keys()]
    kinds = (
        ["payment"]
        if "payment" in kinds and "kwh" not in row.table.columns and "effective" not in row.table.columns
        else kinds
    )
    kinds = kinds if len(kinds) == 1 else [kind for kind in kinds if all(map(row.text, SIGNS[kind]))]
    if len(kinds) != 1:
        raise Refused("its cells do not tell its type. Add a column named type")
    return kinds[0]


def fields_of(
    row: Row,
    kind: str,
    books: Mapping[str, Book],
    utility: str = "",
    skip: Collection[str] = (),
    leave_out: Callable[[str], None] = lambda title: None,
) -> dict[str, Any]:
    row.check_width()
    book = books.get(cells.one_of(row.text("utility") or utility, books))
    rider = book.riders.get(cells.one_of(row.text("rider"), book.riders)) if book else None
    names: dict[str, Collection[str]] = {"utility": books}
    if book:
        names |= {"rate_class": book.classes, "recovery_class": book.recovery_classes, "rider": book.riders}
    names["rating"] = [*SCALES["moodys" if cells.key(row.text("agency")) == "moodys" else "sp"], *UNRATED]
    own = _fields(kind) | (_declared(book) if kind == "meter_read" else {})
    own |= {ALLOCATED: (ALLOCATED, Decimal)} if kind == "payment" else {}
    own |= {"notes": own["note"]} if "note" in own and "note" not in row.table.columns else {}
    fields: dict[str, Any] = {"type": kind}
    for column in row.table.columns:
        if column == "type" or column in skip or not row.text(column):
            continue
        title = row.table.title(column)
        bare = column.removeprefix("units" if (is_unit := column.startswith("units")) else "factors")
        if column in own:
            name, plain = own[column]
            fields[name] = row.get(column, _parser(name, plain, row.table.notation, names))
        elif kind == "payment" and column in remittances.LINE_COLUMNS:
            fields.setdefault(remittances.LINE, {})[title if column != "premise" else column] = str(row.text(column))
        elif title.casefold().startswith(("meta.", "meta_", "meta ")):
            fields.setdefault("meta", {})[title[5:]] = str(row.text(column))
        elif kind == "rate_change" and (bare != column or _may_be_a_factor(column, book, rider)):
            name = cells.one_of(bare, rider.columns) if rider else bare
            value = row.text(column).lower() if is_unit else f"{row.get(column, row.table.notation.number):f}"
            fields.setdefault("units" if is_unit else "factors", {})[name] = value
        elif meant := _resembled(column, tuple(own), tuple(row.table.columns)):
            raise Refused(
                f"unknown column {title[:80]!r}. Did you mean {own[meant][0]}? Your own can be named like meta.{title}"
            )
        elif kind == "meter_read" and book and any(column in _declared(other) for other in books.values()):
            raise Refused(f"column {title}: a read at {book.utility} has no such field")
        elif "type" in row.table.columns and column not in _REMARKS and any(column in _fields(k) for k in MODELS):
            raise Refused(f"column {title}: a {kind} has no such field")
        else:
            leave_out(title)
    if kind == "payment" and "id" not in fields and "trace" in fields:
        fields["id"] = id_by_trace(fields.get("rep"), fields["trace"])
    return fields


@lru_cache(1024)
def _resembled(column: str, fields: tuple[str, ...], present: tuple[str, ...]) -> str | None:
    """The field that a column may misspell. Beside that field's own column, it must be closer."""
    for candidates, cutoff in (([name for name in fields if name not in present], 0.75), (list(fields), 0.85)):
        transposed = [name for name in candidates if sorted(name) == sorted(column)]
        if close := transposed or get_close_matches(column, candidates, 1, cutoff):
            return close[0]
    return None


def _may_be_a_factor(column: str, book: Book | None, rider: Rider | None) -> bool:
    names = tuple(map(column_key, [*rider.columns, *book.classes])) if book and rider else (column,)
    return column in names or bool(_resembled(column, names, ()))


def _parser(
    name: str, plain: Any, notation: cells.Notation, names: Mapping[str, Collection[str]]
) -> Callable[[str], Any]:
    def whole(text: str) -> int:
        if (number := notation.number(text)) != number.to_integral_value() or abs(number) > 10**6:
            raise Refused(f"{text} is not a whole number of days")
        return int(number)

    def number(text: str) -> str:
        if name.endswith(("rate", "load_factor")) and text.endswith("%"):
            return f"{notation.number(text[:-1].strip()).scaleb(-2):f}"
        return f"{notation.number(text):f}"

    def mapping(text: str) -> Any:
        if not isinstance(found := parse_json(text.encode()), dict):
            raise Refused('it must be a JSON object, like {"residential": "0.0006"}')
        return found

    def listed(text: str) -> Any:
        if not isinstance(found := parse_json(text.encode()), list):
            raise Refused("it must be a JSON array. A payment's allocations can also have a row each")
        return found

    if name in ("allocations", "formerly", "remitted", "distinct_from"):
        return listed
    if name == "withheld":
        return lambda text: number(text) if any(map(str.isdigit, text)) else cells.flag(text)
    if name == "carry_forward":
        return lambda text: "book" if text.lower() == "book" else cells.flag(text)
    if name == "rating":  # its signs matter, so only its case is free
        return lambda text: next((grade for grade in names[name] if grade.lower() == text.lower()), text)
    if name in names or get_origin(plain) is Literal:
        return lambda text: cells.one_of(text, names.get(name) or get_args(plain))
    if name == "revised_at":
        return lambda text: text.replace(" ", "T")
    if name in ("reference", "note", "entered_by", "past_limit"):
        return lambda text: " ".join(text.split())
    parsers: dict[Any, Callable[[str], Any]] = {
        date: notation.day,
        Decimal: number,
        bool: cells.flag,
        int: whole,
        dict: mapping,
    }
    return parsers.get(get_origin(plain) or plain, cells.identifier)
