"""The reports of what REPs owe: aging, exposure, statements, the trustee's dues, and what was forgone."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal

from riderflow.accounting.accounts import account_on
from riderflow.accounting.movements import AGES, OF_TRUSTEE, Movement
from riderflow.accounting.periods import Books
from riderflow.amounts import ZERO, dollars, from_cents, money
from riderflow.dates import DAY
from riderflow.ledger.account import Account
from riderflow.reports import history, status
from riderflow.reports.report import Amount, Report, Row, Scope
from riderflow.reports.status import Subject, described
from riderflow.store import account_facts, outbox, periods
from riderflow.store.transaction import Transaction

RETURN = "payment returned"
LATE_ENTRIES_NAMED = 10


def _aging(scope: Scope) -> Iterator[Row]:
    for subject in scope.subjects:
        if day_end := status.books_of(scope.db, subject, scope.request.restated).day_end(subject.day):
            amounts = map(money, (*day_end.ages, day_end.held_back, day_end.unapplied, day_end.balance))
            yield AGING.row(*subject.ref[1:], subject.day, day_end.status, *amounts)


AGING = Report(
    "aging",
    ["utility", "rep", "as_of", "status",
     *(Amount(name, totaled=True) for name in (*AGES, "held_back", "unapplied", "balance"))],
    _aging,
    has_first_day=False,
    aliases=["ageing"],
)  # fmt: skip


def exposed(account: Account, summary: Row) -> Row:
    """The support is set against the transition charges for `unsecured`, and against all that is owed for `at_risk`."""
    owed = sum((debt.owed for debt in account.debts if debt.receivable == "transition"), account.holdback.held)
    support = Decimal(summary["credit"]["support"])
    amounts = {
        "transition": owed,
        "unsecured": max(owed - support, ZERO),
        "at_risk": max(account.balance - max(support, ZERO), ZERO),
    }
    row = summary | summary["credit"] | {name: money(amount) for name, amount in amounts.items()}
    return {name: row[name] for name in EXPOSURE.columns}


def _exposure(scope: Scope) -> Iterator[Row]:
    for subject in scope.subjects:
        account = account_on(scope.db, *subject)
        yield exposed(account, described(scope.db, subject, account))


EXPOSURE = Report(
    "exposure",
    ["utility", "rep", "as_of", "standing",
     *map(Amount, ("balance", "transition", "support", "unsecured", "required", "proposed", "shortfall", "excess")),
     "cure_by", Amount("at_risk")],
    _exposure,
    has_first_day=False,
)  # fmt: skip


def statement(
    db: Transaction, chosen: Iterable[Subject], since: date = date.min, restated: bool = False
) -> Iterator[Row]:
    for subject in chosen:
        books = status.books_of(db, subject, restated)
        if (closing := books.day_end(subject.day)) is None:
            continue
        moves = {Movement(since, "brought forward", "", "", ZERO): ZERO} if since > date.min else {}
        for each in (each for each in books.movements(since, subject.day) if each.is_of_receivable):
            row = each._replace(against="", amount=ZERO)
            moves[row] = moves.get(row, ZERO) + each.amount
        balance = closing.balance - sum(moves.values())
        listed = [row._replace(amount=amount) for row, amount in moves.items()]
        for row in _with_returns(books, listed, since, subject.day):
            balance += row.amount
            values = row.day, row.what, row.reference, money(row.amount), money(balance), row.note, row.belongs_to
            yield STATEMENT.row(*subject.ref[1:], *values)


def _with_returns(books: Books, rows: list[Movement], since: date, through: date) -> list[Movement]:
    """A locked period shows the returns that were known when it was locked, so it never changes."""
    db, account = books.db, books.ref.account
    if not account_facts.facts_of_type(db, ["payment_returned"], account):
        return rows
    locks = periods.locks(db, books.ref.utility) if books.locked_through else []
    found, first_day, known = list[Movement](), date.min, set[str]()
    for last_day, position in [*locks, (date.max, outbox.MAX_POSITION)]:
        own, returns = (
            [r for r in rows if first_day <= r.day <= last_day],
            history.returned_payments(db, account, position),
        )
        for returned in returns:
            posted_from = date.min if returned.payment.id in known else first_day
            own = _with_return(own, returned, posted_from, max(since, first_day), min(through, last_day))
        found += sorted(own, key=lambda row: row.day)
        first_day, known = min(last_day, date.max - DAY) + DAY, {each.payment.id for each in returns}
    return found


def _with_return(
    rows: list[Movement], returned: history.Returned, posted_from: date, since: date, through: date
) -> list[Movement]:
    """A returned payment and its return add up to nothing. One whose other half is elsewhere is a memo."""
    payment, amount = returned.payment, returned.payment.amount
    if any(row.reference == payment.id for row in rows):  # it was locked before its return came
        note = f"on {returned.on}"
        return [
            row._replace(what=RETURN, note=note) if row.reference == payment.id and row.amount > 0 else row
            for row in rows
        ]
    day = payment.received_on
    pair = (
        Movement(day, f"payment ({payment.method})", payment.id, "", -amount, f"it was returned on {returned.on}"),
        Movement(max(returned.on, day), RETURN, payment.id, "", amount, f"it was received on {day}"),
    )
    posted = [row._replace(day=posted_from, belongs_to=row.day) if row.day < posted_from else row for row in pair]
    if len(shown := [row for row in posted if since <= row.day <= through]) == 1:
        shown = [shown[0]._replace(amount=ZERO, note=f"{dollars(amount)}, which does not count: {shown[0].note}")]
    return [*rows, *shown]


def after_the_lock(db: Transaction, subject: Subject) -> list[Row]:
    """What has come since the last lock for the locked days up to the subject's, and is posted on the day after it."""
    sums: dict[tuple[date, date | None, str, str], Decimal] = {}
    for each in status.books_of(db, subject).changes_since_lock():
        if each.is_of_receivable and (each.belongs_to or each.day) <= subject.day:
            key = each.day, each.belongs_to, each.what, each.reference
            sums[key] = sums.get(key, ZERO) + each.amount
    return [
        {
            "posted_on": day,
            "belongs_to": belongs_to,
            "entry": _as_changed(what, amount),
            "reference": reference,
            "amount": money(amount),
        }
        for (day, belongs_to, what, reference), amount in sums.items()
        if amount
    ]


