"""The made-up story in the stores of format 0003. Each REP is named for what befalls it."""

from tests.edi import interchange, transaction, usage
from tests.market import change, read

STATUS_ON, LOCKED_THROUGH = "2026-12-10", "2026-09-30"


def _read(name, rep, end, **fields):
    return read(name, f"2026-{end}", **{"rep": rep, "premise": f"AT-{rep}", "kwh": "900"} | fields)


def _fact(kind, name, rep, day, /, **fields):
    return {"type": kind, "id": name, "utility": "oncor", "rep": rep, "date": f"2026-{day}", **fields}


def _pay(name, rep, day, amount, **fields):
    usual = {"utility": "oncor", "rep": rep, "method": "eft", "amount": amount, "received_on": f"2026-{day}"}
    return {"type": "payment", "id": name, **usual, **fields}


def _close(day, kind="day_closed"):
    return {"type": kind, "id": f"{kind}-{day}", "utility": "oncor", "date": f"2026-{day}"}


def _of_read(kind, name, rep, target, day):
    fields = {"premise": f"AT-{rep}", "read": target, "issued_on": f"2026-{day}"}
    return {"type": kind, "id": name, "utility": "oncor", **fields}


def _tcrf(name, effective, day, factor, column="secondary_small"):
    return change(name, "TCRF", effective, f"2026-{day}", factors={column: factor})


def _undo(name, target, day):
    return {"type": "voided", "id": name, "utility": "oncor", "date": f"2026-{day}", "event": target}


def _dispute(rep, day, invoiced_on, amount, **fields):
    invoice = f"oncor:{rep}:2026-{invoiced_on}"
    return _fact("dispute_opened", f"dispute-{rep}", rep, day, amount=amount, invoice=invoice, **fields)


def _resolved(rep, outcome, **fields):
    return _fact("dispute_resolved", f"end-{rep}", rep, "11-12", dispute=f"dispute-{rep}", outcome=outcome, **fields)


def _cash(rep, amount):
    return _fact("credit_support", f"cash-{rep}", rep, "05-04", kind="cash", amount=amount)


def _867(premise, *steps):
    """Each step is a purpose, the day that it was made in November, and kWh."""
    return [
        transaction(
            usage(kwh), f"{premise}-{number}", purpose, made=f"202611{day}", esi_id=f"1044372000000090{premise}"
        )
        for number, (purpose, day, kwh) in enumerate(steps)
    ]


