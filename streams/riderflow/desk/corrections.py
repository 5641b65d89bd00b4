"""Previewing events, and bringing the recorded books in line with those on disk."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any, NamedTuple

from riderflow.deciding.arrivals import Arrival, SentWith, decoded
from riderflow.deciding.outcome import Outcome, Remarks
from riderflow.desk import previews
from riderflow.desk.impact import Impact
from riderflow.desk.previews import Preview
from riderflow.engine import commit, editions
from riderflow.engine.core import Engine, own
from riderflow.engine.tariffs import edition_body
from riderflow.errors import Refused, printable
from riderflow.events import ids
from riderflow.events.billing import BillingPolicy, RateChange, RatesConfirmed, ReadReleased
from riderflow.events.codec import Incoming, validated
from riderflow.events.facts import Voided
from riderflow.reports.explain import find_read
from riderflow.store import accounts, reads, utilities
from riderflow.tariff import changes
from riderflow.tariff.policy import ALL_READS
from riderflow.tariff.revision import Revision, revise
from riderflow.tariff.schedule import Schedule, TariffEvent, Undoable

FEW_ROWS = 10


def build_change(engine: Engine, fields: dict[str, Any]) -> RateChange:
    """Its id follows from its content and the book's revision: confirming a preview twice applies it once."""
    with engine.reading() as db:
        utility = engine.tariffs.utility(db, fields["utility"])
    utility.book.rider(fields["rider"])
    fields = {**fields, "issued_on": fields.get("issued_on") or engine.today(utility.book.zone)}
    return changes.made_change("set", utility.revision, fields)


def build_policy(engine: Engine, name: str | None, fields: dict[str, Any]) -> BillingPolicy:
    """With no `name`, of the one utility that the store bills, or while it has none of the default one."""
    with engine.reading() as db:
        recorded = list(utilities.states(db))
        if not name and len(recorded) > 1:
            raise Refused(f"the store bills {' and '.join(recorded)}, and each has its own policy. Pass --utility")
        utility = engine.tariffs.utility(db, name or (recorded or engine.tariffs.names(db))[0])
        own = [ref.account for ref in accounts.refs(db, utility=utility.name)]
        if not fields["effective"] and reads.last_read_date(db, own):
            raise Refused(f"{utility.name} has reads already, so say from which read date the policy is effective")
    dates = {
        "effective": fields["effective"] or ALL_READS,
        "issued_on": fields["issued_on"] or engine.today(utility.book.zone),
    }
    fields = {**fields, **dates, "utility": utility.name}
    name = f"policy-{changes.digest(utility.revision, fields)}"
    return validated(BillingPolicy, {"type": "billing_policy", "id": name, **fields})


def confirmable(schedule: Schedule) -> list[str]:
    """The riders with a newest factor that could still stand."""
    return [r.name for r in schedule.book.riders_in_order() if schedule.known_through(r) and not r.set_afresh]


def confirmation(
    engine: Engine, name: str, through: date | str, riders: Sequence[str], note: str | None
) -> RatesConfirmed:
    """With no `riders`, of all that can be confirmed."""
    with engine.reading() as db:
        utility = engine.tariffs.utility(db, name)
    possible = confirmable(utility.schedule)
    for rider in map(utility.book.rider, riders):
        if rider.name not in possible:
            raise Refused(f"{rider.name} has no factor that runs on. Give it one with `riderflow rates set`")
    fields = {"utility": name, "through": through, "riders": riders or possible, "note": note}
    fields |= {"id": f"confirm-{name}-{through}-{utility.revision}", "issued_on": engine.today(utility.book.zone)}
    return validated(RatesConfirmed, {"type": "rates_confirmed", **fields})


def undoing(
    engine: Engine, name: str, issued_on: date | None = None, past_limit: str | None = None, at: str | None = None
) -> tuple[Voided, Undoable]:
    """The event that takes back a rate change, a confirmation or a policy, and what it is about."""
    with engine.reading() as db:
        recorded = engine.tariffs.recorded(db)
    having = [u.name for u in recorded.values() if any(event.id == name for event in u.schedule.log)]
    if (key := ids.chosen([ids.Key(each, None, name) for each in having], at)) is None:
        raise Refused(
            f"no rate change or policy has the id {name!r}. `riderflow rates show --json` and `riderflow policy show` "
            "list the ids"
        )
    utility = recorded[key.utility]
    fields = {"id": f"undo-{utility.name}-{utility.revision}", "utility": utility.name, "event": name}
    day = issued_on or engine.today(utility.book.zone)
    void = validated(Voided, {"type": "voided", **fields, "date": day, "past_limit": past_limit})
    return void, utility.schedule.subject_of(void)


