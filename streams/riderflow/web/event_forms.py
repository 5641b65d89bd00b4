"""The form for each kind of event: what is fixed, what it starts with, and what there is to choose from."""

from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

from fastapi import HTTPException

from riderflow.accounting import accounts
from riderflow.amounts import dollars
from riderflow.dates import DAY
from riderflow.events.codec import json_fields
from riderflow.events.facts import SCALES, UNRATED, Fact, Payment, date_of, invoice_id
from riderflow.reports import explain, history, status
from riderflow.reports.status import Subject
from riderflow.store import account_facts
from riderflow.store import accounts as stored
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book
from riderflow.web import forms
from riderflow.web.access import Visit
from riderflow.web.pages import link
from riderflow.web.wording import label

OFFERED = 300  # of the latest invoices, and of the latest events. An older one's own page leads to its forms
_OF_A_READ = {"replace": "meter_read", "restore": "meter_read", "cancel": "read_cancelled", "release": "read_released"}
Offers = Mapping[str, Mapping[str, str]]  # by field: values, with what each is


class EventForm(NamedTuple):
    kind: str
    title: str
    subject: str
    address: str
    back: str
    fixed: dict[str, Any]
    defaults: dict[str, Any]
    picks: Offers = {}  # the only values that a field may have
    suggestions: Offers = {}
    book: Book | None = None

    @property
    def fields(self) -> list[forms.Field]:
        return list(forms.fields(self.kind, self.fixed, self.book, self.defaults.get("rider")))


def _first_open_day(visit: Visit, db: Transaction, utility: str) -> date:
    recorded = visit.engine.tariffs.utility(db, utility)
    closed = recorded.closed_through
    return min(closed + DAY if closed else date.max, visit.engine.today(recorded.book.zone))


def _described(fact: Fact, state: str | None) -> str:
    amount = getattr(fact, "amount", None)
    details = [date_of(fact), amount and dollars(amount), getattr(fact, "trace", None), state]
    return ", ".join(map(str, filter(None, [label(fact.type), *details])))


def offers_of_account(db: Transaction, subject: Subject) -> tuple[Offers, Offers]:
    """Its picks and its suggestions."""
    ref, account = subject.ref, accounts.account_on(db, *subject)
    summary, facts = status.described(db, subject, account), account_facts.latest(db, ref.account, date.max, 0, OFFERED)
    states, facts = history.states(db, ref.account, facts), [fact for fact in facts if fact.rep == ref.rep]
    events = {fact.id: _described(fact, states.get(fact.id)) for fact in facts if states.get(fact.id) != "voided"}
    unpaid = {
        row["invoice"]: f"{row['billed_on']}: {dollars(row['unpaid'])} unpaid, {dollars(row['penalty_unpaid'])} penalty"
        for row in summary["invoices"]
        if row["invoice"].startswith(f"{ref.utility}:{ref.rep}:")
    }
    days = stored.invoice_days(db, ref.account, date.max, OFFERED)
    others = {invoice_id(ref.utility, ref.rep, day): f"{day}: nothing unpaid" for day in days}
    picks = {
        "invoice": unpaid | {name: words for name, words in others.items() if name not in unpaid},
        "allocations": unpaid,
        "event": events,
        "payment": {fact.id: events[fact.id] for fact in facts if isinstance(fact, Payment) and fact.id in events},
        "dispute": {
            row["dispute"]: f"{dollars(row['amount'])}, opened on {row['opened_on']}" for row in summary["disputes"]
        },
        "from_rep": {other.rep: other.rep for other in stored.refs(db, utility=ref.utility) if other != ref},
    }
    suggestions: Offers = {
        "provider": {holding.provider: holding.kind for holding in account.security.holdings if holding.provider},
        "rating": dict.fromkeys([*SCALES["sp"], *SCALES["moodys"], *UNRATED], ""),
    }
    return picks, suggestions


def of_account(visit: Visit, utility: str, rep: str, kind: str) -> EventForm:
    if kind not in forms.ACCOUNT_EVENTS:
        raise HTTPException(404, "there is no such kind of account event")
    with visit.account(rep, utility, now=True) as (db, subject):
        offers, day = offers_of_account(db, subject), visit.engine.today(subject.book.zone)
    addresses = link("reps", utility, rep, "enter", kind), link("reps", utility, rep)
    defaults = {"received_on" if kind == "payment" else "date": day}
    fixed = {"utility": utility, "rep": rep}
    return EventForm(kind, label(kind), f"{rep} at {utility}", *addresses, fixed, defaults, *offers)


def of_read(visit: Visit, action: str, name: str, utility: str) -> EventForm:
    with visit.engine.reading() as db:
        refs = [ref for ref in visit.visible(db) if utility in ("", ref.utility)]
        read = explain.find_read(db, name, refs) if "\0" not in name else None
        if read is None or read.role == "service" or action not in _OF_A_READ:
            raise HTTPException(404, "there is no such read, or no such thing to do with one")
        utility, usage = read.account.utility, read.usage
        book = visit.engine.tariffs.utility(db, utility).book
        day = max(_first_open_day(visit, db, utility), usage.period_end)
    fixed: dict[str, Any] = {"utility": utility, "premise": usage.premise}
    if _OF_A_READ[action] == "meter_read":
        fixed["replaces"] = name
        defaults = json_fields(read.event) | {"billed_on": day, "past_limit": None}
    else:
        fixed["read"], defaults = name, {"issued_on": day}
    about = f"premise {usage.premise}, {usage.period_start} to {usage.period_end}"
    addresses = link("reads", action, id=name, utility=utility), link("search", premise=usage.premise)
    return EventForm(_OF_A_READ[action], f"{action.capitalize()} a read", about, *addresses, fixed, defaults, book=book)


def of_utility(visit: Visit, what: str) -> EventForm:
    with visit.engine.reading() as db:
        names, recorded = visit.engine.tariffs.names(db), visit.engine.tariffs.recorded(db)
    address = link("enter", what)
    if what == "register":
        picks = {"utility": {name: name for name in names}}
        return EventForm("rep_registered", "Register a REP", "", address, "/", {}, {"date": visit.today}, picks)
    if what == "lock":
        locked = {name: f"{name}, locked through {each.locked_through or 'no day'}" for name, each in recorded.items()}
        return EventForm(
            "period_closed", "Close and lock a period", "", address, "/reports", {}, {}, {"utility": locked}
        )
    if what != "close":
        raise HTTPException(404, "there is no such form")
    closed = {name: f"{name}, closed through {each.closed_through or 'no day'}" for name, each in recorded.items()}
    return EventForm("day_closed", "Close days", "", address, "/reports", {}, {}, {"utility": closed})
