"""A made-up Oncor market in ordinary years: the same premises each month, REPs that pay, and days that close.

Month 1 is June 2023. Ids are random, ESI IDs are in no order, and the largest of the 120 REPs has a fifth of all.
"""

import random
from collections import Counter
from datetime import date, timedelta
from itertools import accumulate

from riderflow.dates import add_months

CYCLES = 21
REPS = [f"REP-{number}" for number in range(120)]
_SIZES = list(accumulate(1 / rank for rank in range(1, len(REPS) + 1)))
_CLASSES = ["residential"] * 86 + ["secondary_small"] * 9 + ["secondary_large"] * 5


def first_day(month):
    return add_months(date(2023, 6, 1), month - 1)


def reads(premises, month):
    """Cycle by cycle, as a utility sends them."""
    for cycle in range(CYCLES):
        lasting, this_month = random.Random(cycle), random.Random(f"{cycle} {month}")
        start, end = (str(first_day(each) + timedelta(cycle * 27 // 20)) for each in (month - 1, month))
        for number in range(cycle, premises, CYCLES):
            rate_class, usual = lasting.choice(_CLASSES), min(lasting.lognormvariate(6.9, 0.45), 5000)
            has_demand = rate_class == "secondary_large"
            read = {
                "type": "meter_read",
                "id": f"{this_month.getrandbits(128):032x}",
                "utility": "oncor",
                "premise": f"1044372{number * 2654435761 % 10**10:010}",
                "rep": lasting.choices(REPS, cum_weights=_SIZES)[0],
                "rate_class": rate_class,
                "period_start": start,
                "period_end": end,
                "kwh": str(round(usual * this_month.uniform(0.7, 1.3) * (12 if has_demand else 1))),
            }
            if has_demand:
                read["ncp_kw"] = str(11 + round(usual * this_month.uniform(0.032, 0.048)))
            if this_month.randrange(200) == 0:
                read["estimated"] = True
            yield read


def payments_and_close(premises, month):
    """Each REP pays each of last month's invoices after 30 days, a little over. Then the month's days close."""
    owed = Counter()
    for read in reads(premises, month - 1) if month > 1 else ():
        owed[read["period_end"], read["rep"]] += 40 + int(read["kwh"]) // 14 + 10 * int(read.get("ncp_kw", 0))
    for (day, rep), dollars in sorted(owed.items()):
        paid = {"amount": f"{dollars}.00", "method": "eft", "received_on": date.fromisoformat(day) + timedelta(30)}
        yield {"type": "payment", "id": f"paid-{rep}-{day}", "utility": "oncor", "rep": rep, **paid}
    last = first_day(month + 1) - timedelta(1)
    yield {"type": "day_closed", "id": f"closed-{last}", "utility": "oncor", "date": last}
