"""Every kept line of the bank beside every cash event: what matches, and what is left on each side.

The order in which they came does not matter, but for which of two like payments is called the repeat.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date, timedelta
from typing import Literal, NamedTuple

from riderflow.bank import credits, debits, doubts, repeats
from riderflow.bank.lines import MONEY_IN, Line, Span
from riderflow.bank.pairing import Cash, Key
from riderflow.bank.payers import Payers
from riderflow.bank.receipts import Books, Link, Receipt, books_of
from riderflow.bank.repeats import Repeat
from riderflow.bank.sameness import NEAR_DAYS
from riderflow.events.billing import ServiceCharge
from riderflow.events.facts import Fact

TRANSIT_DAYS = 5  # a holiday weekend, and a day on either side
Name = Literal["no_payment", "no_credit", "return", "cleared", "ambiguous", "amount_differs", "other_credit"]


class Records(NamedTuple):
    lines: Sequence[Line]
    covered: Collection[Span]  # the days of which final statements have given every credit
    facts: Mapping[int, Fact]  # by their place in the journal
    fees: Sequence[ServiceCharge]  # those that stand, in the order that they came
    payers: Payers
    joining: Collection[str]  # the utilities whose rules count money and its advice as one


class Match(NamedTuple):
    line: Line
    link: Link


class Finding(NamedTuple):
    name: Name
    line: Line | None
    receipts: tuple[Receipt, ...] = ()
    is_proved: bool = False  # the bank shows what should be booked

    @property
    def day(self) -> date:
        return self.line.day if self.line else self.receipts[0].cash.day

    @property
    def is_unclaimed(self) -> bool:
        return self.name in ("no_payment", "ambiguous", "amount_differs")

    @property
    def stays_open(self) -> bool:
        """The bank's own credits are named once, with their statement. A refund that came back is still owed."""
        return self.name != "other_credit" or bool(self.receipts)


class Result(NamedTuple):
    matches: list[Match]
    findings: list[Finding]
    in_transit: list[Receipt]
    repeats: list[Repeat]
    books: Books
    said: Mapping[str, Cash]  # by each line


def match(records: Records) -> Result:
    books = books_of(records.facts, records.joining)
    lines = sorted((line for line in records.lines if not line.withdrawn), key=lambda line: (line.day, line.id))
    said = {line.id: records.payers.cash_of(line) for line in lines}
    links = _links(lines, said, books)
    came = [links[line.id] for line in lines if line.kind in MONEY_IN and line.id in links]
    credited = {receipt.key for link in came if link.holds for receipt in link.receipts}
    waiting = [each for each in books.receipts if each.state in ("counts", "uncleared") and each.key not in credited]
    named = {receipt.key for link in came if link.how == "amount_differs" for receipt in link.receipts}
    withdrawn = {line.id for line in records.lines if line.withdrawn}
    late, in_transit = _late([each for each in waiting if each.key not in named], records.covered, withdrawn)
    unclaimed, others = (
        [said[line.id] for line in lines if line.kind == kind and line.id not in links] for kind in MONEY_IN
    )
    drawn = {receipt.key for link in came for receipt in link.receipts}
    missed = [each for each in (*late, *in_transit) if not each.line]
    may_be = doubts.of_credits(unclaimed, waiting, missed, [each for each in books.draws if each.key not in drawn])
    may_be |= debits.refunds_that_came_back(others, books.refunds)
    findings = [
        finding
        for line in lines
        if not line.dismissed_by
        for finding in _findings(line, links.get(line.id), may_be.get((line.id,), ()))
    ]
    findings += [Finding("no_credit", None, (receipt,)) for receipt in late]
    matches = [Match(line, link) for line in lines if (link := links.get(line.id)) and _is_a_match(line, link)]
    return Result(matches, findings, in_transit, _repeats(books, records.fees, credited, late), books, said)


