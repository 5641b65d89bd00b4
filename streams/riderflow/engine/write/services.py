"""Service fees. Each is told as a charge of one line, so whatever adds up charges or lines has them too."""

from decimal import Decimal

from riderflow.amounts import in_cents
from riderflow.engine.tariffs import Utility
from riderflow.engine.write.premises import Premises
from riderflow.events.billing import ServiceCharge
from riderflow.events.facts import Voided
from riderflow.rating.charge import SERVICE_RENDERING, Plan, Price, Priced, Usage
from riderflow.rating.demand import NO_PAST, ONE
from riderflow.rating.selection import USUAL
from riderflow.store import reads
from riderflow.store.reads import StoredRead

RIDER = "service_charge"


def priced(fee: ServiceCharge) -> Priced:
    price = Price(RIDER, "each", fee.amount, fee.date, "delivery", code=fee.code, reference=fee.description)
    return Priced(Plan((price,), rendering=SERVICE_RENDERING), (ONE,), (in_cents(fee.amount),))


def add(premises: Premises, utility: Utility, fee: ServiceCharge, pos: int, id_is_used: bool) -> None:
    """`id_is_used` says that another sender's read or fee has its id."""
    sender = f"{utility.name}@{fee.rep}" if id_is_used else None
    ref = premises.batch.account(utility.name, fee.rep)
    event = reads.service_read(fee.id, ref, fee.premise, fee.date)
    usage = Usage(fee.id, fee.premise, event.rate_class, fee.date, fee.date, Decimal(0), sender=sender)
    row = StoredRead(pos, ref, event, USUAL, usage, NO_PAST, premises.last_pos(fee.premise), [], "service")
    premises.biller.bill(row, priced(fee), max(fee.date, utility.first_open_day))
    premises.add(row, premises.value(fee.premise))


def follow_void(premises: Premises, utility: Utility, fee: ServiceCharge, at: int, void: Voided, stands: bool) -> None:
    """Cancels the fee at this journal position, or bills it again when its void is voided."""
    biller, batch = premises.biller, premises.batch
    batch.flush()
    (row,) = reads.at(batch.db, [at])
    if stands != (row.ended_by is None):
        day = biller.not_before_its_charges(row, max(void.date, utility.first_open_day))
        biller.correct(row, row if stands else None, priced(fee) if stands else None, day, void.id)
        row.ended_by = None if stands else batch.journal_pos
        biller.save(row)
        batch.flush()
