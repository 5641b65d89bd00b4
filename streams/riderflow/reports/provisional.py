"""What is billed provisionally or left unpriced, and the factors that are about to be."""

from collections.abc import Iterator
from datetime import date, timedelta
from itertools import groupby
from typing import NamedTuple

from riderflow.amounts import ZERO, money
from riderflow.deciding.utility import Utility
from riderflow.errors import Refused
from riderflow.rating import time_limit
from riderflow.reports.report import Amount, Report, Row, Scope
from riderflow.store import revenue, unsettled
from riderflow.store.transaction import Transaction

DAYS_AHEAD = 30


def report(db: Transaction, utility: Utility, day: date) -> Iterator[Row]:
    """`last_day` is the last on which the oldest can be raised. `too_late` counts the reads that are past theirs on
    `day`, and `next_last_day` is that of the oldest of the others."""
    schedule, book = utility.schedule, utility.book
    unconfirmed = [
        (key, reads, amount)
        for key, reads, amount in unsettled.of_utility(db, utility.name)
        if not (key.state == "provisional" and key.rider in schedule.confirmed_on(key.period_end))
    ]
    for (rider, state), group in groupby(unconfirmed, lambda each: (each[0].rider, each[0].state)):
        own = list(group)
        limited = rider not in book.riders or book.riders[rider].receivable == "delivery"
        limits = [(time_limit.last_day(book, key.invoiced_on), reads) for key, reads, _ in own if limited]
        yield {
            "utility": utility.name,
            "rider": rider,
            "state": state,
            "reads": sum(reads for _, reads, _ in own),
            "amount": money(sum((amount for _, _, amount in own), ZERO)),
            "first_read": own[0][0].period_end,
            "last_read": own[-1][0].period_end,
            "last_day": min((last for last, _ in limits if last < date.max), default=None),
            "too_late": sum(reads for last, reads in limits if last < day),
            "next_last_day": min((last for last, _ in limits if day <= last < date.max), default=None),
        }


def _of_utilities(scope: Scope) -> list[Row]:
    if scope.request.rep:
        raise Refused("this report is by utility and rider, and not by REP")
    return [row for utility, day in scope.utilities() for row in report(scope.db, utility, day)]


PROVISIONAL = Report(
    "provisional",
    ["utility", "rider", "state", "reads", Amount("amount"), "first_read", "last_read", "last_day", "too_late",
     "next_last_day"],
    _of_utilities,
    grand_total="amount",
)  # fmt: skip


def paid_columns(db: Transaction, utility: Utility) -> dict[str, list[str]]:
    """By rider, the columns that the store's recent reads pay. The others are no cause for a warning."""
    book, (classes, billed) = utility.book, revenue.recent(db, utility.name)
    billed |= {key.rider for key, _, _ in unsettled.of_utility(db, utility.name)}
    found = {
        rider.name: [
            name
            for name, column in rider.columns.items()
            if book.rate_classes_of(rider, name) & classes and not (column.when or column.load_factor_to)
        ]
        for rider in book.riders_in_order()
        if rider.name in billed or not (rider.base or rider.only_if)
    }
    return {rider: columns for rider, columns in found.items() if columns}


def known_through(db: Transaction, utility: Utility) -> dict[str, date]:
    """For each rider that is paid here, and that neither ends nor holds for ever."""
    schedule = utility.schedule
    found = {
        name: schedule.known_through(utility.book.riders[name], columns)
        for name, columns in paid_columns(db, utility).items()
    }
    return {name: through for name, through in found.items() if through}


def lacking(db: Transaction, utility: Utility, day: date) -> dict[str, str]:
    """The riders that a read of this day would have as provisional or unpriced."""
    found = {}
    for name, columns in paid_columns(db, utility).items():
        rider = utility.book.riders[name]
        states = {utility.schedule.find(rider, column, day).state for column in columns} - {"priced", "not_in_force"}
        if states and (not rider.months or day.month in rider.months):
            found[name] = "provisional" if states == {"provisional"} else "unpriced"
    return found


class Deadline(NamedTuple):
    last_day: date
    kind: str  # provisional or unpriced: the last day to raise the oldest. factor_known: the last that it is known for
    rider: str
    amount: str


def deadlines(db: Transaction, utility: Utility, day: date, days: int = DAYS_AHEAD) -> list[Deadline]:
    found = [
        Deadline(row["next_last_day"], row["state"], row["rider"], row["amount"])
        for row in report(db, utility, day)
        if row["next_last_day"]
    ]
    found += [Deadline(last, "factor_known", rider, money(ZERO)) for rider, last in known_through(db, utility).items()]
    return sorted(each for each in found if day <= each.last_day <= day + timedelta(max(days, DAYS_AHEAD)))