def _links(lines: Sequence[Line], said: Mapping[str, Cash], books: Books) -> dict[str, Link]:
    """A returned payment keeps its credit only if the bank shows the debit too. Otherwise the money is still there."""
    money_in = [line for line in lines if line.kind in MONEY_IN]
    came = credits.match(money_in, said, books.receipts, books.draws)
    went = debits.match(lines, said, came, books.receipts, books.refunds)
    debited = {receipt.key for link in went.values() if link.holds for receipt in link.receipts}
    alone = [link.receipts[0] for link in came.values() if link.holds and len(link.receipts) == 1]
    if any(each.state == "returned" and each.key not in debited for each in alone):
        # One check of a deposit stays in it, or the others would lose their credit too.
        debited |= {each.key for link in came.values() if link.holds and link.receipts[1:] for each in link.receipts}
        matchable = [each for each in books.receipts if each.state != "returned" or each.key in debited]
        came = credits.match(money_in, said, matchable, books.draws)
        went = debits.match(lines, said, came, matchable, books.refunds)
    return came | went


def _is_a_match(line: Line, link: Link) -> bool:
    takes_a_payment = line.kind not in MONEY_IN and any(each.state in ("counts", "uncleared") for each in link.receipts)
    return link.holds and (line.proves_a_return or not takes_a_payment)


def _findings(line: Line, link: Link | None, may_be: Sequence[Receipt]) -> Iterator[Finding]:
    if line.kind in ("return", "adjustment"):
        if link is None or not link.holds:
            yield Finding("return", line, link.receipts if link else ())
            return
        for receipt in (each for each in link.receipts if each.state in ("counts", "uncleared")):
            yield Finding("return", line, (receipt,), line.proves_a_return)
    elif link is None:
        if line.kind != "debit":
            is_a_credit = line.kind == "credit"
            yield Finding(
                "no_payment" if is_a_credit else "other_credit", line, tuple(may_be), is_a_credit and not may_be
            )
    elif link.how == "doubted":
        yield Finding("no_payment", line, link.receipts)
    elif link.how == "ambiguous" or link.how == "amount_differs":
        yield Finding(link.how, line, link.receipts)
    else:
        yield from (Finding("cleared", line, (each,), True) for each in link.receipts if each.state == "uncleared")


def joined_spans(spans: Collection[Span], gap: timedelta) -> list[Span]:
    """In order, with those that are at most `gap` apart made one."""
    found: list[Span] = []
    for first, last in sorted(spans):
        if found and first - found[-1][1] <= gap:
            found[-1] = found[-1][0], max(found[-1][1], last)
        else:
            found.append((first, last))
    return found


def is_within(day: date, spans: Sequence[Span]) -> bool:
    """Of spans that are in order and apart."""
    at = bisect_right(spans, (day, date.max))
    return at > 0 and day <= spans[at - 1][1]


def _late(
    waiting: Sequence[Receipt], covered: Collection[Span], withdrawn: Collection[str]
) -> tuple[list[Receipt], list[Receipt]]:
    """Those that the bank should have shown by now, and those in transit. Of days with no statement nothing is said."""
    spans, late, in_transit = joined_spans(covered, timedelta(NEAR_DAYS)), list[Receipt](), list[Receipt]()
    for receipt in waiting:
        if receipt.line in withdrawn:
            late.append(receipt)
        elif is_within(receipt.cash.day, spans):
            (late if (spans[-1][1] - receipt.cash.day).days >= TRANSIT_DAYS else in_transit).append(receipt)
    return late, in_transit


def _repeats(
    books: Books, fees: Sequence[ServiceCharge], credited: Collection[Key], late: Sequence[Receipt]
) -> list[Repeat]:
    payments = [each.payment for each in books.receipts if each.payment and each.state != "returned"]
    advised = {each.key for each in books.receipts if each.has_its_advice}
    found = [*repeats.of_payments(payments, advised, credited), *repeats.of_fees(fees)]
    listed = {each.key for each in found}
    found += {each.key: each for each in doubts.of_advices(late, books.receipts) if each.key not in listed}.values()
    return sorted((each for each in found if each.key not in books.accepted), key=lambda each: (each.day, each.key))