def _as_changed(what: str, amount: Decimal) -> str:
    is_taken_back = amount > 0 if what.startswith("payment") else what == "penalty" and amount < 0
    return f"reversal of the {what}" if is_taken_back else what


def after_the_lock_in_words(rows: Sequence[Row]) -> str:
    named = [f"{row['entry']} of {row['belongs_to']}, {dollars(row['amount'])}" for row in rows[:LATE_ENTRIES_NAMED]]
    if more := len(rows) - len(named):
        named.append(f"and {more:,} more")
    posted_on = rows[0]["posted_on"]
    return (
        f"The books are locked through {posted_on - DAY}. These came after the lock, and are posted on {posted_on}: "
        f"{'; '.join(named)}."
    )


STATEMENT = Report(
    "statement",
    ["utility", "rep", "date", "entry", "reference", Amount("amount"), Amount("balance"), "note", "belongs_to"],
    lambda scope: statement(scope.db, scope.subjects, scope.since, scope.request.restated),
)


def _trustee(scope: Scope) -> Iterator[Row]:
    days: dict[tuple[str, date, date], dict[str, Decimal]] = {}
    amounts = [column.name for column in TRUSTEE.amounts]
    for subject in scope.subjects:
        for each in status.books_of(scope.db, subject, scope.request.restated).movements(scope.since, subject.day):
            if each.against in OF_TRUSTEE:
                key = subject.ref.utility, each.day, each.belongs_to or each.day
                days.setdefault(key, dict.fromkeys(amounts, ZERO))[each.against] += each.amount
    for (utility, day, belongs_to), sums in sorted(days.items()):
        sums["owed"] = sums["charges_collected"] + sums["penalties_collected"]
        yield TRUSTEE.row(utility, day, *map(money, sums.values()), belongs_to if belongs_to < day else None)


TRUSTEE = Report(
    "trustee",
    ["utility", "date", *map(Amount, ("charges_collected", "penalties_collected", "owed", "penalties_assessed")),
     "belongs_to"],
    _trustee,
)  # fmt: skip


def _forgone(scope: Scope) -> Iterator[Row]:
    """What each correction could not bill. A later one may take some of that back, which is a negative row."""
    for ref, *_ in scope.subjects:
        for event in outbox.with_forgone(scope.db, ref.account, scope.since, scope.request.as_of or date.max):
            charge, usage = event.charge, event.charge.usage
            amounts = money(charge.priced.total), money(from_cents(sum(charge.priced.forgone)))
            yield FORGONE.row(
                *ref[1:], charge.billed_on, usage.premise, usage.read, usage.period_end, charge.cause, *amounts
            )


FORGONE = Report(
    "forgone",
    ["utility", "rep", "billed_on", "premise", "read", "period_end", "cause",
     Amount("billed"), Amount("forgone", totaled=True)],
    _forgone,
    grand_total="forgone",
)  # fmt: skip
