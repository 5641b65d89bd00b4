"""Which payments each credit is."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date

from riderflow.amounts import in_cents
from riderflow.bank.lines import Line
from riderflow.bank.pairing import Cash, Evidence, Key, fitting
from riderflow.bank.receipts import Link, Receipt
from riderflow.bank.sameness import (
    AS_A_PART,
    BY_AMOUNT,
    BY_AMOUNT_LATER,
    BY_NAME,
    BY_NAME_LATER,
    BY_TEXT,
    NEAR_DAYS,
    TRACES,
    Same,
    same_payments,
)
from riderflow.bank.sums import sets_adding_up

MOST_NAMED = 10  # of the payments that a line could be
MOST_IN_A_DEPOSIT = 500
MOST_PARTS = 10  # among more credits, some could add up to a payment by chance
_AS_A_PART = (AS_A_PART, BY_TEXT._replace(days=NEAR_DAYS))
_TRANSFER = re.compile(r"\b(ach|ccd|ctx|ppd|eft|wire|fedwire)\b", re.IGNORECASE)
_DEPOSIT = re.compile(r"\b(deposit|lock ?box)\b", re.IGNORECASE)
_DRAW = re.compile(r"\b(draw(ing|down)?|letter of credit|l/?c|sblc|surety|guarant(ee|y|or))\b", re.IGNORECASE)


def match(
    lines: Sequence[Line], said: Mapping[str, Cash], receipts: Sequence[Receipt], draws: Sequence[Receipt]
) -> dict[str, Link]:
    """By the line's id. `said` is what each line says."""
    work = _Work(lines, said, receipts)
    work.link_those_booked_from_a_line()
    paired = work.pair(TRACES)
    work.set_aside_other_credits()
    work.link_draws(draws)
    for evidence in _AS_A_PART:
        work.add_up(evidence, work.free.values())
    # A transfer is taken for a check, or a deposit for a transfer, only when nothing else fits.
    paired |= work.pair([BY_NAME], _is_a_transfer, _is_no_check)
    paired |= work.pair([BY_NAME], _may_be_checks)
    paired |= work.pair([BY_AMOUNT], _is_a_deposit, _is_a_check)
    paired |= work.pair([BY_AMOUNT], _is_a_transfer, _is_no_check)
    paired |= work.pair([BY_AMOUNT], lambda line: _may_be_checks(line) and not _is_a_deposit(line))
    work.add_up(BY_NAME, work.free.values(), groups=_by_day)
    work.add_up(BY_AMOUNT, [each for each in work.free.values() if each.is_check], _may_be_checks)
    paired |= work.pair([BY_NAME], lambda line: line.id not in work.links)
    paired |= work.pair([BY_AMOUNT], lambda line: line.id not in work.links, lambda each: each.state != "uncleared")
    paired |= work.pair([BY_AMOUNT], lambda line: line.id not in work.links and _may_be_checks(line))
    work.link_as_matched_before()
    for evidence in (*_AS_A_PART, BY_NAME):
        work.link_those_that_came_in_parts(evidence)
    work.doubt_guesses(paired)
    work.doubt_transfers_like_a_check()
    work.name_other_amounts()
    return work.links


def _together(receipts: Sequence[Receipt]) -> Iterable[Sequence[Receipt]]:
    return [receipts]


def _by_day(receipts: Sequence[Receipt]) -> Iterable[Sequence[Receipt]]:
    """One transfer may be several of a REP's payments, but only of one day's."""
    days: dict[date, list[Receipt]] = defaultdict(list)
    for receipt in receipts:
        days[receipt.cash.day].append(receipt)
    return days.values()


def _is_a_transfer(line: Line) -> bool:
    return bool(_TRANSFER.search(line.text.replace("_", " ")))


def _may_be_checks(line: Line) -> bool:
    return not _is_a_transfer(line)


def _is_a_deposit(line: Line) -> bool:
    return _may_be_checks(line) and bool(_DEPOSIT.search(line.text.replace("_", " ")))


def _is_a_check(receipt: Receipt) -> bool:
    return receipt.is_check


def _is_no_check(receipt: Receipt) -> bool:
    return not receipt.is_check


