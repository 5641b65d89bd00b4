"""Reads coming in at one utility: new ones, replacements, cancels and releases, and the later months that they move."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from msgspec.structs import replace

from riderflow.deciding import lateness, meant
from riderflow.deciding.charges import Biller, billed, billing_day, canceled, rerated
from riderflow.deciding.folding import in_date_order
from riderflow.deciding.former_names import restates, under_former_names
from riderflow.deciding.outcome import Remarks
from riderflow.deciding.premises import Premises, needs_history
from riderflow.deciding.records import UNBILLED, Order, Read
from riderflow.deciding.taken_ids import TakenIds
from riderflow.deciding.waiting import Waits
from riderflow.errors import Refused
from riderflow.events.billing import ReadCancelled, ReadReleased
from riderflow.events.reads import MeterRead
from riderflow.rating.bill import Bill, bill
from riderflow.rating.charge import Priced, Usage
from riderflow.rating.premise import Premise
from riderflow.rating.rater import Rater
from riderflow.rating.selection import Options
from riderflow.rating.time_limit import Waiver

_REVIEWS = {"trusted": None, "doubted": "billed", "held": "held"}


class Draft(NamedTuple):
    """The decision so far, as far as one utility's reads need it."""

    biller: Biller
    premises: Premises
    taken: TakenIds
    remarks: Remarks


def add(draft: Draft, event: MeterRead, options: Options, admitted: bool) -> Read | None:
    """Bills or holds a read. None if it only restates the one that it supersedes."""
    premise = draft.premises.value(event.premise)
    if needs_history(event, premise.read_through):
        return _add_among_others(draft, event, options, admitted)
    utility = draft.biller.utility
    new, made, premise = _rated(draft, event, options, premise)
    order = Order(event.id, max(event.asks_for, utility.first_open_day), event.past_limit)
    new = _bill_in_place_of(draft, None, new, made.priced, order, ())
    draft.premises.add(new, 0, premise)
    return new


def _rated(draft: Draft, event: MeterRead, options: Options, premise: Premise) -> tuple[Read, Bill, Premise]:
    utility = draft.biller.utility
    made, premise = bill(event, premise, utility.rater, utility.rater.governed(options, event.period_end))
    usage = replace(made.usage, sender=utility.name) if draft.taken.has_charged(event.id) else made.usage
    for warning in made.warnings:
        draft.remarks.warn_of(event, warning)
    role = "history" if made.priced is None else None
    return Read(event, options, usage, made.past, (), role, _REVIEWS[made.trust]), made, premise  # type: ignore[arg-type]


def _add_among_others(draft: Draft, event: MeterRead, options: Options, admitted: bool) -> Read | None:
    """A replacement keeps the choices of the read that it replaces. One that is `admitted` was journaled with those."""
    utility, premises = draft.biller.utility, draft.premises
    history = premises.history(event.premise)
    if event.formerly is not None:
        history += under_former_names(premises, event, draft.remarks.warnings)
    old = _replaced(draft, event, history)
    if old and not event.replaces and (restates(event, old.event) or (event.history_only and not old.role)):
        return None
    others = [other for other in history if other is not old]
    meant.check_no_overlap(event, others)
    is_inherited = old and not old.role and not admitted
    came_with = old.options if old and is_inherited else options
    new, made, premise = _rated(draft, event, came_with, premises.before(event.period_end, others))
    if is_inherited:
        draft.remarks.keep_choices(utility.rater.governed(came_with, event.period_end), options)

    day = max(event.asks_for, utility.first_open_day)
    if followed := old or _restored(draft, new.usage, history, day):
        day, new = followed.billable_on(day), replace(new, chain=followed.chain)
    new = replace(new, limit_from=lateness.inherited_limit(utility.book, new.usage, history, day))
    order = Order(event.id, day, event.past_limit)
    new = _bill_in_place_of(draft, old, new, made.priced, order, history)
    premises.add(new, len(new.chain) - new.has_own_charge, premise)
    since = min(event.period_end, old.usage.period_end) if old else event.period_end
    _rerate_later(draft, [*history, new], since, order)
    return new


def _restored(draft: Draft, usage: Usage, history: Sequence[Read], day: date) -> Read | None:
    """Where a canceled read's days come again under a new id, while its cancel can still be taken back: the read whose
    charges the new one follows. That is the canceled one, or the last that has taken some of its days already."""
    since = draft.biller.utility.nets_from(day, usage.read)
    for old in reversed(history):
        if old.chain and old.ended_by and not old.is_replaced and lateness.overlaps(old.usage, usage):
            first, cancel = old.chain[0], old.chain[-1]
            if cancel.charge.billed_on >= since and first.charge.billed_on < day:
                return max((read for read in history if cancel in read.chain), key=lambda read: len(read.chain))
    return None


def _bill_in_place_of(
    draft: Draft, old: Read | None, new: Read, priced: Priced | None, order: Order, history: Sequence[Read]
) -> Read:
    """Ends any `old`. Returns `new`, billed unless it is history, or is held as suspect or as too late."""
    biller, utility = draft.biller, draft.biller.utility
    cause, day, past_limit = order.cause, order.issued_on, order.past_limit
    if priced and new.review != "held" and not past_limit and lateness.is_too_late(utility.book, new, day):
        new = replace(new, review="late")
    if new.review in UNBILLED:
        priced = None
    if priced and new.invoiced_on:
        replaced = old.lines if old and old.event.rep == new.event.rep else None
        priced = priced if past_limit else lateness.billable(utility, new, replaced, priced, day, history)
        day = billing_day(utility, new, replaced, priced, day, cause)
    if old:
        ended = draft.premises.save(old, replace(canceled(biller, old, day, cause), ended_by=new.event, review=None))
        new = replace(new, chain=ended.chain)
    return billed(biller, new, priced, day, cause) if priced else new


