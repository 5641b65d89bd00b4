"""Which payment each line of a statement is. It never guesses between two."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.bank.lines import Line, masked

NEAR_DAYS = 7  # an advice may come five business days from its money
RETURN_DAYS = 60
SURE_TRACE = 5  # a trace of fewer characters could be in a text by chance, so its amount must agree too
GLUED_TRACE = 8  # one of this many is found even with a word run into it
_WORDS_IN_A_TRACE = 6


class Receipt(NamedTuple):
    """Money that the books say has come."""

    id: str
    utility: str
    rep: str
    day: date
    amount: Decimal
    trace: str | None
    state: str  # counts, uncleared, returned, or other: a deposit or a lock box's, which may go to another bank


class Match(NamedTuple):
    how: str  # trace or amount; or, where it is no match, ambiguous or amount_differs
    receipts: tuple[Receipt, ...]

    @property
    def holds(self) -> bool:
        return self.how in ("trace", "amount")


def _words(text: str) -> list[str]:
    return re.findall(r"[A-Z0-9]+", text.upper())


def _key(text: str) -> str:
    return "".join(_words(text)).lstrip("0")


class _Traces:
    def __init__(self, receipts: Iterable[Receipt]) -> None:
        self.by_key: dict[str, list[Receipt]] = defaultdict(list)
        self.by_mask: dict[str, list[Receipt]] = defaultdict(list)
        for receipt in receipts:
            if receipt.trace and _key(receipt.trace):
                self.by_key[_key(receipt.trace)].append(receipt)
                self.by_mask[_key(masked(receipt.trace))].append(receipt)
        self.lengths = {len(key) for key in self.by_key if len(key) >= GLUED_TRACE}

    def found_in(self, line: Line) -> list[Receipt]:
        words = _words(line.text)
        keys = {
            "".join(words[at : at + n]).lstrip("0") for at in range(len(words)) for n in range(1, _WORDS_IN_A_TRACE + 1)
        }
        for word in (word for word in words if not word.isdigit()):
            edges = [at for at in range(1, len(word)) if word[at - 1].isdigit() != word[at].isdigit()]
            keys |= {part for at in edges for part in (word[:at], word[at:].lstrip("0")) if len(part) in self.lengths}
        found = [
            r
            for key in keys & self.by_key.keys()
            for r in self.by_key[key]
            if len(key) >= SURE_TRACE or r.amount == line.amount
        ]
        if "…" in line.text:  # a stored line has only the end of each number
            found += [r for key in keys & self.by_mask.keys() for r in self.by_mask[key] if r.amount == line.amount]
        return sorted(set(found), key=lambda receipt: (receipt.day, receipt.id))


def _is_near(line: Line, receipt: Receipt) -> bool:
    days = (line.day - receipt.day).days
    if line.kind == "return":
        return -NEAR_DAYS <= days <= RETURN_DAYS
    return -NEAR_DAYS <= days <= (RETURN_DAYS if receipt.state == "uncleared" else NEAR_DAYS)


def _by_trace(line: Line, named: Sequence[Receipt]) -> Match:
    equal = [receipt for receipt in named if receipt.amount == line.amount]
    equal = [receipt for receipt in equal if _is_near(line, receipt)] or equal
    if len({receipt[1:] for receipt in equal}) == 1:  # of a payment and its likely repeats, the first
        return Match("trace", (equal[0],))
    if equal:
        return Match("ambiguous", tuple(equal))
    return Match("trace" if sum(r.amount for r in named) == line.amount else "amount_differs", tuple(named))


def match(lines: Sequence[Line], receipts: Sequence[Receipt]) -> dict[str, Match]:
    """By the line's id. The lines are all credits, or all returns."""
    traces, found, taken = _Traces(receipts), dict[str, Match](), set[Receipt]()
    for line in lines:
        if named := [receipt for receipt in traces.found_in(line) if receipt not in taken]:
            found[line.id] = _by_trace(line, named)
            taken.update(found[line.id].receipts if found[line.id].holds else ())
    taken.update(receipt for each in found.values() for receipt in each.receipts)
    by_amount: dict[Decimal, list[Receipt]] = defaultdict(list)
    for receipt in (receipt for receipt in receipts if receipt not in taken):
        by_amount[receipt.amount].append(receipt)
    fitting = {
        line.id: [r for r in by_amount[line.amount] if _is_near(line, r)] for line in lines if line.id not in found
    }
    wanted = Counter(receipt for own in fitting.values() for receipt in own)
    for name, own in fitting.items():
        if own:
            found[name] = Match("amount" if len(own) == 1 == wanted[own[0]] else "ambiguous", tuple(own))
    return found
