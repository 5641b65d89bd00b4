"""How a report is declared. The command and the console show any report from its declaration alone."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

from riderflow.amounts import ZERO
from riderflow.deciding.utility import Utility
from riderflow.engine.tariffs import Tariffs
from riderflow.errors import Refused
from riderflow.reports.ledger_accounts import LedgerAccounts
from riderflow.reports.status import Subject
from riderflow.store.transaction import Transaction

Row = dict[str, Any]


class Request(NamedTuple):
    as_of: date | None = None
    since: date | None = None
    rep: str | None = None
    utility: str | None = None
    days: int = 14
    accounts: LedgerAccounts | None = None
    restated: bool = False  # locked periods are shown with hindsight
    now: bool = False  # without `as_of`, every accepted event counts


class Scope(NamedTuple):
    """A request, with the accounts that it chooses."""

    db: Transaction
    tariffs: Tariffs
    request: Request
    subjects: Sequence[Subject]

    @property
    def since(self) -> date:
        return self.request.since or date.min

    def utilities(self) -> list[tuple[Utility, date]]:
        """Each with the day on which to look at it."""
        days = {subject.ref.utility: subject.day for subject in self.subjects}
        return [(self.tariffs.utility(self.db, name), day) for name, day in days.items()]


class Amount(NamedTuple):
    """A column of dollars."""

    name: str
    totaled: bool = False


@dataclass(frozen=True)
class Report:
    name: str
    layout: Sequence[str | Amount]  # the columns, in order
    rows: Callable[[Scope], Iterable[Row]]
    grand_total: str | None = None  # the column whose sum stands for the whole report
    has_first_day: bool = True
    aliases: Sequence[str] = ()
    exports: dict[str, Callable[[list[Row]], Iterable[str]]] = field(default_factory=dict)  # besides CSV and JSON

    @property
    def title(self) -> str:
        return self.name.capitalize()

    @cached_property
    def columns(self) -> list[str]:
        return [column.name if isinstance(column, Amount) else column for column in self.layout]

    @property
    def amounts(self) -> list[Amount]:
        return [column for column in self.layout if isinstance(column, Amount)]

    def row(self, *values: object) -> Row:
        return dict(zip(self.columns, values, strict=True))

    def totals(self, rows: Sequence[Row]) -> dict[str, Decimal]:
        return {column.name: total(rows, column.name) for column in self.amounts if column.totaled}


def total(rows: Iterable[Row], column: str) -> Decimal:
    return sum((Decimal(row[column]) for row in rows), ZERO)


def check_period(name: str, since: date | None, through: date) -> None:
    if since and since > through:
        raise Refused(f"the {name} cannot end on {through}, before it starts on {since}. Choose an earlier first day")
