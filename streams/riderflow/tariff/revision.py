"""What a rate change, a confirmation, a policy or an undo does to a utility's schedule."""

from dataclasses import replace
from datetime import date
from typing import NamedTuple

from riderflow.dates import add_months
from riderflow.errors import Refused
from riderflow.events.billing import BillingPolicy, RateChange, RatesConfirmed
from riderflow.events.codec import amended
from riderflow.events.facts import Voided, voided_ids
from riderflow.tariff import changes, policy
from riderflow.tariff.changes import Stretch
from riderflow.tariff.schedule import Cell, Schedule, TariffEvent, issued_on

CONFIRMED_MONTHS_AHEAD = 12


class Revision(NamedTuple):
    event: TariffEvent  # as it counts
    schedule: Schedule
    issued_on: date
    stretches: list[Stretch]  # the reads to rate again
    owed_again: tuple[str, ...]  # riders on which what was forgone is billed too
    warnings: list[str]
    no_effect: str | None  # why it leaves the schedule as it was


def revise(before: Schedule, event: TariffEvent, arrived_on: date | None) -> Revision:
    """`arrived_on` is None only for a change that an earlier release journaled, which stays as that one took it."""
    warnings = []
    if arrived_on and isinstance(event, RateChange | BillingPolicy) and event.issued_on > arrived_on:
        warnings.append(
            f"{event.id} is issued on {event.issued_on}, in the future, and counts as issued on {arrived_on}"
        )
        event = amended(event, issued_on=arrived_on)
    if (
        arrived_on
        and isinstance(event, RatesConfirmed)
        and event.through > add_months(arrived_on, CONFIRMED_MONTHS_AHEAD)
    ):
        raise Refused(f"through is {event.through}, over a year ahead. No tariff is known that far")
    after = before.changed(event)
    stretches = changes.touched(before, after) + _governed_otherwise(before, after)
    owed_again, reach = _waived(before, after, event) if arrived_on else ((), [])
    if reach:
        stretches = changes.merged(stretches + reach)
    no_effect = _why_no_effect(before, after, event)
    if isinstance(event, RateChange):
        warnings += changes.warnings(before, event)
        warnings += changes.left_in_force(after, event) if event.withdrawn and stretches else ()
        warnings += () if no_effect else _partly_lost(after, event)
    if no_effect and not reach:
        warnings.append(
            f"{event.id} alters {'nothing' if isinstance(event, BillingPolicy) else 'no factor'}: {no_effect}"
        )
    return Revision(
        event, after, min(issued_on(event), arrived_on or date.max), stretches, owed_again, warnings, no_effect
    )


def _governed_otherwise(before: Schedule, after: Schedule) -> list[Stretch]:
    """Holding suspect reads prices nothing, so it needs no replay."""
    found = policy.differences(before.policy, after.policy)
    return [
        Stretch(first, last, frozenset(after.book.classes)) for first, last, names in found if names - {"hold_suspect"}
    ]


def _waived(before: Schedule, after: Schedule, event: TariffEvent) -> tuple[tuple[str, ...], list[Stretch]]:
    """A reason to bill past the time limit also bills what was forgone before: on these riders, and where."""
    if isinstance(event, RatesConfirmed) or not event.past_limit:
        return (), []
    subject, book = before.subject_of(event), after.book
    if isinstance(subject, BillingPolicy):
        riders = [
            r.name
            for r in book.riders.values()
            if subject.carry_forward is not None or (r.base and subject.with_base is not None)
        ]
        return tuple(riders), [Stretch(subject.effective, date.max, frozenset(book.classes))] if riders else []
    if isinstance(subject, RatesConfirmed):
        return (), []
    if isinstance(event, Voided):
        return ((subject.rider,), changes.priced_by(after, subject)) if book.rules >= 3 else ((), [])
    return ((), []) if subject.withdrawn or subject.ends else ((subject.rider,), changes.priced_by(after, subject))


def _why_no_effect(before: Schedule, after: Schedule, event: TariffEvent) -> str | None:
    if isinstance(event, Voided):
        return f"{event.event} is already undone" if event.event in voided_ids(before.log) else None
    if isinstance(event, BillingPolicy):
        if any(policy.differences(before.policy, after.policy)):
            return None
        named = zip(policy.Choices.named_by(event), after.policy.on(event.effective), strict=True)
        is_so = all(asked in (None, stands) for asked, stands in named)
        return "that is the policy already" if is_so else "a policy for that date with a later issued_on overrides it"
    if (
        isinstance(event, RateChange)
        and (unpriceable := _unpriceable(after, event))
        and len(unpriceable) == len(event.factors)
    ):
        return unpriceable[0]
    if _as_billed(before) != _as_billed(after):
        return None
    if isinstance(event, RatesConfirmed):
        return f"the factors are already known through {event.through}"
    for old in before.changes_of(event.rider):
        if amended(
            old, id=event.id, issued_on=event.issued_on, entered_by=event.entered_by
        ) == event and not _overriding(after, old):
            return f"it is already applied, as {old.id}"
    if later := _overriding(after, event):
        return f"{later[0].id} was issued later, on {later[0].issued_on}, and overrides it"
    return f"{event.rider} has no such row, or has these values already"


def _as_billed(schedule: Schedule) -> dict[tuple[str, str], list[Cell]]:
    """Without who wrote each cell, and without a confirmation that the book's own evidence outdates."""
    checked_on = schedule.book.checked_on or date.max

    def plain(cell: Cell) -> Cell:
        confirmed = cell.end_assumed and cell.confirmed_through > checked_on
        return replace(cell, change=None, confirmed_through=cell.confirmed_through if confirmed else date.min)

    return {key: list(map(plain, timeline)) for key, timeline in schedule.timelines.items()}


def _unpriceable(schedule: Schedule, change: RateChange) -> list[str]:
    columns = schedule.book.rider(change.rider).columns
    return [
        f"{change.rider} {name} cannot be set, as its book leaves it unpriced: {columns[name].unpriced}"
        for name in change.factors
        if columns[name].unpriced and not change.withdrawn
    ]


def _overriding(schedule: Schedule, change: RateChange) -> list[RateChange]:
    """The changes issued later that say something else of the same cells."""
    same_row = [each for each in schedule.changes_of(change.rider) if each.effective == change.effective]
    return [
        later
        for later in same_row[same_row.index(change) + 1 :]
        if later.withdrawn
        or later.ends
        or any(change.factors.get(c, f) != f for c, f in later.factors.items())
        or change.withdrawn
        or change.ends
    ]


def _partly_lost(after: Schedule, change: RateChange) -> list[str]:
    later = _overriding(after, change)
    return _unpriceable(after, change) + [f"{each.id} was issued later, and overrides part of it" for each in later[:1]]
