"""What each document says."""

from collections import Counter
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from riderflow.accounting.accounts import account_on
from riderflow.accounting.periods import NOTHING
from riderflow.amounts import ZERO, counted, dollars, from_cents, in_cents
from riderflow.dates import DAY
from riderflow.documents.wording import worded
from riderflow.errors import Refused
from riderflow.events.facts import invoice_id
from riderflow.ledger import credit, remedies
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.deadlines import deadlines
from riderflow.ledger.governing import governing_terms
from riderflow.ledger.invoices import due_date
from riderflow.rating.charge import SERVICE_RENDERING, Priced
from riderflow.reports import receivables
from riderflow.reports.invoices import invoices_of
from riderflow.reports.report import check_period
from riderflow.reports.status import Subject, books_of, later_events
from riderflow.store import accounts, outbox, utilities
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

NOTICES = ("delinquency", "default", "rebilling")
KINDS = ("invoice", "statement", *NOTICES)


class Table(NamedTuple):
    columns: list[str]
    figures: int  # how many of the last columns are figures
    rows: list[list[str]]
    total: list[str]


class Document(NamedTuple):
    name: str  # for its file
    issuer: str
    title: str
    particulars: list[tuple[str, str]]
    paragraphs: list[str]
    table: Table
    cure_by: date | None = None


class Rebilling(NamedTuple):
    """One REP's part of a correction that has yet to be applied."""

    premises: int
    riders: dict[str, str]
    forgone: str
    reason: str


class Request(NamedTuple):
    kind: str
    today: date  # at the utility
    since: date | None = None
    billed_on: date | None = None
    cure_by: date | None = None
    rebilling: Rebilling | None = None
    restated: bool = False


class _Draft(NamedTuple):
    day: date
    values: dict[str, Any]
    particulars: list[tuple[str, str]]
    table: Table
    since: date | None = None
    cure_by: date | None = None


def document(db: Transaction, subject: Subject, request: Request, templates: Path | None = None) -> Document:
    ref, book = subject.ref, subject.book
    account = account_on(db, *subject)
    writers = dict(zip(KINDS, (_invoice, _statement, _delinquency, _default, _rebilling), strict=True))
    draft, rep = writers[request.kind](db, subject, account, request), account.name or ref.rep
    values = {"utility": book.name, "rep": rep, "date": _long(draft.day), "today": _long(request.today), **draft.values}
    title, *paragraphs = worded(request.kind, values, templates)
    named = [("To", rep), ("Account", f"{ref.rep} at {ref.utility}"), ("DUNS", account.duns or "")]
    dated = request.today if request.kind in NOTICES else draft.day
    particulars = [pair for pair in [*named, ("Date", _long(dated)), *draft.particulars] if pair[1]]
    particulars += [("Note", note)] if (note := _caveat(db, subject, request.kind)) else []
    period = f"{draft.since}-to-{draft.day}" if draft.since else dated if draft.cure_by else draft.day
    name = f"{request.kind}-{ref.utility}-{ref.rep}-{period}"
    return Document(name, book.name, title, particulars, paragraphs, draft.table, draft.cure_by)


def _caveat(db: Transaction, subject: Subject, kind: str) -> str | None:
    """For the figures of a chosen day, where a reader would take them for what is owed."""
    if subject.judged_through < date.max or kind in ("invoice", "rebilling"):
        return None
    closed = utilities.states(db)[subject.ref.utility].closed_through
    if subject.day > (closed or date.min):
        return f"A projection. {_long(subject.day)} is not closed, and this assumes that nothing more is paid by then"
    if kind in NOTICES and (subject.day != closed or later_events(db, subject)):
        return f"These are the figures of {_long(subject.day)}, and leave out all that has happened since"
    return None


def _long(day: date | str | None) -> str:
    day = date.fromisoformat(day) if isinstance(day, str) else day
    return f"{day:%B} {day.day}, {day.year}" if day else ""


def _if_any(amount: Decimal | str) -> str:
    return dollars(amount) if Decimal(amount) else ""


