"""A table's rows as events: the event's fields are the columns, and the columns tell its type."""

from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import date
from decimal import Decimal
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

import orjson

from riderflow.errors import Refused, unknown
from riderflow.events.codec import MODELS, UNREADABLE, Message, parse_json
from riderflow.events.facts import SCALES, UNRATED
from riderflow.files import cells
from riderflow.files.sources import ReadOptions
from riderflow.files.tables import Row, Table, column_key
from riderflow.tariff.book import Book

SIGNS = {
    "meter_read": {"premise", "periodstart"},
    "payment": {"amount", "receivedon"},
    "rate_change": {"rider", "effective"},
    "read_cancelled": {"read", "issuedon"},
}
TEMPLATES = {
    "reads": "id utility premise rep rate_class period_start period_end kwh ncp_kw billing_kw four_cp_kw idr replaces",
    "payments": "id utility rep amount method received_on cleared_on invoice",
    "rate-changes": "id utility rider effective issued_on known_through reference",
}
WANTED = (
    "Reads are told by the columns premise and period_start, payments by amount and received_on, "
    "and rate changes by rider and effective: see `riderflow template`."
)


def recognises(columns: Collection[str]) -> bool:
    return any(signs <= set(columns) for signs in (*SIGNS.values(), {"type", "id"}))


def _leaves(annotation: Any) -> Iterator[Any]:
    if get_origin(annotation) is Annotated:
        yield from _leaves(get_args(annotation)[0])
    elif get_origin(annotation) in (Literal, dict) or not get_args(annotation):
        yield annotation
    else:
        for part in get_args(annotation):
            yield from _leaves(part)


@cache
def _fields(kind: str) -> dict[str, tuple[str, Any]]:
    """Column key -> the field's name and its plain type."""
    return {column_key(name): (name, next(_leaves(f.annotation))) for name, f in MODELS[kind].model_fields.items()}


def learn(table: Table, options: ReadOptions) -> None:
    types = {column: plain for kind in MODELS for column, (_, plain) in _fields(kind).items()}
    factors = "rider" in table.columns and "effective" in table.columns
    numbers = [c for c in table.columns if types.get(c) is Decimal or (factors and c not in types)]
    table.learn(numbers, [column for column in table.columns if types.get(column) is date], options)


def messages(table: Table, books: Mapping[str, Book], options: ReadOptions) -> Iterator[Message]:
    learn(table, options)
    for row in table:
        try:
            yield Message(orjson.dumps(fields_of(row, _type_of(row), books), default=str), table.origin, row.number)
        except Refused as why:
            kept = {UNREADABLE: str(why), "columns": table.header, "cells": row.cells}
            yield Message(orjson.dumps(kept), table.origin, row.number, str(why))


def _type_of(row: Row) -> str:
    if stated := row.text("type"):
        if (kind := cells.one_of(stated, MODELS)) not in MODELS:
            raise unknown("type", stated, MODELS)
        return kind
    kinds = [kind for kind, signs in SIGNS.items() if signs <= row.table.columns.keys()]
    kinds = kinds if len(kinds) == 1 else [kind for kind in kinds if all(map(row.text, SIGNS[kind]))]
    if len(kinds) != 1:
        raise Refused("its cells do not tell its type. Add a column named type")
    return kinds[0]


def fields_of(
    row: Row, kind: str, books: Mapping[str, Book], utility: str = "", skip: Collection[str] = ()
) -> dict[str, Any]:
    row.check_width()
    book = books.get(cells.one_of(row.text("utility") or utility, books))
    rider = book.riders.get(cells.one_of(row.text("rider"), book.riders)) if book else None
    names: dict[str, Collection[str]] = {"utility": books}
    if book:
        names |= {"rate_class": book.classes, "recovery_class": book.recovery_classes, "rider": book.riders}
    names["rating"] = [*SCALES["moodys" if cells.key(row.text("agency")) == "moodys" else "sp"], *UNRATED]
    fields: dict[str, Any] = {"type": kind}
    for column in row.table.columns:
        if column == "type" or column in skip or not row.text(column):
            continue
        title = row.table.title(column)
        if column in _fields(kind):
            name, plain = _fields(kind)[column]
            fields[name] = row.get(column, _parser(name, plain, row.table.notation, names))
        elif title.casefold().startswith(("meta.", "meta_", "meta ")):
            fields.setdefault("meta", {})[title[5:]] = str(row.text(column))
        elif kind == "rate_change":
            is_unit = column.startswith("units")
            bare = column.removeprefix("units" if is_unit else "factors")
            name = cells.one_of(bare, rider.columns) if rider else bare
            value = row.text(column).lower() if is_unit else f"{row.get(column, row.table.notation.number):f}"
            fields.setdefault("units" if is_unit else "factors", {})[name] = value
        else:
            known = [name for name, _ in _fields(kind).values()]
            hint = str(unknown("column", title.lower(), known)).partition(" Use one of")[0]
            raise Refused(f"{hint} Your own columns can be named like meta.{title}")
    return fields


def _parser(
    name: str, plain: Any, notation: cells.Notation, names: Mapping[str, Collection[str]]
) -> Callable[[str], Any]:
    def whole(text: str) -> int:
        if (number := notation.number(text)) != number.to_integral_value() or abs(number) > 10**6:
            raise Refused(f"{text} is not a whole number of days")
        return int(number)

    def number(text: str) -> str:
        if name.endswith("rate") and text.endswith("%"):
            return f"{notation.number(text[:-1].strip()).scaleb(-2):f}"
        return f"{notation.number(text):f}"

    def mapping(text: str) -> Any:
        if not isinstance(found := parse_json(text.encode()), dict):
            raise Refused('it must be a JSON object, like {"residential": "0.0006"}')
        return found

    if name == "rating":  # its signs matter, so only its case is free
        return lambda text: next((grade for grade in names[name] if grade.lower() == text.lower()), text)
    if name in names or get_origin(plain) is Literal:
        return lambda text: cells.one_of(text, names.get(name) or get_args(plain))
    if name == "revised_at":
        return lambda text: text.replace(" ", "T")
    if name in ("reference", "note", "entered_by"):
        return lambda text: " ".join(text.split())
    parsers: dict[Any, Callable[[str], Any]] = {
        date: notation.day,
        Decimal: number,
        bool: cells.flag,
        int: whole,
        dict: mapping,
    }
    return parsers.get(get_origin(plain) or plain, cells.identifier)
