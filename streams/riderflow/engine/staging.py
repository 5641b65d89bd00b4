"""A decision as columns and sums. None of it depends on a position, so none of it needs the writers' lock."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

from riderflow.deciding.decision import Accepted, Decision, Known, Replayed
from riderflow.deciding.records import Read
from riderflow.rating.chain import Link, Lowered, is_rebill_of, reductions
from riderflow.rating.charge import Charge, Plan, Priced, ReadKey
from riderflow.store import outbox, premises, reads, unsettled

Columns = dict[str, Sequence[Any]]


class Subtotal(NamedTuple):
    """The charges that one account is billed on one day, for one kind of read."""

    utility: str
    rep: str
    day: date
    period_end: date
    rate_class: str
    plan: Plan
    numbers: list[int]  # their places among the decision's charges
    cents: list[int]  # for each of the plan's prices
    forgone: int


class Tables(NamedTuple):
    """What a decision adds to each table or changes in it, with the columns that need no position."""

    links: list[Link]  # its charges, in order
    reads_charged: list[ReadKey]  # for each of those
    charges: Columns
    new: list[Read]
    new_columns: Columns
    changed: list[Read]
    changed_columns: Columns
    premises: dict[str, dict[str, str]]  # by utility and name: its value, as it is stored


class Staged(NamedTuple):
    payers: list[tuple[str, str]]  # for each of the decision's charges: its utility and its REP
    subtotals: list[Subtotal]
    reductions: dict[str, Counter[Lowered]]  # by utility
    unsettled: tuple[Counter[unsettled.Key], Counter[unsettled.Key]]  # reads, and cents
    tables: Tables | None  # None for a preview's last decisions, whose rows nothing will read


def stage(decision: Decision, known: Known, with_rows: bool = True) -> Staged:
    billing = [step for step in decision.steps if isinstance(step, (Accepted, Replayed))]
    links = [link for step in billing for link in step.charges]
    payers = [(step.utility, link.rep) for step in billing for link in step.charges]
    charges, groups = [link.charge for link in links], defaultdict[Any, list[int]](list)
    for number, (payer, charge) in enumerate(zip(payers, charges, strict=True)):
        groups[payer, charge.billed_on, charge.usage.period_end, charge.usage.rate_class, charge.priced.plan].append(
            number
        )
    priced = [charge.priced for charge in charges]
    subtotals = [
        Subtotal(utility, rep, day, period_end, rate_class, plan, at, *_sums([priced[n] for n in at]))
        for ((utility, rep), day, period_end, rate_class, plan), at in groups.items()
    ]
    tables = _tables(decision, links, charges) if with_rows else None
    return Staged(payers, subtotals, _reductions(decision, known), _unsettled(decision), tables)


def _sums(charges: Sequence[Priced]) -> tuple[list[int], int]:
    by_line = zip(*[priced.cents for priced in charges], strict=True)
    return list(map(sum, by_line)), sum([sum(priced.forgone) for priced in charges if priced.forgone])


def _tables(decision: Decision, links: list[Link], charges: Sequence[Charge]) -> Tables:
    new = [change.after for change in decision.reads if change.before is None]
    changed = [change.after for change in decision.reads if change.before is not None]
    return Tables(
        links,
        [charge.usage.key for charge in charges],
        outbox.charge_columns(charges),
        new,
        reads.usage_columns(new) | reads.state_columns(new),
        changed,
        reads.state_columns(changed),
        {utility: premises.encoded(values) for utility, values in decision.premises.items()},
    )


def _reductions(decision: Decision, known: Known) -> dict[str, Counter[Lowered]]:
    """What its charges change in the reductions of earlier invoices."""
    found = defaultdict[str, Counter[Lowered]](Counter)
    for change in decision.reads:
        if len(chain := change.after.chain) > 1:
            utility = known.utilities[change.after.event.utility].utility
            if utility.book.credits_follow_invoices:
                count_reductions(found[utility.name], chain, len(change.new_charges), utility.nets_by_day)
    return found


def count_reductions(sums: Counter[Lowered], chain: Sequence[Link], new_charges: int, net_by_day: bool) -> None:
    """Adds what the last charges of a chain change.

    It goes correction by correction, so that what one lowers and the next takes back is still named, with a sum of 0.
    The same accounts are then folded again however the corrections are cut into batches.
    """
    first = len(chain) - new_charges
    before = reductions(chain[:first], net_by_day)
    for end in range(first + 1, len(chain) + 1):
        if end < len(chain) and is_rebill_of(chain[end], chain[end - 1]):
            continue
        after = reductions(chain[:end], net_by_day)
        for key in after | before:
            if moved := after.get(key, 0) - before.get(key, 0):
                sums[key] += moved
        before = after


def _unsettled(decision: Decision) -> tuple[Counter[unsettled.Key], Counter[unsettled.Key]]:
    """The provisional and unpriced lines that begin or cease to stand."""
    alike = defaultdict[tuple[str, date, date, Plan, int], list[Priced]](list)

    def note(read: Read, sign: int) -> None:
        if (lines := read.lines) and lines.plan.is_unsettled and read.invoiced_on:
            alike[read.event.utility, read.usage.period_end, read.invoiced_on, lines.plan, sign].append(lines)

    for change in decision.reads:
        note(change.after, 1)
        if change.before:
            note(change.before, -1)
    counts, cents = Counter[unsettled.Key](), Counter[unsettled.Key]()
    for (utility, period_end, invoiced_on, plan, sign), charges in alike.items():
        for rider, _ in plan.unpriced:
            counts[unsettled.Key(utility, rider, "unpriced", period_end, invoiced_on)] += sign * len(charges)
        for at, price in enumerate(plan.prices):
            if price.provisional:
                key = unsettled.Key(utility, price.rider, "provisional", period_end, invoiced_on)
                counts[key] += sign * len(charges)
                cents[key] += sign * sum([priced.cents[at] for priced in charges])
    return counts, cents