class _Work:
    def __init__(self, lines: Sequence[Line], said: Mapping[str, Cash], receipts: Sequence[Receipt]) -> None:
        self.said, self.receipts = said, {receipt.key: receipt for receipt in receipts}
        self.lines = {line.id: line for line in lines}
        self.open, self.free = dict(self.lines), dict(self.receipts)
        self.links: dict[str, Link] = {}

    def _link(self, name: str, link: Link) -> None:
        self.links[name] = link
        del self.open[name]
        for receipt in link.receipts:
            del self.free[receipt.key]

    def _open_cash(self) -> list[Cash]:
        return [self.said[name] for name in self.open]

    def link_those_booked_from_a_line(self) -> None:
        claims = [receipt for receipt in self.free.values() if receipt.line]
        unreturned = [receipt for receipt in claims if receipt.state != "returned"]
        for receipt in (*unreturned, *reversed(claims)):
            if receipt.line in self.open:
                self._link(receipt.line, Link("trace", (receipt,)))

    def set_aside_other_credits(self) -> None:
        self.open = {name: line for name, line in self.open.items() if line.kind == "credit"}

    def link_draws(self, draws: Sequence[Receipt]) -> None:
        """Only if it says so, since a REP in default is likely to pay just what was drawn."""
        by_key = {draw.key: draw for draw in draws}
        lines = [self.said[name] for name, line in self.open.items() if draws and _DRAW.search(line.text)]
        found = same_payments(lines, [draw.cash for draw in draws], [BY_NAME_LATER, BY_AMOUNT_LATER])
        for (name,), same in found.items():
            self.links[name] = Link("amount", (by_key[same.payment.key],))
            del self.open[name]

    def pair(
        self,
        evidence: Sequence[Evidence],
        of_line: Callable[[Line], bool] = lambda line: True,
        of_receipt: Callable[[Receipt], bool] = lambda receipt: True,
    ) -> dict[Key, Same]:
        lines = [self.said[name] for name, line in self.open.items() if of_line(line)]
        found = same_payments(lines, [each.cash for each in self.free.values() if of_receipt(each)], evidence)
        for (name,), (cash, by) in found.items():
            self._link(name, Link("trace" if by in TRACES else "amount", (self.free[cash.key],)))
        return found

    def link_as_matched_before(self) -> None:
        """An earlier release saw the whole text, and looked further in time. It may also have taken another REP's."""
        for line in [line for line in self.open.values() if line.matched_before]:
            own = [self.free[key] for key in line.matched_before if key in self.free]
            if sum(each.cash.amount for each in own) == line.amount and not _is_ruled_out(self.said[line.id], own):
                self._link(line.id, Link("amount", tuple(own)))

    def add_up(
        self,
        evidence: Evidence,
        among: Iterable[Receipt],
        may_be: Callable[[Line], bool] = lambda line: True,
        groups: Callable[[Sequence[Receipt]], Iterable[Sequence[Receipt]]] = _together,
    ) -> None:
        """A credit is several payments if just one set adds up to it. Each that is settled may settle another."""
        if len(candidates := [receipt.cash for receipt in among]) < 2:
            return
        lines = [self.said[name] for name, line in self.open.items() if may_be(line)]
        doubts = fitting(lines, candidates, evidence, MOST_IN_A_DEPOSIT, any_amount=True)
        doubted: dict[str, Link] = {}
        while True:
            before, doubted = len(self.open), {}
            for line in [self.open[cash.key[0]] for cash in lines if cash.key in doubts and cash.key[0] in self.open]:
                own = [self.free[each.key] for each in doubts[line.id,] if each.key in self.free]
                own = [each for each in own if each.cash.amount < line.amount and not _came_after(each, line)]
                sets = _sets(line, groups(own))
                if len(sets) == 1:
                    self._link(line.id, Link("trace" if evidence in _AS_A_PART else "sum", sets[0]))
                elif sets:
                    named = {each.key: each for one in sets for each in one}
                    doubted[line.id] = Link("ambiguous", tuple(named.values())[:MOST_NAMED])
            if len(self.open) == before or not doubted:
                break
        self.links |= doubted

    def link_those_that_came_in_parts(self, evidence: Evidence) -> None:
        """A payment is several credits if just one set of those with its trace or its REP's name adds up to it."""
        lines = [cash for cash in self._open_cash() if cash.key[0] not in self.links]
        unreturned = [each.cash for each in self.free.values() if each.state == "counts" and not each.is_check]
        parts: dict[Key, list[Line]] = defaultdict(list)
        for (name,), own in fitting(lines, unreturned, evidence, MOST_NAMED, any_amount=True).items():
            for cash in (cash for cash in own if cash.amount > self.lines[name].amount):
                parts[cash.key].append(self.lines[name])
        for receipt, near in ((self.free[key], near) for key, near in sorted(parts.items())):
            if len(left := [line for line in near if line.id in self.open]) > MOST_PARTS:
                continue
            sets = sets_adding_up(tuple(in_cents(line.amount) for line in left), in_cents(receipt.cash.amount))
            if sets and not sets[1:]:
                del self.free[receipt.key]
                for at in sets[0]:
                    self.links[left[at].id] = Link("sum", (receipt,))
                    del self.open[left[at].id]

    def doubt_transfers_like_a_check(self) -> None:
        """Its amount alone does not show that a transfer cleared a check, nor that it is other money."""
        checks = [each.cash for each in self.free.values() if each.state == "uncleared"]
        for (name,), own in fitting(self._open_cash(), checks, BY_AMOUNT, MOST_NAMED).items():
            self.links.setdefault(name, Link("doubted", tuple(self.receipts[cash.key] for cash in own)))

    def doubt_guesses(self, paired: Mapping[Key, Same]) -> None:
        """A credit that names nobody is no match if a payment that is left over would do as well."""
        unreturned = [receipt for receipt in self.free.values() if receipt.state != "returned"]
        guesses: dict[tuple[Evidence, bool | None], list[Cash]] = defaultdict(list)
        for (name,), (cash, evidence) in paired.items():
            line, receipt = self.lines[name], self.receipts[cash.key]
            if not self.said[name].reps and receipt.state != "returned":
                agrees = _is_a_deposit(line) if receipt.is_check else _is_a_transfer(line)
                guesses[evidence, receipt.is_check if agrees else None].append(self.said[name])
        for (evidence, are_checks), lines in guesses.items():
            left_over = [each.cash for each in unreturned if are_checks in (None, each.is_check)]
            for key, others in fitting(lines, left_over, evidence, MOST_NAMED).items():
                chosen = paired[key].payment
                if rivals := [cash for cash in others if evidence not in TRACES or cash.reps != chosen.reps]:
                    self.links[key[0]] = Link("ambiguous", tuple(self.receipts[c.key] for c in (chosen, *rivals)))

    def name_other_amounts(self) -> None:
        unreturned = [receipt.cash for receipt in self.free.values() if receipt.state != "returned"]
        for evidence in _AS_A_PART:
            for (name,), own in fitting(self._open_cash(), unreturned, evidence, MOST_NAMED, any_amount=True).items():
                self.links.setdefault(name, Link("amount_differs", tuple(self.receipts[cash.key] for cash in own)))


def _is_ruled_out(line: Cash, receipts: Sequence[Receipt]) -> bool:
    traces = {trace for receipt in receipts for trace in receipt.cash.traces}
    another_rep = bool(line.reps) and any(receipt.key[1] not in line.reps for receipt in receipts)
    return another_rep or bool(line.traces and traces and traces.isdisjoint(line.traces))


def _came_after(receipt: Receipt, line: Line) -> bool:
    return receipt.is_check and bool(receipt.payment and receipt.payment.received_on > line.day)


def _sets(line: Line, groups: Iterable[Sequence[Receipt]]) -> list[tuple[Receipt, ...]]:
    found: list[tuple[Receipt, ...]] = []
    for own in (own for own in groups if len(own) > 1):
        sets = sets_adding_up(tuple(in_cents(each.cash.amount) for each in own), in_cents(line.amount))
        if sets is None and _is_a_deposit(line):  # any of them may be in it
            return [(each,) for each in own]
        found += [tuple(own[at] for at in sorted(places)) for places in sets or ()]
    return found
