"""Made-up events, and a store to send them to."""

import io
from collections import defaultdict
from datetime import date, timedelta
from decimal import Decimal
from functools import cache

import openpyxl
import orjson

from riderflow.dates import add_months
from riderflow.engine.core import Engine
from riderflow.events.codec import Message, decode
from riderflow.events.outgoing import OUTGOING
from riderflow.files.books import load_books
from riderflow.rating.selection import Options
from riderflow.recomputing.verify import verify
from riderflow.reports import feeds, status
from riderflow.store.database import MEMORY, Database

B = date(2010, 6, 14)  # a Monday
books = cache(load_books)


def on(days):
    return str(B + timedelta(days))


def read(id="r1", end=B, **fields):
    """By default 6.49: 1.76 of transition charges and 4.73 of delivery."""
    end = date.fromisoformat(str(end))
    period = {"period_start": str(add_months(end, -1)), "period_end": str(end)}
    usual = {"utility": "oncor", "premise": "P1", "rep": "REP-A", "rate_class": "residential", "kwh": "1200"}
    return {"type": "meter_read", "id": id, **usual, **period, **fields}


def cancel(id, target, issued_on, premise="P1"):
    fields = {"premise": premise, "read": target, "issued_on": issued_on}
    return {"type": "read_cancelled", "id": id, "utility": "oncor", **fields}


def change(id="c1", rider="TCRF", effective="2010-03-01", issued_on="2010-07-01", **fields):
    fields = fields or {"factors": {"residential": "0.000600"}}
    dates = {"effective": effective, "issued_on": issued_on}
    return {"type": "rate_change", "id": id, "utility": "oncor", "rider": rider, **dates, **fields}


def pay(day, amount, id=None, **fields):
    usual = {"utility": "oncor", "rep": "REP-A", "method": "eft", "amount": str(amount), "received_on": on(day)}
    return {"type": "payment", "id": id or f"p{day}", **usual, **fields}


def fact(type, day, id=None, **fields):
    name = id or "-".join(map(str, [type, day, *fields.values()]))
    return {"type": type, "id": name, "utility": "oncor", "rep": "REP-A", "date": on(day), **fields}


def close(day):
    return {"type": "day_closed", "id": f"d{day}", "utility": "oncor", "date": on(day)}


def event(fields):
    return decode(orjson.dumps(fields))


def jsonl(*events):
    return b"".join((event if isinstance(event, bytes) else orjson.dumps(event)) + b"\n" for event in events)


def xlsx(*sheets):
    book, saved = openpyxl.Workbook(write_only=True), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def messages(events):
    return [Message(jsonl(event)[:-1], "test, line", number) for number, event in enumerate(events, 1)]


def net_by_read(events):
    sums = defaultdict(Decimal)
    for charge in (event for event in events if event["type"] == "charge"):
        for line in charge["lines"]:
            sums[charge["rep"], charge["read"], line["rider"]] += Decimal(line["amount"])
    return {key: amount for key, amount in sums.items() if amount}


class Market:
    def __init__(self, store=None, own_books=None, **options):
        self.store = store or Database(MEMORY)
        self.engine = Engine(self.store, own_books or books(), Options(**options))

    def run(self, *events):
        return self.engine.run(messages(events))

    def offer(self, *events):
        """The reasons for whatever is rejected."""
        return [found["reason"] for found in self.run(*events).rejections]

    def send(self, *events):
        assert self.offer(*events) == []
        return self

    def events(self, *types, rep=None):
        with self.engine.reading() as db:
            told = [orjson.loads(body) for body in feeds.published(db, types=types)]
        for event in told:
            model = OUTGOING[event["type"]]
            declared = books()[event["utility"]].determinants if event.get("utility") in books() else {}
            assert model.model_validate(event).model_fields_set == event.keys() - declared.keys()
        return [event for event in told if rep in (None, event.get("rep"))]

    def published(self):
        with self.engine.reading() as db:
            return [body.encode() for body in feeds.published(db)]

    def rows(self, type, *fields, rep=None):
        return [tuple(event.get(field) for field in fields) for event in self.events(type, rep=rep)]

    def account(self, day=None, rep="REP-A"):
        return self.accounts(day, rep)[0]

    def accounts(self, day=None, rep=None, now=False):
        as_of = None if day is None else B + timedelta(day)
        with self.engine.reading() as db:
            found = status.statuses(db, status.subjects(db, self.engine.tariffs, as_of, rep, now=now))
        return orjson.loads(orjson.dumps(found))

    def status(self, day=None, rep="REP-A"):
        return self.account(day, rep)["status"]

    def differences(self):
        return verify(self.store).differences
