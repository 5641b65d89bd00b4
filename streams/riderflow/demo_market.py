"""A made-up market in the autumn of 2026, billed at real factors. No REP, premise or payment in it is real."""

import random
from collections.abc import Iterator
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import orjson

from riderflow.amounts import ZERO, from_cents, money
from riderflow.dates import add_months
from riderflow.engine.core import Engine
from riderflow.errors import Refused
from riderflow.events.codec import Message
from riderflow.events.facts import invoice_id
from riderflow.store import accounts, outbox
from riderflow.store.database import MEMORY, Database
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book
from riderflow.tariff.policy import ALL_READS

Event = dict[str, Any]

FIRST_DAY, LAST_DAY = date(2026, 9, 1), date(2026, 11, 30)
READ_DAYS = (3, 17)
# How many premises each REP serves at each utility.
PREMISES = {
    "oncor": {"DEMO-A": 130, "DEMO-B": 60, "DEMO-C": 50, "DEMO-D": 40},
    "centerpoint": {"DEMO-A": 60, "DEMO-B": 30},
    "aep_central": {"DEMO-A": 30},
    "tnmp": {"DEMO-D": 20},
}
NAMES = {"DEMO-A": "Armadillo", "DEMO-B": "Bluebonnet", "DEMO-C": "Cactus", "DEMO-D": "Dust Devil"}
STORIES = {
    "DEMO-A": "pays every invoice on time",
    "DEMO-B": "is late with its Oncor invoice of October 17, and within its grace period",
    "DEMO-C": "paid its first invoice and no other, and is in default",
    "DEMO-D": "paid one Oncor invoice five days late, with its penalty",
}
CORRECTION = {
    "type": "rate_change",
    "id": "demo-correction",
    "utility": "oncor",
    "rider": "TCRF",
    "effective": "2026-10-04",
    "issued_on": "2026-11-09",
    "factors": {"residential": "0.021000"},
    "reference": "made up for the demo",
}
# Days from billing to payment at Oncor, where it is not 30. None: never paid.
_DELAYS = {("DEMO-B", date(2026, 10, 17)): None, ("DEMO-D", date(2026, 9, 3)): 40}
_CREDIT: list[Event] = [
    {"type": "credit_rating", "rep": "DEMO-A", "agency": "sp", "rating": "BBB+", "utility": "centerpoint"},
    {"type": "credit_rating", "rep": "DEMO-A", "agency": "moodys", "rating": "Baa1", "utility": "centerpoint"},
    {"type": "credit_support", "rep": "DEMO-B", "kind": "cash", "amount": "400.00", "utility": "centerpoint"},
]


def generate(engine: Engine) -> None:
    """Running it again changes nothing: every event is a duplicate."""
    with engine.reading() as db:
        for ref in accounts.refs(db):
            if ref.rep not in STORIES:
                raise Refused(f"{engine.store.name} bills {ref.rep}, so it is no place for a demo. Pass another --db")
            if accounts.invoice_days(db, ref.account, FIRST_DAY, 1):
                raise Refused(f"{engine.store.name} holds an earlier demo. Delete it, or pass another --db")
    _run(_timeless(engine.store, engine), [event for _, events in days(engine) for event in events])