SMALL = {"rate_class": "secondary_small"}  # the slips are in this class, and leave the other accounts alone
# With base charges, through the locked period.
SUMMER = [
    *(_cash(rep, amount) for rep, amount in (("DRAWN-LATE", "40"), ("DRAWN-WIDE", "3000"), ("DRAWN-PAID", "500"))),
    _read("old", "SLIP-OLD", "05-08", **SMALL),
    _read("guess", "ESTIMATED", "05-04", estimated=True, billed_on="2026-06-16"),
    _read("150", "OVERTAKEN", "06-05", kwh="15000", **SMALL),
    *(_read(f"june-{rep}", rep, "06-08") for rep in ("DRAWN-LATE", "ESTATE", "DRAWN-PAID", "DRAWN-LESS")),
    *(_read(f"july-{rep}", rep, "07-02", kwh="4000") for rep in ("DOWNGRADED", "METERING", "DRAWN-WIDE", "LOST")),
    _read("july-next", "DRAWN-WIDE", "07-13", kwh="4000", premise="NEXT-DOOR"),
    _cash("DRAWN-LESS", "500"),
    _pay("paid-METERING", "METERING", "07-09", "400.00"),
    _dispute("METERING", "07-16", "07-02", "80"),
    _fact("complaint_filed", "complaint", "METERING", "08-11", dispute="dispute-METERING"),
    _dispute("LOST", "07-16", "07-02", "80", withheld=True),
    _pay("paid-LOST", "LOST", "07-21", "30.00"),
    _fact("credit_rating", "rated", "DOWNGRADED", "08-03", agency="sp", rating="A", provider="BANK"),
    _fact("credit_support", "letter", "DOWNGRADED", "08-04", kind="letter_of_credit", amount="900", provider="BANK"),
    _pay("paid-DOWNGRADED", "DOWNGRADED", "08-04", "400.00"),
    _fact("recourse", "wide", "DRAWN-WIDE", "08-19", amount="450"),
    *(_fact("recourse", f"draw-{rep}", rep, "08-19", amount="55") for rep in ("DRAWN-PAID", "DRAWN-LESS")),
    _pay("paid-DRAWN", "DRAWN-PAID", "08-19", "55.00"),
    *(_fact("balance_written_off", f"off-{rep}", rep, "09-02", amount="500") for rep in ("DRAWN-LATE", "ESTATE")),
    _read("middle", "MIDDLE", "09-16"),
    _read("itr", "NORTH", "08-17", utility="aep_north"),
    _close("09-30", "period_closed"),
]
# With base charges, and suspect reads held.
HELD = [_read(f"wild-{rep}", rep, "10-05", kwh="900000") for rep in ("RELEASED", "HELD")]
# With base charges.
AUTUMN = [
    *(_read(f"october-{rep}", rep, "10-07") for rep in ("SHORT", "RESTORED", "LOWERED", "WITHHOLDS", "TWICE")),
    *(_read(f"october-{rep}", rep, "10-07") for rep in ("SAME-ID", "BANKED", "EXPOSED")),
    _read("october-SLIP", "SLIP", "10-07", **SMALL),
    _read("october-next", "WITHHOLDS", "10-12", premise="ACROSS"),
    _cash("EXPOSED", "15"),
    _fact("recourse", "late-draw", "DRAWN-LATE", "10-02", amount="40"),
    _pay("estate", "ESTATE", "10-02", "25.00"),
    _read("less", "DRAWN-LESS", "06-08", kwh="200", replaces="june-DRAWN-LESS", billed_on="2026-10-08"),
    _read("true", "ESTIMATED", "05-04", kwh="2500", replaces="guess", billed_on="2026-10-21"),
    _read("freed", "FREED", "10-09", kwh="950", replaces="awaited"),
    _close("11-01"),
]
# Without base charges.
BARE = [
    _read("one-more", "SHORT", "10-07", kwh="901", replaces="october-SHORT"),
    _of_read("read_released", "release", "RELEASED", "wild-RELEASED", "11-02"),
    _read("awaited", "FREED", "10-09"),
]
# In one batch, so that the 150th day of the read "150" is closed before the change is replayed.
OVERTAKING = [_tcrf("raise", "2026-06-01", "11-02", "0.03"), _close("11-02")]
# With base charges.
WINTER = [
    _fact("credit_rating", "junk", "DOWNGRADED", "11-03", agency="sp", rating="BB", provider="BANK"),
    _dispute("WITHHOLDS", "11-12", "10-07", "15", withheld=True),
    _pay("the-rest", "WITHHOLDS", "11-12", "116.74"),
    _resolved("METERING", "won", interest_rate="0.04", metering_fault=True),
    _resolved("LOST", "lost"),
    _pay("banked", "BANKED", "11-09", "61.00", trace="TR70001"),
    *(_pay(name, "TWICE", "11-09", "30.00", trace="TR70002") for name in ("once", "twice")),
    _close("11-30"),
    _tcrf("slip", "2026-10-04", "12-01", "0.003"),
    _undo("undo", "slip", "12-01"),
    _undo("undo-again", "slip", "12-01"),
    _tcrf("old-slip", "2025-09-01", "12-01", "0.003"),
    _undo("old-undo", "old-slip", "12-01"),
    _of_read("read_cancelled", "oops", "RESTORED", "october-RESTORED", "12-01"),
    _read("restored", "RESTORED", "10-07", replaces="october-RESTORED"),
    _read("lowered", "LOWERED", "10-07", kwh="90", replaces="october-LOWERED"),
    _read("raised", "LOWERED", "10-07", replaces="lowered"),
    _tcrf("between", "2026-08-17", "12-01", "0.0192", "residential"),
    change("itr-credit", "ITR", "2026-07-30", "2026-12-01", factors={"residential": "-0.004"})
    | {"utility": "aep_north", "units": {"residential": "kwh"}},
    _close("12-02"),
    # Its day is still open when the store is upgraded.
    _tcrf("open-slip", "2026-10-04", "12-03", "0.004"),
    _undo("open-undo", "open-slip", "12-03"),
]
WAITING = [
    _of_read("read_cancelled", "early-cancel", "EARLY", "to-come", "12-03"),
    _read("early-rebill", "EARLY", "11-20", premise="SOON", replaces="also-to-come"),
    _fact("payment_returned", "early-return", "BANKED", "12-03", payment="not-yet-paid"),
]
REJECTED = [
    _pay("october-SAME-ID", "SAME-ID", "11-09", "65.87"),
    _read("october-SAME-ID", "SAME-ID", "10-07", utility="centerpoint"),
    _read("no-class", "SHORT", "11-07", rate_class="castle"),
    b"{broken",
]
# In order; a cancel that took the rebill; a second cancel that was ignored; a cancel after its rebill; one that waits.
X12 = interchange(
    *_867(1, ("00", 19, 800), ("01", 24, 800), ("05", 24, 700)),
    *_867(2, ("00", 19, 800), ("00", 24, 800), ("01", 24, 800)),
    *_867(3, ("00", 19, 800), ("01", 24, 800), ("05", 24, 800), ("01", 24, 800)),
    *_867(4, ("00", 19, 800), ("05", 24, 800), ("01", 24, 800)),
    *_867(5, ("01", 24, 800)),
).encode()
# These two were never sent to the release.
AWAITED_X12 = interchange(transaction(usage(800), "5-late", esi_id="10443720000000905")).encode()
LATER_X12 = interchange(transaction(usage(800), "4-again", "01", made="20261124", esi_id="10443720000000904")).encode()
IMPORT = ["import", "-", "--rep", "X12", "--rate-class", "residential"]
STATEMENT = b"""Date,Description,Amount
2026-11-09,ACH CREDIT TRACE TR70001,61.00
2026-11-10,ACH CREDIT UNKNOWN SENDER,65.87
2026-11-10,SALE OF A TRUCK,4321.00
"""
DISMISSED = "4321.00"

LOCKED_REPORTS = ("aging", "statement", "trustee", "revenue", "journal", "forgone")
# What is asked of the store, by a name for the answer.
QUESTIONS = {
    **{name: ["report", name, "--as-of", LOCKED_THROUGH, "--utility", "oncor"] for name in LOCKED_REPORTS},
    **{name: [name, "list"] for name in ("rejected", "waiting", "suspect", "repeats")},
    "unclaimed": ["reconcile"],
}
