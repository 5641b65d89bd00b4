"""Which debits are our refunds, and which take a payment back. Only a trace or a REP's name points to a payment."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import NamedTuple

from riderflow.bank.credits import MOST_NAMED
from riderflow.bank.lines import MONEY_IN, Line
from riderflow.bank.pairing import Cash, Evidence, Key, fitting
from riderflow.bank.receipts import Link, Receipt
from riderflow.bank.sameness import (
    BY_AMOUNT,
    BY_AMOUNT_LATER,
    BY_NAME,
    BY_NAME_LATER,
    BY_TRACE,
    CHECK_DAYS,
    NEAR_DAYS,
    TRACES,
    same_payments,
)

_MONEY_OUT = ("debit", "adjustment", "return")
_NEAR = timedelta(NEAR_DAYS)


class _Money(NamedTuple):
    """Money that came, and so could be taken back: payments, or a credit that none claims."""

    cash: Cash
    receipts: tuple[Receipt, ...]

    @property
    def is_returned(self) -> bool:
        return bool(self.receipts) and all(receipt.state == "returned" for receipt in self.receipts)


def match(
    lines: Sequence[Line],
    said: Mapping[str, Cash],
    credits: Mapping[str, Link],
    receipts: Sequence[Receipt],
    refunds: Sequence[Receipt],
) -> dict[str, Link]:
    """By the line's id. An unclaimed credit that was taken back is among them, with the debit that took it."""
    links, refunds = _ours(lines, said, refunds)
    if not (taking := [line for line in lines if line.kind in ("return", "adjustment")]):
        return links

    def still_open() -> list[Cash]:
        return [said[line.id] for line in taking if line.id not in links]

    amounts = {line.amount for line in taking}
    came = {each.cash.key: each for each in _money(lines, said, credits, receipts) if each.cash.amount in amounts}
    returned = [each.cash for each in came.values() if each.is_returned]
    unclaimed = [each.cash for each in came.values() if not each.receipts]
    unreturned = [each.cash for each in came.values() if each.receipts and not each.is_returned]
    credited = {each.key for link in credits.values() if link.holds for each in link.receipts}
    dismissed = {line.id for line in taking if line.dismissed_by}
    taken: set[Key] = set()
    for among, evidence in (
        (returned, TRACES),
        (unclaimed, TRACES),
        ([cash for cash in unreturned if cash.key in credited], TRACES),  # before its repeat, which never came
        (unreturned, TRACES),
        (returned, [BY_NAME_LATER]),
        (unclaimed + unreturned, [BY_NAME_LATER]),
        (returned, [BY_AMOUNT_LATER]),
    ):
        free = [cash for cash in among if cash.key not in taken]
        if evidence is not TRACES:  # only its number shows that a check of last month is meant
            free = [cash._replace(lag=0) for cash in free]
        for name, own in _pointed_to(still_open(), free, evidence, is_sure=among is returned).items():
            named = tuple(receipt for cash in own for receipt in came[cash.key].receipts)
            if own[1:]:
                links[name] = Link("ambiguous", named)
                unbooked = [cash for cash in own if not came[cash.key].receipts and cash.key[0] not in links]
                if unbooked and name not in dismissed:  # whichever went back, booking them all would be one too many
                    links[max(unbooked, key=lambda cash: (cash.day, cash.key)).key[0]] = Link("doubted", named)
                continue
            taken.add(own[0].key)
            if named:
                links[name] = Link("trace" if evidence is TRACES else "amount", named)
            else:
                links[name] = links[own[0].key[0]] = Link("returned")
    links |= _refunds(still_open(), refunds, [BY_AMOUNT])
    return links | _hints(still_open(), [each for each in receipts if each.payment and each.state != "returned"])


def refunds_that_came_back(credits: Sequence[Cash], refunds: Sequence[Receipt]) -> dict[Key, list[Receipt]]:
    """`credits` are those that are no payment."""
    by_key, sent = {each.key: each for each in refunds}, [e.cash._replace(earliest=e.cash.day) for e in refunds]
    found = same_payments(credits, sent, [BY_NAME, BY_AMOUNT])
    return {key: [by_key[same.payment.key]] for key, same in found.items()}


def _ours(
    lines: Sequence[Line], said: Mapping[str, Cash], refunds: Sequence[Receipt]
) -> tuple[dict[str, Link], list[Receipt]]:
    """The debits that are our refunds, and the refunds that are left. Only a plain debit may be a late check."""

    def left(links: Mapping[str, Link]) -> list[Receipt]:
        paid = {link.receipts[0].key for link in links.values()}
        return [each for each in refunds if each.key not in paid]

    def prompt(own: Sequence[Receipt]) -> list[Receipt]:
        return [each._replace(cash=each.cash._replace(lag=0)) for each in own]

    plain, adjustments, returns = ([said[line.id] for line in lines if line.kind == kind] for kind in _MONEY_OUT)
    links = _refunds(plain, refunds, [BY_NAME])
    links |= _refunds(adjustments, prompt(left(links)), [BY_NAME])
    unnamed = _refunds(plain, left(links), [BY_AMOUNT])
    contested = {link.receipts[0].key for link in unnamed.values()}
    for name, link in _refunds(returns, prompt(left(links)), [BY_NAME]).items():
        if link.receipts[0].key in contested:  # either debit could be the refund
            unnamed[name] = Link("ambiguous")
        else:
            links[name] = link
    return links | unnamed, prompt([each for each in left(links) if each.key not in contested])