def _paragraph(book: Book, topic: Any, debts: list[Debt], day: date) -> str:
    """Like "paragraph 4.4.6". Where a receivable's terms are assumed, they are those of transition charges."""
    kinds = [(debt.receivable, debt.billed_on) for debt in debts] or [("delivery", day)]
    cited = [
        book.rep_terms(receivable, billed_on).paragraphs.get(topic)
        or book.rep_terms("transition", billed_on).paragraphs.get(topic)
        for receivable, billed_on in kinds
    ]
    numbers = " and ".join(dict.fromkeys(filter(None, cited)))
    if not numbers:
        return "the billing terms"
    return f"paragraphs {numbers}" if " and " in numbers else f"paragraph {numbers}"


def _invoice_day(db: Transaction, subject: Subject, request: Request) -> date:
    latest = accounts.invoice_days(db, subject.ref.account, subject.day + DAY, 1)
    day = request.billed_on or (latest[0] if latest else subject.day)
    if accounts.invoice_total(db, subject.ref.account, day) is None:
        raise Refused(f"nothing was billed to {subject.ref.rep} at {subject.ref.utility} on {day}")
    return day


def _by_name(priced: Priced) -> dict[str, int]:
    """A service fee is identified by its own code and description (4.4.1)."""
    if priced.plan.rendering == SERVICE_RENDERING:
        (price,) = priced.plan.prices
        return {f"{price.code} {price.reference or 'Service fee'}": priced.cents[0]}
    return {price.rider: amount for price, amount in zip(priced.plan.prices, priced.cents, strict=True)}


def _by_rider(book: Book, cents: Counter[str], total: str) -> Table:
    ordered = sorted(cents, key=lambda name: book.riders[name].order if name in book.riders else 10**9)
    titles = {name: rider.title for name, rider in book.riders.items()}
    named = {
        name: [name.replace("_", " "), titles[name]] if name in titles else name.partition(" ")[::2] for name in cents
    }
    shown = [[*named[name], dollars(from_cents(cents[name]))] for name in ordered]
    return Table(["Charge", "Description", "Amount"], 1, shown, [total, "", dollars(from_cents(cents.total()))])


def _invoice(db: Transaction, subject: Subject, account: Account, request: Request) -> _Draft:
    (ref, book, *_), day = subject, _invoice_day(db, subject, request)
    cents, unpriced, count = Counter[str](), set[str](), 0
    for event in outbox.invoice_charges(db, ref.account, day):
        priced, count = event.charge.priced, count + 1
        cents.update(_by_name(priced))
        unpriced.update(each.rider for each in priced.plan.unpriced)
    issued = invoices_of(db, subject._replace(day=day), day)[0]
    due = Decimal(issued["amount"]) + Decimal(issued.get("credited", 0)) - Decimal(issued["held_back"])
    debts = [debt for debt in account_on(db, ref, book, day).debts if debt.billed_on == day]
    rate = max((debt.penalty_rate for debt in debts), default=ZERO)
    values = {
        "charges": counted(count, "charge"),
        "amount": dollars(issued["amount"]),
        "amount_due": _if_any(max(due, ZERO)),
        "due_on": _long(issued["due_on"]),
        "delivery_due_on": _long(issued.get("delivery_due_on")),
        "credited": _if_any(issued.get("credited", "0")),
        "penalty_rate": f"{(rate * 100).normalize():f}%" if rate else "",
        "unpriced": ", ".join(sorted(unpriced)),
        "paragraph": _paragraph(book, "invoice", debts, day),
    }
    particulars = [
        ("Invoice", invoice_id(ref.utility, ref.rep, day)),
        ("Of which transition charges", _if_any(issued["transition"])),
        ("Held back", _if_any(issued["held_back"])),
        ("Amount due", dollars(max(due, ZERO))),
        ("Due by", values["due_on"] if due > 0 else ""),
    ]
    return _Draft(day, values, particulars, _by_rider(book, cents, "Total"))


