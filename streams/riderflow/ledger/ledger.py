"""An account being brought forward: what it needs to know, the days on which it may turn, and its entries so far."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from heapq import heappop, heappush
from typing import Any, NamedTuple

from riderflow.amounts import money
from riderflow.dates import DAY
from riderflow.events.facts import Fact
from riderflow.events.fields import Event
from riderflow.ledger import governing
from riderflow.ledger.account import Account, Debt, Reduction
from riderflow.ledger.versions import Version, version_of
from riderflow.tariff.book import Book
from riderflow.tariff.terms import CreditTerms, Terms, Topic

Objection = tuple[Topic, str]  # which paragraph forbids a fact, and why
Fields = dict[str, Any]
Assumed = Mapping[str, Sequence[Fields]]  # by the id of a debt_assumed: the entries by which it left the other REP


class Entry(NamedTuple):
    """Something that the facts imply. (type, date, key) names it within its account."""

    type: str
    date: date
    key: str
    fields: Fields


class Forbidden(Exception):
    """The terms forbid a fact that moves no money. Raised before the fact has changed anything."""

    def __init__(self, topic: Topic | None, reason: str) -> None:
        self.topic, self.reason = topic, reason


class Agenda:
    """The days on which time alone may change an account, each with the debts whose terms fall on it."""

    def __init__(self) -> None:
        self._days: list[date] = []
        self._debts: dict[date, list[Debt]] = defaultdict(list)

    def add(self, day: date, *debts: Debt) -> None:
        if day not in self._debts:
            heappush(self._days, day)
        self._debts[day] += debts

    def next_after(self, day: date) -> date:
        while self._days and self._days[0] <= day:
            del self._debts[heappop(self._days)]
        return self._days[0] if self._days else date.max

    def debts_on(self, day: date) -> list[Debt]:
        return self._debts.get(day, [])


@dataclass
class Ledger:
    account: Account
    book: Book
    known: Mapping[str, Fact]  # the facts that stand, by id
    payers: Sequence[Fact]  # those that say what kind of payer the account is
    reductions: Mapping[date, Sequence[Reduction]]  # each under its own day and under its invoice's
    assumed: Assumed
    named: Set[str]  # invoices whose payments' dates a dispute or a waiver will need
    waived: Set[str]  # invoices that a waiver names
    dated: Set[str]  # invoices of which a correction, too, may need them
    draw_days: Set[date]
    emitting: bool  # False where only the account is wanted
    judged_through: date  # on a later day, facts count but no deadline falls
    entries: list[Entry] = field(default_factory=list)
    agenda: Agenda = field(default_factory=Agenda)
    may_draw: Decimal | None = None  # what is left of the most that could be drawn as the day began
    # These three only spare a day the work of going through every open debt.
    has_excused: bool = False
    has_paid_off: bool = True
    out_of_order: bool = False

    def __post_init__(self) -> None:
        self.has_excused = any(debt.excused or debt.covered for debt in self.account.debts)
        for debt in self.account.debts:
            self._schedule(debt)
        for day in self.account.unallocated_on_penalties:
            self.agenda.add(day)

    def owe(self, debt: Debt) -> None:
        self.account.debts.append(debt)
        self.out_of_order |= debt.due_on < self.account.prepaid_through
        self._schedule(debt)

    def _schedule(self, debt: Debt) -> None:
        for day in {debt.due_on + DAY, debt.default_on, debt.penalty_default_on}:
            if day and day > self.account.day:
                self.agenda.add(day, debt)

    @property
    def credit_terms(self) -> CreditTerms:
        if self.book.credit is None:
            raise Forbidden(None, f"the {self.book.utility} book has no credit terms")
        return self.book.credit

    @property
    def version(self) -> Version:
        return version_of(self.book)

    @property
    def terms(self) -> Terms:
        """Those that govern the account as a whole, today."""
        return governing.governing_terms(self.account, self.book)

    def citation(self, topic: Topic) -> str:
        return governing.citation(self.account, self.book, topic)

    def emit(self, kind: str, key: str, /, **fields: Any) -> None:
        if self.emitting:
            given = {k: money(v) if isinstance(v, Decimal) else v for k, v in fields.items() if v is not None}
            self.entries.append(Entry(kind, self.account.day, key, given))

    def record(self, fact: Event, reason: str, **fields: Any) -> None:
        self.emit("fact_recorded", fact.id, fact=fact.id, reason=reason, **fields)

    def flag(self, fact: Event, topic: Topic | None, reason: str, booked: bool = True) -> None:
        paragraph = governing.paragraph(self.account, self.book, topic)
        self.emit("fact_flagged", fact.id, fact=fact.id, paragraph=paragraph, reason=reason, booked=booked or None)

    def adjust(self, name: str, kind: str, amount: Decimal, part: str = "", /, **fields: Any) -> None:
        """For the fact of that name. `part` tells apart several adjustments of one kind for it."""
        if amount:
            self.account.adjusted += amount
            key = f"{kind}:{name}{f':{part}' if part else ''}"
            self.emit("account_adjusted", key, amount=amount, kind=kind, fact=name, **fields)


class Rules(NamedTuple):
    """What the fold calls on."""

    next_turn: Callable[[Ledger], date]
    open_day: Callable[[Ledger], None]
    excuse: Callable[[Ledger, str], None]  # an invoice that later corrections lower
    reduce: Callable[[Ledger, Reduction, Terms], None]
    use_credit: Callable[[Ledger, str], None]
    before_fact: Callable[[Ledger], None]
    steps: Mapping[type[Fact], Callable[[Ledger, Any], None]]
    close_day: Callable[[Ledger], None]