def _refunds(lines: Sequence[Cash], refunds: Sequence[Receipt], evidence: Sequence[Evidence]) -> dict[str, Link]:
    by_key = {refund.key: refund for refund in refunds}
    found = same_payments(lines, [refund.cash for refund in refunds], evidence)
    return {key[0]: Link("refund", (by_key[same.payment.key],)) for key, same in found.items()}


def _pointed_to(
    lines: Sequence[Cash], money: Sequence[Cash], evidence: Sequence[Evidence], is_sure: bool
) -> dict[str, list[Cash]]:
    """For each line the money that it takes back, followed by any other that it could be as well."""
    found = same_payments(lines, money, evidence)
    taken = {same.payment.key for same in found.values()}
    left_over, pointed = [cash for cash in money if cash.key not in taken], {}
    for each in evidence:
        own = [line for line in lines if line.key in found and found[line.key].evidence == each]
        others = {} if is_sure else fitting(own, left_over, each, MOST_NAMED)
        for line in own:
            chosen = found[line.key].payment
            rivals = [c for c in others.get(line.key, ()) if each not in TRACES or c.key[:-1] != chosen.key[:-1]]
            pointed[line.key[0]] = [chosen, *rivals]
    return pointed


def _hints(lines: Sequence[Cash], payments: Sequence[Receipt]) -> dict[str, Link]:
    """The payments that a person should look at first."""
    by_key = {each.key: each for each in payments}
    earlier = [each.cash._replace(lag=CHECK_DAYS) for each in payments] if lines else []
    found = fitting(lines, earlier, BY_AMOUNT, MOST_NAMED) | fitting(lines, earlier, BY_NAME, MOST_NAMED)
    found |= fitting(lines, earlier, BY_TRACE, MOST_NAMED, any_amount=True)
    return {key[0]: Link("ambiguous", tuple(by_key[cash.key] for cash in own)) for key, own in found.items()}


def _money(
    lines: Sequence[Line], said: Mapping[str, Cash], credits: Mapping[str, Link], receipts: Sequence[Receipt]
) -> Iterator[_Money]:
    credit_of: dict[Key, Cash] = {}
    for line in (line for line in lines if line.kind in MONEY_IN):
        cash, link = said[line.id], credits.get(line.id)
        if link is None:
            yield _Money(cash._replace(earliest=cash.day, text="\n".join(line.traces)), ())
        elif link.holds:
            is_alone = len(link.receipts) == 1
            credit_of |= {each.key: cash if is_alone else cash._replace(traces=()) for each in link.receipts}
            if not is_alone and all(each.payment for each in link.receipts):
                reps = frozenset(each.key[1] for each in link.receipts)
                text = "\n".join(each.cash.text for each in link.receipts)
                yield _Money(cash._replace(reps=reps, text=text, earliest=cash.day), link.receipts)
    booked: dict[tuple[object, ...], list[Receipt]] = defaultdict(list)
    for receipt in (each for each in receipts if each.line and each.key in credit_of):
        booked[receipt.key[:2], receipt.cash.amount].append(receipt)
    for receipt in (each for each in receipts if each.payment):
        credit = credit_of.get(receipt.key)
        if credit or not _is_booked_again(receipt, booked[receipt.key[:2], receipt.cash.amount]):
            yield _Money(_as_it_came(receipt, credit), (receipt,))


def _is_booked_again(receipt: Receipt, from_the_bank: Sequence[Receipt]) -> bool:
    """It was returned before the bank showed so, and its credit has since been booked as another payment."""
    return receipt.state == "returned" and any(
        each.line == receipt.line or (each.payment and receipt.key[-1] in each.payment.distinct_from)
        for each in from_the_bank
        if each.cash.day <= (receipt.returned_on or each.cash.day)
    )


def _as_it_came(receipt: Receipt, credit: Cash | None) -> Cash:
    """A return follows the credit, and may cite a trace that only the credit had."""
    cash = receipt.cash._replace(earliest=receipt.cash.day - _NEAR, lag=CHECK_DAYS if receipt.is_check else 0)
    if credit:
        traces = tuple(dict.fromkeys([*cash.traces, *credit.traces]))
        cash = cash._replace(day=credit.day, earliest=credit.day, traces=traces)
    if receipt.returned_on:
        cash = cash._replace(day=receipt.returned_on, latest=receipt.returned_on + _NEAR)
    return cash