def days(engine: Engine) -> list[tuple[date, list[Event]]]:
    """Each day on which anything happens, with its events. The REPs pay what a trial run bills them."""
    books = {name: engine.tariffs.books[name] for name in PREMISES}
    dated = [(FIRST_DAY, {"id": f"demo-credit-{n}", "date": FIRST_DAY, **fact}) for n, fact in enumerate(_CREDIT, 1)]
    for utility, reps in PREMISES.items():
        policy = {"type": "billing_policy", "id": "demo-policy", "utility": utility, "with_base": True}
        dated.append((FIRST_DAY, {**policy, "effective": ALL_READS, "issued_on": FIRST_DAY}))
        fields = {"type": "rep_registered", "utility": utility, "date": FIRST_DAY}
        dated += [
            (FIRST_DAY, {**fields, "id": f"demo-{utility}-{r}", "rep": r, "name": f"{NAMES[r]} Power (made up)"})
            for r in reps
        ]
        dated += [(read["period_end"], read) for read in _reads(books[utility])]
    dated.append((date.fromisoformat(str(CORRECTION["issued_on"])), CORRECTION))
    dated.sort(key=lambda pair: pair[0])
    trial = _timeless(Database(MEMORY), engine)
    _run(trial, [event for _, event in dated])
    with trial.reading() as db:
        dated += [(payment["received_on"], payment) for payment in _payments(db, books)]
    trial.store.close()
    by_day: dict[date, list[Event]] = {LAST_DAY: []}
    for day, event in dated:
        by_day.setdefault(day, []).append(event)
    for day, events in by_day.items():
        events += [
            {"type": "day_closed", "id": f"close:{name}:{day}", "utility": name, "date": day} for name in PREMISES
        ]
    return sorted(by_day.items())


def correction(db: Transaction) -> tuple[int, Decimal]:
    """The reads that CORRECTION rebilled, and the dollars that it added."""
    charges = (event.charge for event in outbox.between(db, 0, outbox.MAX_POSITION, [outbox.CHARGE]))
    cents = [sum(charge.priced.cents) for charge in charges if charge.cause == CORRECTION["id"]]
    return len(cents) // 2, from_cents(sum(cents))


def _timeless(store: Database, like: Engine) -> Engine:
    return Engine(store, like.tariffs.books, today=lambda zone: LAST_DAY, by="the demo")


def _run(engine: Engine, events: list[Event]) -> None:
    outcome = engine.run(Message(orjson.dumps(event), "demo, event", number) for number, event in enumerate(events, 1))
    if outcome.rejections:
        raise Refused(f"the demo could not be billed: {outcome.rejections[0]['reason']}")


def _reads(book: Book) -> Iterator[Event]:
    dice = random.Random(book.utility)
    serving = [rep for rep, count in PREMISES[book.utility].items() for _ in range(count)]
    for number, rep in enumerate(serving):
        # The other books lack September's factors for businesses.
        classes = ["residential", "secondary_small", "secondary_large"]
        rate_class = dice.choices(classes, [85, 9, 6])[0] if book.utility == "oncor" else classes[0]
        size = dice.randint(6, 18) * (1500 if rate_class == "secondary_large" else 100)
        for month, season in ((9, 150), (10, 115), (11, 85)):
            end, kwh = date(2026, month, READ_DAYS[number % 2]), size * season * dice.randint(90, 110) // 10_000
            yield {
                "type": "meter_read",
                "id": f"demo-{book.utility}-{number}-{month}",
                "utility": book.utility,
                "premise": f"DEMO-{book.utility.upper()}-{number:04}",
                "rep": rep,
                "rate_class": rate_class,
                "period_start": add_months(end, -1),
                "period_end": end,
                "kwh": str(kwh),
                **({"ncp_kw": str(kwh // 300)} if rate_class == "secondary_large" else {}),
            }


def _payments(db: Transaction, books: dict[str, Book]) -> Iterator[Event]:
    for ref in accounts.refs(db):
        for day, transition, delivery in accounts.invoices(db, ref.account, date.min, LAST_DAY):
            delay = _DELAYS.get((ref.rep, day), 30) if ref.utility == "oncor" else 30
            amount, terms = transition + delivery, books[ref.utility].rep_terms("delivery", day)
            stopped = ref.rep == "DEMO-C" and day > date(2026, 9, READ_DAYS[0])
            if delay is None or stopped or amount <= ZERO or day + timedelta(delay) > LAST_DAY:
                continue
            yield {
                "type": "payment",
                "id": f"demo-{ref.utility}-{ref.rep}-{day}",
                "utility": ref.utility,
                "rep": ref.rep,
                "amount": money(amount * (1 + terms.penalty_rate) if delay > terms.due_days else amount),
                "method": "eft",
                "received_on": day + timedelta(delay),
                "invoice": invoice_id(ref.utility, ref.rep, day),
            }
