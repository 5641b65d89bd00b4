"""Why this amount: for a charge, a read, an invoice, a penalty or an account event."""

from collections.abc import Collection, Mapping
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import orjson

from riderflow.accounting import accounts
from riderflow.amounts import EXACT, ZERO, money
from riderflow.bank import advices
from riderflow.dates import DAY
from riderflow.deciding.utility import Utility
from riderflow.engine.tariffs import Tariffs
from riderflow.errors import Refused
from riderflow.events import ids
from riderflow.events.facts import Fact, Payment, date_of, without_voided
from riderflow.events.fields import iso_day
from riderflow.ledger.invoices import delinquent, terms_on
from riderflow.ledger.status import cover
from riderflow.rating import demand
from riderflow.rating.charge import Line
from riderflow.rating.selection import Selection
from riderflow.reports import feeds, history, rates
from riderflow.reports.invoices import invoices_of
from riderflow.reports.status import Subject, days_of, history_of
from riderflow.store import accounts as stored
from riderflow.store import histories, journal, outbox, reads
from riderflow.store.accounts import AccountRef, InvoiceTotal
from riderflow.store.reads import StoredRead
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

Row = dict[str, Any]


class NotFound(Refused):
    """The same whether the id does not exist or is another REP's."""


class NotYet(Refused):
    """It is dated after the day that was asked for."""


def explain(
    db: Transaction,
    tariffs: Tariffs,
    name: str,
    visible: Collection[AccountRef],
    internal: bool = True,
    utility: str | None = None,
    rep: str | None = None,
    as_of: date | None = None,
    now: bool = False,
) -> Row:
    """Without `internal` it leaves out who entered an event, and why a read is suspect.

    `utility` and `rep` say whose event is meant, where several have the id. `as_of` and `now` choose the day as they
    do for `status.subjects`.
    """
    utilities = tariffs.recorded(db)

    def subject(ref: AccountRef, dated: date) -> Subject:
        day, judged_through = days_of(db, utilities[ref.utility], as_of, now=now)
        if as_of and as_of < dated:
            raise NotYet(f"it is dated {dated}, after the day that is shown, {as_of}")
        return Subject(ref, utilities[ref.utility].book, max(day, dated), judged_through)

    parts = name.removeprefix("reversed:").split(":")
    named = _reads_named(db, name, visible) | _facts_named(db, name, visible)
    if key := ids.chosen(named, utility, rep):
        if isinstance(meant := named[key], StoredRead):
            return _explain_read(db, utilities[key.utility], meant, visible, None, internal, as_of)
        return _explain_fact(db, subject(meant.account, date_of(meant.fact)), meant, internal)
    for read in _reads_named(db, ":".join(parts[2:]), visible).values() if parts[0] == "charge" else ():
        if any(event.read_pos == read.pos and event.charge.id == name for event in outbox.at(db, read.charges)):
            return _explain_read(db, utilities[read.account.utility], read, visible, name, internal, as_of)
    if parts[0] == "penalty_assessed" and len(parts) == 6:
        parts = [parts[1], parts[2], parts[5]]
    elif parts[0] in ("invoice_issued", "penalty") and len(parts) > 3:
        parts = parts[1:4]
    for ref in visible:
        if len(parts) == 3 and [ref.utility, ref.rep] == parts[:2]:
            try:
                day = iso_day(parts[2])
            except ValueError:
                break
            if total := stored.invoice_total(db, ref.account, day):
                return {"id": name, **_explain_invoice(db, utilities[ref.utility], subject(ref, day), total)}
    raise NotFound(f"no charge, read, invoice, penalty or account event has the id {name[:220]!r}")


def find_read(db: Transaction, name: str, visible: Collection[AccountRef]) -> StoredRead | None:
    named = _reads_named(db, name, visible)
    key = ids.chosen([key for key in named if key.rep is None] or named)
    return named[key] if key else None


def _reads_named(db: Transaction, name: str, visible: Collection[AccountRef]) -> dict[ids.Key, StoredRead]:
    """With service fees."""
    keys = {pos: ids.key_of(event) for pos, _, event in journal.named(db, [name])}
    return {keys[read.pos]: read for read in reads.at(db, keys) if read.account in visible}


class _Entered(NamedTuple):
    account: AccountRef
    fact: Fact
    by: str


def _facts_named(db: Transaction, name: str, visible: Collection[AccountRef]) -> dict[ids.Key, _Entered]:
    return {
        ids.key_of(event): _Entered(ref, event, entry.sent_with.by)
        for _, entry, event in journal.named(db, [name])
        for ref in visible
        if isinstance(event, Fact) and (ref.utility, ref.rep) == (event.utility, event.rep)
    }


