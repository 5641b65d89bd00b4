"""Checking a table's rows against its running balance, which shows a row that is missing or has the wrong sign."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple

from riderflow.amounts import ZERO, dollars


class Step(NamedTuple):
    place: str
    day: date
    amount: Decimal  # credits are positive
    balance: Decimal | None


def problem(steps: Sequence[Step]) -> str | None:
    """Of one account's rows, in any order."""
    stated = [step for step in steps if step.balance is not None]
    if len(stated) < 2:
        return None
    if len(stated) < len(steps) or _is_daily(steps):
        return _by_days(steps)
    after = Counter(step.balance for step in steps)
    starts = []
    for step in steps:  # each but the first starts from another's balance
        if after[before := (step.balance or ZERO) - step.amount]:
            after[before] -= 1
        else:
            starts.append(step)
    if len(starts) < 2:
        return None
    step = max(starts, key=lambda step: step.day) if steps[0].day > steps[-1].day else starts[1]
    return (
        f"{step.place}: the running balance does not add up: {dollars(step.amount)} leads to "
        f"{dollars(step.balance or ZERO)} from no other row's balance. A row is missing, or has the wrong sign"
    )


def _is_daily(steps: Sequence[Step]) -> bool:
    """Some banks give each row the balance at the end of its day."""
    days = {step.day for step in steps}
    return len({(step.day, step.balance) for step in steps}) == len(days) < len(steps)


def _by_days(steps: Sequence[Step]) -> str | None:
    closing, moved = set[Decimal](), ZERO  # what the balance may have been, and what came since
    for day, group in groupby(sorted(steps, key=lambda step: step.day), lambda step: step.day):
        own = list(group)
        moved += sum((step.amount for step in own), ZERO)
        if stated := {step.balance for step in own if step.balance is not None}:
            if closing and not (stated := stated & {balance + moved for balance in closing}):
                return (
                    f"{own[0].place}: the running balance does not add up: the rows through {day} come to "
                    f"{dollars(moved)} since the last balance. A row is missing, or has the wrong sign"
                )
            closing, moved = stated, ZERO
    return None
