"""Finding a premise, a REP, an invoice or an event by part of its id; and what can be done at a premise."""

from collections.abc import Collection
from datetime import date
from typing import NamedTuple

from riderflow.deciding.lateness import overlaps
from riderflow.events.billing import ReadCancelled
from riderflow.events.facts import Fact
from riderflow.store import account_facts, histories, searching
from riderflow.store.accounts import AccountRef
from riderflow.store.reads import StoredRead
from riderflow.store.transaction import Transaction

LISTED = 50  # of each kind


class Matches(NamedTuple):
    premises: list[str]
    accounts: list[AccountRef]
    invoices: list[tuple[AccountRef, date]]
    events: list[Fact]


def matches(db: Transaction, part: str, visible: Collection[AccountRef]) -> Matches:
    by_number, names = {ref.account: ref for ref in visible}, {(ref.utility, ref.rep) for ref in visible}
    invoices = searching.invoices(db, part, by_number, LISTED)
    facts = dict.fromkeys(searching.facts(db, part, by_number, LISTED))  # assumed debt is in two accounts
    return Matches(
        searching.premises(db, part, by_number, LISTED),
        [ref for ref in visible if part.casefold() in ref.rep.casefold()][:LISTED],
        [(by_number[account], day) for account, day in invoices],
        [fact for fact in map(account_facts.fact_of, facts) if (fact.utility, fact.rep) in names],
    )


class AtPremise(NamedTuple):
    """Each with the latest first."""

    standing: list[StoredRead]
    canceled: list[StoredRead]  # those whose days no other read has taken, so that they can be restored
    fees: list[StoredRead]


def at_premise(db: Transaction, premise: str, visible: Collection[AccountRef]) -> AtPremise:
    found = sorted(histories.of_premises(db, {premise}), key=lambda read: read.usage.period_end, reverse=True)
    standing = [read for read in found if read.ended_by is None and read.role != "service"]
    canceled = [
        read
        for read in found
        if isinstance(read.ended_by, ReadCancelled)
        and not any(
            other.account.utility == read.account.utility and overlaps(other.usage, read.usage) for other in standing
        )
    ]
    fees = [read for read in found if read.ended_by is None and read.role == "service"]
    return AtPremise(*([read for read in own if read.account in visible] for own in (standing, canceled, fees)))