def _explain_read(
    db: Transaction,
    utility: Utility,
    read: StoredRead,
    visible: Collection[AccountRef],
    name: str | None,
    internal: bool,
    as_of: date | None,
) -> Row:
    own = [event for event in outbox.at(db, read.charges) if event.read_pos == read.pos]
    if not own and read.role:
        raise Refused(f"read {read.usage.read} has no charge: it is only its premise's history")
    if not own:
        state = "is held" if read.review else "was held, and then taken back"
        why = f". {read.why_in_review}" if internal else ""
        raise Refused(f"read {read.usage.read} has no charge: it {state}{why}")
    through = as_of or date.max
    if (billed_on := next((e for e in own if e.charge.id == name), own[0]).charge.billed_on) > through:
        raise NotYet(f"it was billed on {billed_on}, after the day that is shown, {as_of}")
    is_ended = read.ended_by is not None and own[-1].charge.billed_on <= through
    own = [event for event in own if event.charge.billed_on <= through]
    shown = next((e for e in own if e.charge.id == name), None) or [e for e in own if e.charge.kind != "cancel"][-1]
    (published,) = feeds.as_published([shown])
    options = utility.rater.governed(read.options, read.usage.period_end)
    selection = Selection([], {}) if read.role else utility.rater.selection(read.event, read.past, options)
    named = {entry["rider"] for entry in published["lines"] + published["unpriced"]}
    left_out = {**{s.rider.name: "not in force in the book of the time" for s in selection.steps}, **selection.left_out}
    of_premise = histories.of_premises(db, {read.usage.premise}, utility.name)
    last = max((other for other in of_premise if read.charges[0] in other.charges), key=lambda other: other.pos)
    chain: list[Row] = [
        {
            key: each.get(key)
            for key in ("id", "kind", "read", "rep", "cause", "billed_on", "invoice", "total", "forgone")
        }
        for each in feeds.as_published(event for event in outbox.at(db, last.charges) if event.account in visible)
        if date.fromisoformat(each["billed_on"]) <= through
    ]
    first_billed_on = own[0].charge.billed_on
    sees_all = all(
        other.account in visible for other in of_premise
    )  # a peak may be from months that another REP served
    by = rates.entered_by(db, utility.schedule) if internal else {}
    lines = zip(published["lines"], shown.charge.priced.lines, strict=True)
    return {
        "id": name or read.usage.read,
        "about": "charge" if name else "read",
        "charge": {key: value for key, value in published.items() if key not in ("lines", "unpriced")},
        "stands": shown is own[-1] and not is_ended,
        "lines": [fields | _explain_line(utility, read, selection, line, sees_all, by) for fields, line in lines],
        "unpriced": published["unpriced"],
        "left_out": [{"rider": rider, "reason": why} for rider, why in left_out.items() if rider not in named],
        "suspect": read.usage.suspect if internal else None,
        "chain": chain,
        "net": money(sum((Decimal(each["total"]) for each in chain), ZERO)),
        "forgone": money(sum((Decimal(each["forgone"] or 0) for each in chain), ZERO)),
        "time_limit_paragraph": utility.book.rep_terms("delivery", first_billed_on).paragraphs.get("rebilling"),
    }


def arithmetic(line: Line) -> str:
    price = line.price
    working = f"{line.quantity:f} × {price.factor:f} = {EXACT.normalize(EXACT.multiply(line.quantity, price.factor)):f}"
    if price.period_days:
        working += f", × {price.standby_days} standby days ÷ {price.period_days} days"
    if price.month_days:
        working += f", × {price.prorated_days} days ÷ {price.month_days}"
    working += f", to the cent {line.amount + line.forgone}"
    if line.forgone:
        working += f", less {line.forgone} forgone after the time limit: {line.amount}"
    return working


def _explain_line(
    utility: Utility, read: StoredRead, selection: Selection, line: Line, sees_all: bool, by: Mapping[str, str]
) -> Row:
    book, event, price, unit = utility.book, read.event, line.price, line.price.unit
    if read.role == "service":
        determinant = "one service, at the amount that its sender gave"
    elif abs(line.quantity) != demand.quantity(unit, event, read.past, book):
        determinant = f"{unit} from the premise's reads as they stood then"
    elif unit in demand.DERIVED and event.value(unit) is None and not sees_all:
        determinant = f"{unit} from ncp_kw {event.ncp_kw} and the premise's demand in the months before"
    else:
        determinant = demand.describe(unit, event, read.past, book)
    rider = book.riders.get(price.rider)
    step = next((step for step in selection.steps if step.rider is rider), None)
    if step and (top := step.rider.columns[step.column].load_factor_to):
        determinant += f"; at the rate for an annual load factor of up to {top:.0%}"
    cell = step.found.cell if step and step.found.factor == price.factor else None
    return {
        "title": rider and rider.title,
        "receivable": price.receivable,
        "column": step and step.column,
        "determinant": determinant,
        "arithmetic": arithmetic(line),
        "sheet": rider and rider.sheet,
        "reference": (cell and cell.reference) or price.reference,
        "source": cell.source if cell else price.source,
        "credit": (cell and cell.credit) or None,
        "rate_change": cell and cell.change,
        "changed_by": by.get(cell.change) if cell and cell.change else None,
        "confirmed": rates.confirmed(utility.schedule, price.rider, cell, by, event.period_end) if cell else None,
        "since_corrected": cell is None and not read.role,
    }


