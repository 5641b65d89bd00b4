"""A statement's lines, with no account number beyond its last four digits."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from hashlib import sha256
from typing import Literal, NamedTuple

from riderflow.errors import Refused, printable

MOST_LINES, MOST_TEXT = 200_000, 4000
Kind = Literal["credit", "return"]
RETURN_WORDS = re.compile(r"\b(return(ed)?|rtn|rtd|nsf|revers(al|ed)|charge ?back)\b", re.IGNORECASE)
FEE_WORDS = re.compile(r"\b(fee|chrg|service charge)\b", re.IGNORECASE)
LABELED_TRACE = re.compile(
    r"(?:\bTRACE(?: ?(?:#|NO\.?|NUMBER))?[:# ]+|\bTRN\*\d\*)([A-Z0-9][A-Z0-9-]{0,49})", re.IGNORECASE
)
_NUMBER = re.compile(
    rf"{LABELED_TRACE.pattern}|\b\d{{4}}-\d\d-\d\d\b(?!-)|(?P<number>\d{{4}}(?: \d{{4}})+\b|\d(?:-?\d){{4,}})",
    re.IGNORECASE,
)


def masked(text: str) -> str:
    """Any number of five digits or more may be an account's, unless it is a date or is labeled as a trace."""
    return _NUMBER.sub(lambda found: f"…{last_four(found[0])}" if found["number"] else found[0], text)


def last_four(account: str) -> str:
    return re.sub(r"\D", "", account)[-4:]


class Line(NamedTuple):
    id: str
    kind: Kind
    day: date
    amount: Decimal
    bank_account: str
    text: str  # as the bank wrote it until it is stored or shown, and masked from then


@dataclass
class Statement:
    lines: list[Line] = field(default_factory=list)
    days: set[date] = field(default_factory=set)
    other_debits: int = 0
    is_test: bool = False
    currencies: set[str] = field(default_factory=set)  # other than dollars
    problems: list[str] = field(default_factory=list)  # control totals that do not add up
    _seen: Counter[str] = field(default_factory=Counter)

    @property
    def doubt(self) -> str | None:
        """Why nothing is kept or proposed from it."""
        if self.is_test:
            return "it is a test file"
        if self.currencies:
            return f"it has amounts in {', '.join(sorted(self.currencies))}"
        return "its control totals do not add up" if self.problems else None

    def add(self, kind: Kind, day: date, amount: Decimal, account: str, text: str) -> None:
        """A line's id follows from what it says, so a statement that is read twice counts once."""
        if len(self.lines) == MOST_LINES:
            raise Refused(f"it has over {MOST_LINES:,} credits and returns, the limit. Split it by date")
        text = printable(" ".join(text.split()))[:MOST_TEXT]
        said = f"{kind} {day} {amount:.2f} {last_four(account)} {masked(text)}"
        self._seen[said] += 1
        name = sha256(f"{said} {self._seen[said]}".encode()).hexdigest()[:16]
        self.lines.append(Line(f"bank-{name}", kind, day, amount, last_four(account), text))
