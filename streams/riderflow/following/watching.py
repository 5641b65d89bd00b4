"""What the monitor keeps of each account, and the alerts that follow from that. Pure."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta

from msgspec import Struct
from msgspec.structs import replace

from riderflow.amounts import dollars, money
from riderflow.events.alerts import Alert, Kind
from riderflow.following.events import Event
from riderflow.following.folding import Account, Difference, as_stated, fold_without_charges


class Watched(Struct, frozen=True):
    utility: str
    rep: str
    account: Account
    closed_through: date | None = None  # the latest date of its account events
    status: str = "current"  # the last that an alert gave


def watch(watched: Watched, event: Event, has_whole_feed: bool = True) -> tuple[Watched, list[Alert]]:
    """A repeat gives back `watched` itself. Without the whole feed, the first stated balance is taken on trust."""
    before, differs = watched.account, None
    if event.seq > before.seq:
        try:
            account = fold_without_charges(before, event)
        except Difference as difference:
            account = as_stated(difference.account, event)
            differs = difference.reason if has_whole_feed or before.stated_on else None
    elif event.type == "balance_stated" and event.date and event.date > (watched.closed_through or date.max):
        account = as_stated(Account(seq=event.seq), event)
        differs = f"seq {event.seq} states a later day than seq {before.seq} did, so the store was restored or rebuilt"
    else:
        return watched, []
    dates = [watched.closed_through, None if event.type == "rate_notice" else event.date]
    after = Watched(watched.utility, watched.rep, account, max(filter(None, dates), default=None), watched.status)
    alerts = [_about(event, "balance_differs", differs)] if differs else []
    # A late fact posts an account's past statuses again. Only where they end counts, and a stated balance follows them.
    is_news = event.type == "status_changed" and event.date and event.date > (before.stated_on or date.min)
    if account.status != watched.status and (is_news or event.type == "balance_stated"):
        return replace(after, status=account.status), [*alerts, _of_status(event)]
    return after, alerts


def _about(event: Event, kind: Kind, words: str) -> Alert:
    assert event.date
    return Alert(
        id=f"{kind}:{event.id}",
        kind=kind,
        utility=event.utility,
        rep=event.rep,
        date=event.date,
        message=f"{event.rep} at {event.utility}: {words}",
        seq=event.seq,
    )


def _of_status(event: Event) -> Alert:
    kind: Kind = "late" if event.status == "late" else "default" if event.status == "default" else "cured"
    if event.type == "balance_stated":
        return _about(event, kind, f"it is {event.status} at the end of {event.date}")
    return _about(event, kind, f"{event.status} from {event.date}: {event.fields().get('reason')}")


def due_soon(watched: Watched, day: date, days: int) -> Iterator[Alert]:
    """What is unpaid, and falls due from `day` through so many days after it."""
    for due in watched.account.due:
        if due.amount > 0 and day <= due.due_on <= day + timedelta(days):
            yield Alert(
                id=f"due_soon:{watched.utility}:{watched.rep}:{due.due_on}:{due.invoice}",
                kind="due_soon",
                utility=watched.utility,
                rep=watched.rep,
                date=due.due_on,
                message=f"{watched.rep} has {dollars(due.amount)} of {due.invoice} to pay by {due.due_on}",
                invoice=due.invoice,
                amount=money(due.amount),
            )


def last_closes(accounts: Iterable[Watched]) -> dict[str, date]:
    """By utility. A close that moves no account publishes nothing, so it cannot be seen."""
    found: dict[str, date] = {}
    for each in accounts:
        if each.closed_through:
            found[each.utility] = max(each.closed_through, found.get(each.utility, date.min))
    return found


def not_closing(utility: str, last_close: date, today: date, quiet_days: int) -> Iterator[Alert]:
    if (today - last_close).days > quiet_days:
        message = f"no close has moved an account at {utility} since that of {last_close}"
        name = f"not_closing:{utility}:{last_close}"
        yield Alert(id=name, kind="not_closing", utility=utility, date=last_close, message=message)
