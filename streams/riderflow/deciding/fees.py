"""Service fees. Each is billed as a charge of one line, so whatever adds up charges or lines has them too."""

from datetime import date
from decimal import Decimal

from msgspec.structs import replace

from riderflow.amounts import in_cents
from riderflow.deciding.charges import Biller, billed, billing_day, canceled
from riderflow.deciding.records import Read
from riderflow.events.billing import ServiceCharge
from riderflow.events.facts import Voided, without_voided
from riderflow.events.reads import MeterRead
from riderflow.rating.charge import SERVICE_RENDERING, Plan, Price, Priced, Usage
from riderflow.rating.demand import NO_PAST, ONE
from riderflow.rating.selection import USUAL

RIDER = "service_charge"


def as_read(fee: ServiceCharge) -> MeterRead:
    """What stands in a fee's record for a read."""
    whose = {"id": fee.id, "utility": fee.utility, "premise": fee.premise, "rep": fee.rep}
    days = {"period_start": fee.date - date.resolution, "period_end": fee.date}
    return MeterRead(type="meter_read", rate_class="service", kwh=Decimal(0), **whose, **days)  # type: ignore[arg-type]


def _priced(fee: ServiceCharge) -> Priced:
    price = Price(RIDER, "each", fee.amount, fee.date, "delivery", code=fee.code, reference=fee.description)
    return Priced(Plan((price,), rendering=SERVICE_RENDERING), (ONE,), (in_cents(fee.amount),))


def first_billed(biller: Biller, fee: ServiceCharge, id_is_used: bool) -> Read:
    """`id_is_used` says that another sender's read or fee has its id."""
    event, sender = as_read(fee), f"{fee.utility}@{fee.rep}" if id_is_used else None
    usage = Usage(fee.id, fee.premise, event.rate_class, fee.date, fee.date, Decimal(0), sender=sender)
    record = Read(event, USUAL, usage, NO_PAST, role="service")
    return billed(biller, record, _priced(fee), max(fee.date, biller.utility.first_open_day), fee.id)


def after_void(biller: Biller, record: Read, fee: ServiceCharge, void: Voided) -> Read:
    """Canceled, or billed again when its void is voided. `biller` has noted the void."""
    stands = fee in without_voided([fee, *biller.terms_facts[fee.rep]])
    if stands == (record.ended_by is None):
        return record
    day = record.billable_on(max(void.date, biller.utility.first_open_day))
    if not stands:
        return replace(canceled(biller, record, day, void.id), ended_by=void)
    day = billing_day(biller.utility, record, None, _priced(fee), day, void.id)
    return replace(billed(biller, record, _priced(fee), day, void.id), ended_by=None)
