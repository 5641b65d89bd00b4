"""A made-up 2010 market, billed under Oncor's real factors. No REP, premise or payment in it is real."""

import random
from collections.abc import Iterator
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import orjson
import sqlalchemy as sa

from riderflow.amounts import ZERO, money, to_cents
from riderflow.dates import add_months
from riderflow.engine import accounts, feeds
from riderflow.engine.core import Engine, day_close, own
from riderflow.errors import Refused
from riderflow.events.codec import Message
from riderflow.events.facts import invoice_id
from riderflow.store import tables as t

MIDYEAR, LAST_DAY = date(2010, 6, 30), date(2010, 8, 25)
PREMISES = 400
STORIES = {
    "DEMO-A": "pays every invoice on time",
    "DEMO-B": "was penalised in April, and is late again",
    "DEMO-C": "stopped paying after April's invoices",
    "DEMO-D": "defaulted in April, then paid up and was cured",
}
CORRECTION = {
    "type": "rate_change",
    "id": "demo-correction",
    "rider": "TCRF",
    "effective": "2010-03-01",
    "issued_on": "2010-07-01",
    "factors": {"residential": "0.000600"},
    "reference": "made up for the demo",
}
# Days from billing to payment, where it is not 30. None: never paid.
_DELAYS = {("DEMO-B", date(2010, 3, 14)): 39, ("DEMO-B", date(2010, 7, 14)): None, ("DEMO-D", date(2010, 3, 7)): 58}
_CREDIT: list[dict[str, Any]] = [
    {"type": "credit_rating", "rep": "DEMO-A", "agency": "sp", "rating": "BBB+"},
    {"type": "credit_rating", "rep": "DEMO-A", "agency": "moodys", "rating": "Baa1"},
    {"type": "credit_support", "rep": "DEMO-B", "kind": "cash", "amount": "9000.00"},
    {"type": "credit_support", "rep": "DEMO-C", "kind": "cash", "amount": "4000.00"},
    {"type": "deposit_review", "rep": "DEMO-C", "required": "4000.00"},
]


def generate(engine: Engine) -> None:
    """Running it again changes nothing: every event is a duplicate."""
    with engine.reading() as db:
        if others := [ref.rep for ref in accounts.refs(db) if ref.rep not in STORIES]:
            raise Refused(f"{engine.store.name} bills {others[0]}, so it is no place for a demo. Pass another --db")
    reads = list(_reads())
    _run(engine, [{"id": f"demo-credit-{n}", "date": "2010-01-04", **fact} for n, fact in enumerate(_CREDIT, 1)])
    for since, through, news in ((date.min, MIDYEAR, []), (MIDYEAR, LAST_DAY, [CORRECTION])):
        _run(engine, news + [read for read in reads if since < read["period_end"] <= through])
        _run(engine, [payment for payment in _payments(engine) if since < payment["received_on"] <= through])
        engine.run(own([day_close("oncor", through)], "demo"))


def correction(db: sa.Connection) -> tuple[int, Decimal]:
    """The reads that CORRECTION rebilled, and the dollars that it added."""
    charges = (orjson.loads(body) for body in feeds.told(db, types=["charge"]))
    totals = [Decimal(charge["total"]) for charge in charges if charge.get("cause") == CORRECTION["id"]]
    return len(totals) // 2, sum(totals, Decimal(0))


def _run(engine: Engine, events: list[dict[str, Any]]) -> None:
    raws = (orjson.dumps({"utility": "oncor", **event}) for event in events)
    engine.run(Message(raw, "demo, event", number) for number, raw in enumerate(raws, 1))


def _reads() -> Iterator[dict[str, Any]]:
    dice = random.Random(2010)
    for number in range(PREMISES):
        rate_class = dice.choices(
            ["residential", "secondary_small", "secondary_large", "primary_line"], [75, 10, 12, 3]
        )[0]
        size = dice.randint(6, 18) * {"secondary_large": 4000, "primary_line": 40_000}.get(rate_class, 100)
        for month, season in enumerate((100, 90, 80, 80, 100, 130, 150, 160), 1):
            end, kwh = (date(2010, month, 7 + 7 * (number // 4 % 2)), size * season * dice.randint(90, 110) // 10_000)
            yield {
                "type": "meter_read",
                "id": f"demo-{number}-{month}",
                "premise": f"DEMO{number:05}",
                "rep": list(STORIES)[number % 4],
                "rate_class": rate_class,
                "period_start": add_months(end, -1),
                "period_end": end,
                "kwh": str(kwh),
                **({"ncp_kw": str(kwh // 300)} if size > 2000 else {}),
            }


def _payments(engine: Engine) -> Iterator[dict[str, Any]]:
    with engine.reading() as db:
        query = sa.select(t.accounts.c.rep, t.invoices).join(t.accounts, t.accounts.c.account == t.invoices.c.account)
        invoices = db.execute(query.order_by(t.invoices.c.day, t.accounts.c.rep)).all()
        terms = engine.shelf.utility(db, "oncor").book.terms[0]
    for invoice in invoices:
        delay = _DELAYS.get((invoice.rep, invoice.day), 30)
        if delay is None or (invoice.rep == "DEMO-C" and invoice.day.month > 4):
            continue
        rate = terms.penalty_rate if delay > terms.due_days else Decimal(0)
        yield {
            "type": "payment",
            "id": f"demo-{invoice.rep}-{invoice.day}",
            "rep": invoice.rep,
            "amount": money(
                sum((part + to_cents(part * rate) for part in (invoice.transition, invoice.delivery)), ZERO)
            ),
            "method": "eft",
            "received_on": invoice.day + timedelta(delay),
            "invoice": invoice_id("oncor", invoice.rep, invoice.day),
        }