def cancel(draft: Draft, event: ReadCancelled) -> None:
    history = draft.premises.history(event.premise)
    old = _live(draft, event.read, event.premise, history) if event.read else meant.canceled_by(event, history)
    if old:
        day = old.billable_on(max(event.issued_on, draft.biller.utility.first_open_day))
        draft.premises.save(old, replace(canceled(draft.biller, old, day, event.id), ended_by=event, review=None))
        _rerate_later(draft, history, old.usage.period_end, Order(event.id, day, event.past_limit))


def release(draft: Draft, event: ReadReleased) -> None:
    utility, history = draft.biller.utility, draft.premises.history(event.premise)
    read = _live(draft, event.read, event.premise, history)
    if read.review is None:
        raise Refused(f"read {event.read} is not suspect, or was already released")
    day = read.billable_on(max(event.issued_on, read.event.asks_for, utility.first_open_day))
    order, is_held = Order(event.id, day, event.past_limit or read.event.past_limit), read.review in UNBILLED
    is_too_late = is_held and lateness.is_too_late(utility.book, read, day)
    if is_too_late and not (order.past_limit or event.forgo):
        raise Refused(f"read {event.read} is past the time limit. Give past_limit, a reason to bill it, or forgo")
    if event.forgo and not is_too_late:
        raise Refused(f"read {event.read} is not past the time limit, so nothing is to be forgone. Cancel it instead")
    limit_from = read.usage.period_end if event.forgo else read.limit_from  # so that no later correction bills it
    read = draft.premises.save(read, replace(read, review=None, limit_from=limit_from))
    if not is_held:
        draft.premises.fold_again(event.premise)
        return
    _bill_held(draft, read, replace(order, past_limit=None) if event.forgo else order)
    _rerate_later(draft, history, read.usage.period_end, order)


def _bill_held(draft: Draft, read: Read, order: Order) -> None:
    history = draft.premises.history(read.usage.premise)
    past = draft.premises.folded(history)[1][read.usage.read]
    priced = draft.biller.utility.rater.rate_again(read.event, past, read.options)
    draft.premises.save(read, _bill_in_place_of(draft, None, replace(read, past=past), priced, order, history))


def follow_policy(draft: Draft, before: Rater, order: Order) -> None:
    """Holds or bills the suspect reads that nobody has looked at yet, where the policy on them has changed."""
    utility, premises = draft.biller.utility, draft.premises
    suspects = [read.usage for read in premises.every_read() if read.review and read.usage.suspect]
    for usage in sorted(suspects, key=lambda usage: (usage.period_end, usage.read)):
        history = premises.history(usage.premise)
        read = _named(draft, usage.read, usage.premise, history)
        was, now = (rater.governed(read.options, usage.period_end).hold_suspect for rater in (before, utility.rater))
        if was == now:
            continue
        day = read.billable_on(max(order.issued_on, read.event.asks_for, utility.first_open_day))
        if now:
            premises.save(read, replace(canceled(draft.biller, read, day, order.cause), review="held"))
        else:
            _bill_held(draft, premises.save(read, replace(read, review="billed")), replace(order, issued_on=day))
        _rerate_later(draft, history, usage.period_end, replace(order, issued_on=day))


def _rerate_later(draft: Draft, earlier: Sequence[Read], since: date, order: Order) -> None:
    """Folds these reads as they now stand, and rebills the later ones whose ratchet, load factor or class has moved."""
    premises = draft.premises
    history = premises.as_they_stand(earlier)
    later = [read for read in history if read.usage.period_end > since and read.is_billed]
    pasts = premises.folded(history)[1] if later else {}
    for read in in_date_order(read for read in later if pasts[read.usage.read] != read.past):
        moved = replace(read, past=pasts[read.usage.read])
        premises.save(read, rerated(draft.biller, moved, order, Waiver(order.past_limit)))
    for name in {read.usage.premise for read in history}:
        premises.fold_again(name)


def _replaced(draft: Draft, event: MeterRead, history: Sequence[Read]) -> Read | None:
    if not event.replaces:
        return meant.superseded_by(event, history)
    old = _named(draft, event.replaces, event.premise, history)
    if old.is_replaced:  # a canceled read may still get its rebill, but a read is replaced only once
        raise Refused(f"read {event.replaces} was already {_how_it_ended(old)}. Replace that one")
    return old


def _live(draft: Draft, name: str, premise: str, history: Sequence[Read]) -> Read:
    read = _named(draft, name, premise, history)
    if read.ended_by is not None:
        raise Refused(f"read {name} was already {_how_it_ended(read)}")
    return read


def _named(draft: Draft, name: str, premise: str, history: Sequence[Read]) -> Read:
    for read in history:
        if read.usage.read == name:
            return read
    if not draft.taken.find(draft.biller.utility.name, None, name):
        raise Waits(name, f"premise {premise} has no read {name!r} yet. It waits for that read")
    raise Refused(f"premise {premise} has no read {name!r}: that id is another event's. Mend the id or the premise")


def _how_it_ended(read: Read) -> str:
    assert read.ended_by
    return f"{'replaced' if read.is_replaced else 'canceled'} by {read.ended_by.id}"