def release(
    engine: Engine, read: str, issued_on: date | None = None, utility: str | None = None, **fields: Any
) -> ReadReleased:
    with engine.reading() as db:
        if (found := find_read(db, read, accounts.refs(db, utility=utility))) is None:
            raise Refused(f"no read has the id {read!r}. `riderflow suspect list` shows the ids")
        day = issued_on or engine.today(engine.tariffs.utility(db, found.account.utility).book.zone)
    named = {"utility": found.account.utility, "premise": found.usage.premise, "read": read}
    return validated(
        ReadReleased, {"type": "read_released", "id": f"released:{found.pos}", **named, "issued_on": day, **fields}
    )


class Offer(NamedTuple):
    preview: Preview
    no_effect: str | None = None  # why it is not worth recording


def offer(engine: Engine, events: Sequence[Incoming], seen: str = "") -> Offer:
    """The preview of rate changes, or of one confirmation, policy or undo."""
    made = _revision(engine, events[0]) if len(events) == 1 and isinstance(events[0], TariffEvent) else None
    if made and made.no_effect and not made.owed_again:
        return Offer(Preview(Outcome(remarks=Remarks(made.warnings)), Impact()), made.no_effect)
    found = previews.of_messages(engine, own(events, "preview"), seen=seen)
    if found.outcome.rejections:
        raise Refused(found.outcome.rejections[0]["reason"])
    return Offer(found, made.no_effect if made and not found.impact.accounts else None)


def offer_if_changed(engine: Engine, events: Sequence[Incoming], seen: str) -> Offer | None:
    """None if they would still do what the preview that was `seen` showed."""
    if previews.is_unchanged(engine, seen) or offer(engine, events, seen).preview.seen == seen:
        return None
    return offer(engine, events)


def _revision(engine: Engine, event: TariffEvent) -> Revision:
    with engine.reading() as db:
        utility = engine.tariffs.utility(db, event.utility)
    return revise(utility.schedule, event, engine.today(utility.book.zone))


def sync(engine: Engine, issued_on: date | None = None, past_limit: str | None = None) -> dict[str, Any]:
    """Records each book on disk that differs, and applies its rows as rate changes, in one transaction.

    It leaves their replays to the caller.
    """
    rules: list[str] = []
    rows: list[RateChange] = []
    corrected: list[dict[str, Any]] = []
    with engine.writing() as writer:
        for name in utilities.states(writer.db):
            if (book := engine.tariffs.books.get(name)) is None:
                continue
            utility, day = writer.utility(name), issued_on or engine.today(book.zone)
            new_rules = changes.rule_differences(utility.book, book)
            new_rows = changes.row_differences(utility.book, book, day, utility.revision)
            corrected += [cell for row in new_rows for cell in changes.compared(utility.schedule, row) if cell["book"]]
            if new_rules or new_rows:
                editions.record(writer, edition_body(book, day))
            rules += [f"{name} {rule}" for rule in new_rules]
            rows += [row.model_copy(update={"past_limit": past_limit}) for row in new_rows]
        arrivals = [Arrival(*decoded(message), SentWith(by=engine.by)) for message in own(rows, "rates sync")]
        outcome = commit.take(writer, arrivals, engine.today)
        if outcome.rejections:
            raise Refused(f"nothing was synced: {outcome.rejections[0]['reason']}")
    made = [row.model_dump(mode="json", exclude_defaults=True) for row in rows]
    # A book's rows were checked as it was made. Only one that corrects a factor is worth a second look.
    doubted = tuple(f"{cell['rider']} {cell['column']} goes from {cell['book']} " for cell in corrected)
    warnings = [
        words for words in outcome.warnings if words.startswith(doubted) or len(rows) <= FEW_ROWS or "future" in words
    ]
    renamed = [
        {"rider": c["rider"], "effective": c["effective"], "column": c["column"], "was": c["book"], "now": c["tariff"]}
        for c in corrected
    ]
    return {"rules": rules, "changes": made, "corrected": renamed, "warnings": list(dict.fromkeys(warnings))}


def from_tariff(
    engine: Engine,
    utility: str,
    rows: Iterable[changes.PrintedRow],
    name: str,
    issued_on: date | None,
    past_limit: str | None,
) -> tuple[list[RateChange], list[dict[str, Any]]]:
    """The rate changes for what is new or differs in a tariff's tables, and their cells beside the book's."""
    with engine.reading() as db:
        recorded = engine.tariffs.utility(db, utility)
    common = {"utility": utility, "issued_on": issued_on or engine.today(recorded.book.zone), "past_limit": past_limit}
    common |= {"source": "primary", "reference": f"Imported from {printable(name)[:200]}"}
    proposed = [
        changes.made_change("import", recorded.revision, {**common, **fields})
        for fields in changes.printed_differences(recorded.schedule, list(rows))
    ]
    return proposed, [cell for change in proposed for cell in changes.compared(recorded.schedule, change)]