def _entry(row: dict[str, Any]) -> str:
    entry: str = row["entry"].capitalize().replace("Rep ", "REP ")
    entry = f"{entry}, of {row['belongs_to']}" if row["belongs_to"] else entry
    return f"{entry}: {row['note']}" if row["note"] and row["entry"].startswith("payment") else entry


def _statement(db: Transaction, subject: Subject, account: Account, request: Request) -> _Draft:
    check_period("statement", request.since, subject.day)
    listed = list(receivables.statement(db, [subject], request.since or date.min, request.restated))
    rows = [
        [str(row["date"]), _entry(row), row["reference"], dollars(row["amount"]), dollars(row["balance"])]
        for row in listed
    ]
    closing = books_of(db, subject, request.restated).day_end(subject.day) or NOTHING
    values = {
        "since": _long(request.since),
        "balance": dollars(closing.balance),
        "overdue": dollars(sum(closing.ages[1:], ZERO)),
        "after_the_lock": "",
    }
    particulars = [("Balance", values["balance"]), ("Past due", values["overdue"])]
    late = [] if request.restated else receivables.after_the_lock(db, subject)
    if late and late[0]["posted_on"] >= (request.since or date.min):
        values["after_the_lock"] = receivables.after_the_lock_in_words(late)
        if late[0]["posted_on"] > subject.day:
            with_them = f"{dollars(account.balance)}, of which {dollars(account.overdue)} is past due"
            values["after_the_lock"] += f" They are not listed below. With them the balance is {with_them}."
            particulars.append(("With what came after the lock", with_them))
    total = ["Balance", "", "", "", values["balance"]]
    table = Table(["Date", "Entry", "Reference", "Amount", "Balance"], 2, rows, total)
    return _Draft(subject.day, values, particulars, table, request.since or (listed[0]["date"] if listed else None))


def _past_due(account: Account) -> tuple[list[Debt], Decimal, Table]:
    """The debts, the penalties among them, and their table."""
    debts = [debt for debt in account.debts if debt.due_on < account.day and debt.due]
    charges = sum((debt.charges_due for debt in debts), ZERO)
    rows = [
        [debt.invoice, debt.receivable, str(debt.due_on), *map(dollars, (due, debt.due - due, debt.due))]
        for debt in debts
        for due in [debt.charges_due]
    ]
    total = ["Total", "", "", *map(dollars, (charges, account.overdue - charges, account.overdue))]
    columns = ["Invoice", "Receivable", "Was due", "Charges", "Penalty", "Past due"]
    return debts, account.overdue - charges, Table(columns, 3, rows, total)


def _demand(subject: Subject, account: Account, request: Request) -> _Draft:
    """What the notices of delinquency and of default share, so that they give one cure."""
    book, today = subject.book, request.today
    if subject.day > today + DAY:  # what came after a lock of today is posted tomorrow
        raise Refused(f"a notice is dated today, {today}, so it cannot give the figures of {subject.day}")
    if request.cure_by and request.cure_by < today:
        raise Refused(f"the cure date, {request.cure_by}, is in the past. Choose {today} or later")
    debts, penalties, table = _past_due(account)
    in_default = account.status == "default"
    short = book.credit and credit.standing(account, book.credit) == "short" and credit.shortfall(account, book.credit)
    grace_ends = None if in_default else min(_defaults_to_come(account, debts)) - DAY
    averting = [d.amount for d in deadlines(account, book) if (d.last_day, d.kind) == (grace_ends, "default")]
    usual = book.calendar.business_days_after(today, book.credit.cure_business_days if book.credit else 0)
    cure_by = request.cure_by or (grace_ends if grace_ends and grace_ends >= today else usual)
    values = {
        "default_since": _long(account.default_since),
        "overdue": _if_any(account.overdue),
        "penalties": dollars(penalties),
        "shortfall": _if_any(short or ZERO),
        "cure_by": _long(cure_by),
        "grace_ends": _long(grace_ends) if grace_ends != cure_by else "",
        "averts_default": dollars(sum(averting, ZERO)),
        "grace_has_ended": bool(grace_ends and grace_ends < today),
        "default_paragraph": _paragraph(book, "default", debts, subject.day),
        "paragraph": _paragraph(book, request.kind, debts, subject.day),
    }
    named = {"Past due": "overdue", "Security short": "shortfall", "Cure by": "cure_by"}
    particulars = [(label, str(values[name])) for label, name in named.items()]
    return _Draft(subject.day, values, particulars, table, cure_by=cure_by)


