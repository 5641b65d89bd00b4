"""A statement's lines, with no account number beyond its last four digits."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from hashlib import sha256
from typing import Literal, NamedTuple

from riderflow.amounts import counted
from riderflow.errors import Refused, printable

MOST_LINES, MOST_TEXT = 200_000, 4000
# A credit may be a payment, and an other_credit is the bank's own, such as interest. A return takes back money that
# came. An adjustment may do so, but does not prove it. A debit is any other money out.
Kind = Literal["credit", "other_credit", "return", "adjustment", "debit"]
MONEY_IN = ("credit", "other_credit")
Span = tuple[date, date]  # its first and last day
AccountDay = tuple[str, date]
IN_TWICE = "in the file twice"

_RETURN = re.compile(  # the last are ACH's reasons for a return
    r"\b(return(ed)?|rtn|rtd|nsf|revers(al|ed)|charge ?back|dishonored|insufficient funds|ach ret"
    r"|R0[1-9]|R[12][0-9])\b",
    re.IGNORECASE,
)
_FEE = re.compile(r"\b(fees?|chrg|service charge)\b", re.IGNORECASE)
_NO_PROOF = re.compile(
    r"\b(refund|over ?payment|wire out|outgoing|posting error|correction|adjustment)\b", re.IGNORECASE
)
_CORRECTION = re.compile(r"\b(posting error|correction|adjustment)\b", re.IGNORECASE)
_THE_BANKS_OWN = re.compile(
    r"^(credit |int )?interest\b|\binterest (paid|credit|earned|income)\b|\b(sweep|zba)\b"
    r"|\btransfer from (chk|checking|sav|savings|mma)\b",
    re.IGNORECASE,
)
_SENT_AGAIN = re.compile(r"\b(re-?(present|deposit|submit|sen[dt])|replac|retry)", re.IGNORECASE)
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


def tidy(text: str) -> str:
    return printable(" ".join(text.split()))[:MOST_TEXT]


def kind_by_text(is_credit: bool, text: str) -> Kind:
    words = text.replace("_", " ").strip()
    if is_credit:
        came_back = _RETURN.search(words) and not _SENT_AGAIN.search(words)
        return "other_credit" if came_back or _THE_BANKS_OWN.search(words) else "credit"
    if _FEE.search(words) or not (_RETURN.search(words) or _CORRECTION.search(words)):
        return "debit"
    return "adjustment" if _NO_PROOF.search(words) else "return"


class Line(NamedTuple):
    id: str
    kind: Kind
    day: date
    amount: Decimal
    bank_account: str
    text: str  # as the bank wrote it until it is kept, and masked from then. Each further format adds a line to it
    by_duns: tuple[str, ...] = ()  # the REPs whose DUNS numbers were masked in it
    matched_before: tuple[tuple[str, ...], ...] = ()  # each payment's utility, REP and id, by an earlier release
    dismissed_by: str | None = None
    withdrawn: bool = False  # by the bank's correction of its day
    is_old: bool = False  # kept by an earlier release, which took some debits, balances and pending rows for credits

    @property
    def traces(self) -> list[str]:
        """The remittance's own number first, and then the bank's."""
        found = sorted(LABELED_TRACE.finditer(self.text), key=lambda each: not each[0].upper().startswith("TRN"))
        return list(dict.fromkeys(each[1] for each in found if any(map(str.isdigit, each[1]))))

    @property
    def proves_a_return(self) -> bool:
        return self.kind == "return" and not _NO_PROOF.search(self.text)


@dataclass
class Statement:
    lines: list[Line] = field(default_factory=list)
    days: set[date] = field(default_factory=set)
    covered: set[Span] = field(default_factory=set)  # the days of which it has every credit
    corrected: set[AccountDay] = field(default_factory=set)  # for which it replaces all that came before
    written_at: str = ""  # by the bank, in a form that sorts, if the file says
    is_test: bool = False
    problems: list[str] = field(default_factory=list)  # totals and balances that do not add up
    notes: list[str] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)  # how many rows, by why
    set_aside: dict[str, list[Line]] = field(default_factory=dict)  # lines that prove nothing, by why
    no_credits: set[tuple[date, str]] = field(default_factory=set)  # the days and texts of rows that are left out
    _seen: Counter[str] = field(default_factory=Counter)
    _counts: Counter[bool] = field(default_factory=Counter)

    @property
    def doubt(self) -> str | None:
        """Why nothing is kept or proposed from it."""
        if self.is_test:
            return "it is a test file"
        if self.set_aside and not (self.lines or self.covered or self.corrected):
            return f"it is {' and '.join(self.set_aside)}"
        return "its totals or balances do not add up" if self.problems else None

    @property
    def listed(self) -> list[Line]:
        aside = [line for own in self.set_aside.values() for line in own] if self.doubt else []
        return [*self.lines, *aside]

    @property
    def remarks(self) -> list[str]:
        counts = self.left_out + Counter({why: len(own) for why, own in self.set_aside.items() if not self.doubt})
        said = [*self.problems, *self.notes]
        said += [f"{counted(count, 'row')} left out as {why}" for why, count in counts.items()]
        return [*said, f"nothing is kept or proposed from this statement, since {self.doubt}"] if self.doubt else said

    def line(self, kind: Kind, day: date, amount: Decimal, account: str, text: str, named_by: str = "") -> Line:
        """Its id follows from what it says, or from `named_by`, so a statement that is read twice counts once."""
        self._counts[kind == "debit"] += 1
        if max(self._counts.values()) > MOST_LINES:
            what = "other debits" if kind == "debit" else "credits and returns"
            raise Refused(f"it has over {MOST_LINES:,} {what}, the limit. Split it by date")
        text, named_by = tidy(text), tidy(named_by or text)
        side = "credit" if kind in MONEY_IN else "return"
        said = f"{side} {day} {amount:.2f} {last_four(account)} {masked(named_by)}"
        self._seen[said] += 1
        name = sha256(f"{said} {self._seen[said]}".encode()).hexdigest()[:16]
        return Line(f"bank-{name}", kind, day, amount, last_four(account), text)
