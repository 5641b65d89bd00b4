"""Matching what the store holds, without going again through the years in which everything matched.

A review notes the days on which something was left over, and how far the journal had got. The next one looks only
around those days and those of the events since. Without that note it looks at everything, and finds the same.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import date, timedelta
from hashlib import sha256
from typing import NamedTuple
from weakref import WeakKeyDictionary

import msgspec

from riderflow.accounting.accounts import named_events
from riderflow.bank import advices, matching
from riderflow.bank.lines import Line, Span
from riderflow.bank.matching import Records, Result, is_within, joined_spans
from riderflow.bank.payers import Payers
from riderflow.bank.receipts import BEARING_TYPES, DATED_TYPES
from riderflow.bank.sameness import CHECK_DAYS, NEAR_DAYS
from riderflow.dates import DAY
from riderflow.engine.tariffs import Tariffs
from riderflow.events.facts import Fact, Refund, RepRegistered, SupportReleased, date_of, without_voided
from riderflow.store import account_facts, accounts, bank_lines, cash_events, journal
from riderflow.store.transaction import Transaction

CHANGES = timedelta(CHECK_DAYS + NEAR_DAYS)  # how far from an event or a line the result may change
DEPENDS = timedelta(2 * CHECK_DAYS)  # a return follows a deposit, which follows a check
_TYPES = {*DATED_TYPES, *BEARING_TYPES}
_ALWAYS = [(date.min, date.max)]


class Note(msgspec.Struct, frozen=True):
    statements: int = 0  # how many were kept, so that a review cannot overwrite the note of a later one
    basis: str = ""  # a digest of the REPs' names and the utilities' rules, which bear on every day
    journal_pos: int = 0
    open_days: tuple[Span, ...] = ()

    @classmethod
    def of(cls, text: str | None) -> "Note":
        return msgspec.json.decode(text, type=cls) if text else cls()

    @property
    def text(self) -> str:
        return msgspec.json.encode(self).decode()


class Review(NamedTuple):
    result: Result
    note: Note  # for the next


# A console or a worker goes on from its own last review, for as long as the stored note is the same.
_last: WeakKeyDictionary[Tariffs, tuple[Note, Note]] = WeakKeyDictionary()


def payers_of(db: Transaction) -> Payers:
    by_account = account_facts.facts_of_type(db, ["rep_registered", "voided"]).values()
    registered = [fact for own in by_account for fact in without_voided(own) if isinstance(fact, RepRegistered)]
    return Payers({ref.rep for ref in accounts.refs(db)}, registered)


def current(db: Transaction, tariffs: Tariffs) -> Result:
    """Its findings and repeats are complete. Its matches are only those near them."""
    stored = Note.of(bank_lines.review(db))
    seen, own = _last.get(tariffs, (stored, stored))
    found = review(db, tariffs, own if seen == stored else stored)
    _last[tariffs] = stored, found.note
    return found.result


def review(
    db: Transaction,
    tariffs: Tariffs,
    note: Note,
    unkept: Sequence[Line] = (),
    covered: Collection[Span] = (),
    days: Collection[Span] = (),
) -> Review:
    """As if `unkept` and `covered` were kept too. It looks at `days` whatever the note says."""
    payers, position = payers_of(db), journal.last_position(db)
    joining = sorted(name for name, each in tariffs.recorded(db).items() if each.book.rules >= advices.FIRST_RULES)
    basis = sha256(repr((payers.fingerprint, joining)).encode()).hexdigest()
    if basis == note.basis and note.journal_pos <= position:
        touched = [(day, day) for day in _days_of_events_after(db, note.journal_pos)]
        looked_at = _widened([*note.open_days, *touched, *days], CHANGES)
    else:
        looked_at = _ALWAYS
    loaded, numbers = _widened(looked_at, DEPENDS), [ref.account for ref in accounts.refs(db)]
    facts = cash_events.of_types(db, BEARING_TYPES)
    for span in loaded:
        facts |= cash_events.of_days(db, numbers, DATED_TYPES, span)
    paid_back = {fact.amount for fact in facts.values() if isinstance(fact, Refund | SupportReleased)}
    lines = {line.id: line for span in loaded for line in bank_lines.of_days(db, span, paid_back)}
    lines |= {line.id: line for line in unkept}
    fees, spans = cash_events.fees_that_share_a_day(db), {*bank_lines.covered(db), *covered}
    result = _within(matching.match(Records(list(lines.values()), spans, facts, fees, payers, joining)), looked_at)
    return Review(result, Note(note.statements, basis, position, _open_days(result)))


def _widened(spans: Iterable[Span], by: timedelta) -> list[Span]:
    return joined_spans([(max(first, date.min + by) - by, min(last, date.max - by) + by) for first, last in spans], DAY)


def _days_of_events_after(db: Transaction, position: int) -> Iterator[date]:
    """And of the events that they name."""
    numbers = {(ref.utility, ref.rep): ref.account for ref in accounts.refs(db)}
    facts: list[Fact] = [f for f in cash_events.added_after(db, position).values() if f.type in _TYPES]
    while facts:
        yield date_of(fact := facts.pop())
        if fact.rep and (names := named_events([fact])):
            facts += account_facts.facts_named(db, numbers[fact.utility, fact.rep], names)


def _within(result: Result, spans: Sequence[Span]) -> Result:
    """Beyond these days, something may seem left over only because its other half was not loaded."""
    return result._replace(
        findings=[each for each in result.findings if is_within(each.day, spans)],
        in_transit=[each for each in result.in_transit if is_within(each.cash.day, spans)],
        repeats=[each for each in result.repeats if each.is_a_fee or is_within(each.day, spans)],
    )


def _open_days(result: Result) -> tuple[Span, ...]:
    days = {each.day for each in result.findings if each.stays_open}
    days |= {each.cash.day for each in result.in_transit} | {each.day for each in result.repeats if not each.is_a_fee}
    return tuple(joined_spans([(day, day) for day in days], CHANGES))