def _defaults_to_come(account: Account, past_due: list[Debt]) -> list[date]:
    days = (debt.default_on if debt.charges_due else debt.penalty_default_on for debt in past_due)
    return [day for day in days if day and day > account.day]


def _delinquency(db: Transaction, subject: Subject, account: Account, request: Request) -> _Draft:
    debts, _, _ = _past_due(account)
    if not _defaults_to_come(account, debts):
        leads_to_default = any(debt.default_on for debt in debts)
        why = (
            "its grace periods have all ended" if leads_to_default else "it has nothing past due that leads to default"
        )
        raise Refused(f"no notice of delinquency is due to {account.rep} at the end of {subject.day}: {why}")
    return _demand(subject, account, request)


def _default(db: Transaction, subject: Subject, account: Account, request: Request) -> _Draft:
    if account.status != "default":
        raise Refused(f"{account.rep} is {account.status} at the end of {subject.day}, not in default")
    draft = _demand(subject, account, request)
    return draft._replace(values=draft.values | {"options": remedies.choices(governing_terms(account, subject.book))})


def _rebilled(db: Transaction, subject: Subject, day: date) -> Rebilling:
    cents, premises, causes, forgone = Counter[str](), set[str](), dict[str, None](), 0
    for event in outbox.invoice_charges(db, subject.ref.account, day):
        if (charge := event.charge).kind != "original":
            priced = charge.priced
            cents.update(_by_name(priced))
            premises.add(charge.usage.premise)
            causes[charge.cause or ""], forgone = None, forgone + sum(priced.forgone)
    if not premises:
        raise Refused(f"the invoice of {day} has no correction. Name the one that has, or the events to come")
    riders = {rider: str(from_cents(amount)) for rider, amount in cents.items() if amount}
    reason = ", ".join(list(causes)[:5])
    if len(causes) > 5:
        reason += f" and {len(causes) - 5:,} more"
    return Rebilling(len(premises), riders, str(from_cents(forgone)), f"correction {reason}")


def _rebilling(db: Transaction, subject: Subject, account: Account, request: Request) -> _Draft:
    _, book, day, _ = subject
    if rebilling := request.rebilling:
        issued_on = max(book.calendar.business_days_after(day, 1), request.billed_on or day)
    else:
        rebilling = _rebilled(db, subject, day := _invoice_day(db, subject, request))
        issued_on = day
    cents = Counter({rider: in_cents(amount) for rider, amount in rebilling.riders.items()})
    values = {
        "applied": request.rebilling is None,
        "premises": counted(rebilling.premises, "premise"),
        "amount": dollars(from_cents(cents.total())),
        "forgone": _if_any(rebilling.forgone),
        "reason": rebilling.reason,
        "issued_on": _long(issued_on),
        "due_on": _long(due_date(book, book.rep_terms("delivery", issued_on), issued_on)),
        "paragraph": _paragraph(book, "rebilling", [], issued_on),
    }
    particulars = [("Premises", f"{rebilling.premises:,}"), ("Net change", str(values["amount"]))]
    return _Draft(day, values, particulars, _by_rider(book, cents, "Net change"))


def rebilling_in(report: dict[str, Any], utility: str, rep: str, reason: str) -> Rebilling:
    """From the report of a preview's impact."""
    for row in report["reps"]:
        if (row["utility"], row["rep"]) == (utility, rep) and row["premises_rebilled"]:
            return Rebilling(row["premises_rebilled"], row["riders"], row["forgone"], reason)
    raise Refused(f"this would rebill no premise of {rep} at {utility}")
