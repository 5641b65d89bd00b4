"""A dispute that a REP opens itself. It is dated today, and one that the terms forbid is refused."""

from typing import Literal, NamedTuple

from pydantic import Field

from riderflow.desk import previews
from riderflow.engine.core import Engine, own
from riderflow.errors import Refused
from riderflow.events.codec import amended, validated
from riderflow.events.facts import DisputeOpened, invoice_id
from riderflow.events.fields import TEXT_PATTERN, Flag, Id, Money, Note, Receivable, Record, iso_day
from riderflow.reports.explain import NotFound
from riderflow.store import accounts, journal
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction

PREFIX = "rep-dispute:"  # so that a REP cannot take an id that the utility will need, such as a payment's


class DisputeRequest(Record):
    id: str = Field(max_length=150, pattern=TEXT_PATTERN, description="Your own. Sent again, it opens nothing more.")
    invoice: Id
    amount: Money
    about: Literal["charges", "penalty"] = "charges"
    withheld: Flag | Money = Field(False, description="The part that you withhold, where the terms allow. True is all.")
    receivable: Receivable | None = Field(None, description="Which kind of charges, on an invoice that has both.")
    note: Note | None = None


class IdInUse(Refused):
    """By a dispute that says something else."""


class Opened(NamedTuple):
    dispute: DisputeOpened
    outcome: str
    is_new: bool


def open_dispute(engine: Engine, rep: str, asked: DisputeRequest, by: str) -> Opened:
    with engine.reading() as db:
        ref = _account_with(db, rep, asked.invoice)
        today = engine.today(engine.tariffs.utility(db, ref.utility).book.zone)
        whose = {"type": "dispute_opened", "id": PREFIX + asked.id, "utility": ref.utility, "rep": rep, "date": today}
        dispute = validated(DisputeOpened, vars(asked) | whose)
        same_id = [event for _, _, event in journal.named(db, [dispute.id]) if event.utility == ref.utility]
    for earlier in (event for event in same_id if getattr(event, "rep", None) == rep):
        if not isinstance(earlier, DisputeOpened) or amended(earlier, date=today) != dispute:
            raise IdInUse(f"you have used the id {asked.id!r} for another dispute. Give this one its own")
        return Opened(earlier, f"it was opened on {earlier.date}", is_new=False)
    messages = own([dispute], f"a dispute from {rep}")
    tried = previews.of_messages(engine, messages, [(ref.utility, rep)])
    entries = [entry for entry in tried.entries if entry.get("fact") == dispute.id]
    objections = [each["reason"] for each in tried.outcome.rejections]
    objections += [entry["reason"] for entry in entries if entry["type"] == "fact_flagged"]
    if objections:
        raise Refused(f"the dispute is not opened: {'; '.join(objections)}")
    if rejections := (outcome := engine.post(messages, by)).rejections:
        raise IdInUse(rejections[0]["reason"])
    return Opened(dispute, "; ".join(entry["reason"] for entry in entries), is_new=not outcome.duplicates)


def _account_with(db: Transaction, rep: str, invoice: str) -> AccountRef:
    for ref in accounts.refs(db, rep):
        try:
            day = iso_day(invoice[-10:])
        except ValueError:
            break
        if invoice == invoice_id(ref.utility, rep, day) and accounts.invoice_total(db, ref.account, day):
            return ref
    raise NotFound(f"{rep} has no invoice {invoice!r}")