def _explain_invoice(db: Transaction, utility: Utility, subject: Subject, total: InvoiceTotal) -> Row:
    ref, day = subject.ref, total.day
    (invoice,) = history.of_invoices(db, subject, invoices_of(db, subject, day)[:1])
    terms = terms_on(utility.book, without_voided(accounts.amending_facts(db, ref.account)), day)
    working, assessed_on = [], set()
    for assessed in (entry for entry in invoice["entries"] if entry["type"] == "penalty_assessed"):
        assessed_on.add(str(assessed["date"]))
        eve = accounts.account_on(db, ref, utility.book, assessed["date"] - DAY)
        due_on, eve.day = eve.day, assessed["date"]
        if utility.book.rules > 1:  # the superseded rules reckon this on the due date itself
            cover(eve)
        for debt in eve.debts:
            if (
                debt.invoice == invoice["invoice"]
                and debt.due_on == due_on
                and (due := delinquent(eve, debt, utility.book))
            ):
                rate, aside = terms[debt.receivable].penalty_rate, debt.unpaid - due
                besides = f", besides {aside} that was withheld, later corrected, or met by unallocated money"
                working.append(
                    f"{debt.receivable}: of {debt.amount} due, {due} was unpaid at the end of {debt.due_on}"
                    f"{besides if aside else ''}. {due} × {rate:f} = {due * rate:f}, "
                    f"to the cent {assessed[debt.receivable]}"
                )
    for entry in invoice["entries"]:
        if entry.get("to") == "charges" and entry.get("source") != "correction":
            entry["on_time"] = history.is_on_time(entry, invoice)
    return {
        "about": "invoice",
        "utility": ref.utility,
        "rep": ref.rep,
        "as_of": subject.day,
        "issued": day < utility.first_open_day,
        "charges": total.charges,
        **invoice,
        "penalty_working": working,
        "penalties_reversed": [
            each | {"assessed_again": each["date"] in assessed_on}
            for each in _reversed(db, ref, day)
            if each["date"] <= str(subject.day)
        ],
    }


def _reversed(db: Transaction, ref: AccountRef, day: date) -> list[Row]:
    """Penalties on the invoice that were published and then taken back."""
    posted = stored.posted_after(db, ref.account, day, "penalty_assessed")
    if not any(entry.key == day.isoformat() and (entry.telling > 1 or not entry.live) for entry in posted):
        return []
    published = (orjson.loads(body) for body in feeds.published(db, ref, ["penalty_reversed"]))
    return [event for event in published if event["invoice"].endswith(day.isoformat()) and "fact" not in event]


def _joined_with(db: Transaction, book: Book, entered: _Entered) -> advices.Joined | None:
    if not isinstance(entered.fact, Payment) or book.rules < advices.FIRST_RULES:
        return None
    found = advices.joins(accounts.cash_facts(db, entered.account.account))
    return next((each for each in found if entered.fact.id in each.ids), None)


def _explain_fact(db: Transaction, subject: Subject, entered: _Entered, internal: bool) -> Row:
    ref, fact, name = entered.account, entered.fact, entered.fact.id
    amending = accounts.amending_facts(db, ref.account)
    joined = _joined_with(db, subject.book, entered)
    counted = joined.payment if joined else fact
    since = getattr(counted, "received_on", None) or date_of(counted)
    _, entries = history_of(db, subject, min(since, date_of(counted)))
    effects = [e for e in entries if counted.id in (e.fields.get("fact"), e.fields.get("payment"))]
    return {
        "id": name,
        "about": "event",
        "utility": ref.utility,
        "rep": ref.rep,
        "date": date_of(fact),
        "as_of": subject.day,
        "state": history.states(db, ref.account, [fact]).get(name),
        "event": fact.model_dump(
            mode="json", exclude_defaults=True, exclude={"entered_by"} if internal else {"entered_by", "meta"}
        ),
        "entered_by": rates.signed(fact.entered_by, entered.by) if internal else None,
        "named_by": [
            {"id": each.id, "type": each.type, "date": date_of(each)}
            for each in amending
            if name in accounts.named_events([each])
        ],
        "one_payment_with": [other for other in joined.ids if other != name] if joined else [],
        "entries": [{"type": entry.type, "date": entry.date, **entry.fields} for entry in effects],
    }
