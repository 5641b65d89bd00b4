"""The factors in force, and quotes, under /v1. They are the utility's as it bills, with its rate changes."""

from datetime import date
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Response

from riderflow.desk import quotes
from riderflow.errors import Refused, unknown
from riderflow.rating.rendering import priced_fields
from riderflow.reports import rates
from riderflow.reports.explain import arithmetic
from riderflow.tariff.schedule import Schedule
from riderflow.web import answers
from riderflow.web.access import Visit, Visitor, day_of
from riderflow.web.api import as_json

router = APIRouter(prefix="/v1")
Utility = Annotated[str | None, Query(description="Needed unless the token reaches accounts at just one.")]
On = Annotated[str, Query(description="The read date. By default today.")]
Number = Annotated[str | None, Query(description="A decimal number.")]


def _schedule_and_day(visit: Visit, utility: str | None, on: str) -> tuple[Schedule, date]:
    with visit.engine.reading() as db:
        names, own = visit.engine.tariffs.names(db), {ref.utility for ref in visit.visible(db)}
        if utility is None and len(own) != 1:
            raise Refused(f"add ?utility=, one of {', '.join(sorted(own or names))}")
        if (utility := own.pop() if utility is None else utility) not in names:
            raise HTTPException(404, str(unknown("utility", utility, names)))
        schedule = visit.engine.tariffs.utility(db, utility).schedule
    return schedule, day_of(on) if on else visit.engine.today(schedule.book.zone)


@router.get("/rates", response_model=answers.Factors)
def list_factors(visit: Visitor, utility: Utility = None, on: On = "") -> Response:
    """Each rider's factors on a read date, with its title and their sources."""
    schedule, day = _schedule_and_day(visit, utility, on)
    book, factors = schedule.book, []
    for row in rates.in_force(schedule, day):
        rider = book.riders[row["rider"]]
        classes = sorted(book.rate_classes_of(rider, row["column"])) if row["column"] else []
        factors.append({**row, "title": rider.title, "rate_classes": classes})
    return as_json({"utility": book.utility, "on": day, "factors": factors})


@router.get("/quote", response_model=answers.Quote)
def get_quote(
    visit: Visitor,
    rate_class: str,
    kwh: Annotated[str, Query(description="A decimal number.")],
    utility: Utility = None,
    on: On = "",
    days: Annotated[int, Query(ge=1, le=3650, description="The length of the period.")] = quotes.USUAL_DAYS,
    ncp_kw: Number = None,
    billing_kw: Number = None,
    four_cp_kw: Number = None,
    others: Annotated[list[str], Query(alias="set", description="Another field, like ncp_kva=40.")] = [],  # noqa: B006
    flag: Annotated[list[str], Query(description="A flag of the read, such as idr.")] = [],  # noqa: B006
    with_base: Annotated[bool | None, Query(description="By default, as the utility bills.")] = None,
) -> Response:
    """What one read would be billed, at a premise with no earlier reads."""
    schedule, day = _schedule_and_day(visit, utility, on)
    fields: dict[str, Any] = {"kwh": kwh, "ncp_kw": ncp_kw, "billing_kw": billing_kw, "four_cp_kw": four_cp_kw}
    for name, sign, value in (each.partition("=") for each in others):
        if not sign:
            raise Refused("set is a name and a value, like set=ncp_kva=40")
        if fields.get(name) is not None or name in ("rate_class", "period_start", "period_end", "utility"):
            raise Refused(f"{name[:64]} is given twice. Leave it out of set")
        fields[name] = int(value) if name == "standby_days" and value.isdecimal() and len(value) < 9 else value
    period = quotes.period(day, days)
    fields |= dict.fromkeys(flag, True) | {"rate_class": rate_class} | period
    options = visit.engine.options.under(schedule.policy.on(day))
    priced = quotes.quote(schedule, fields, options if with_base is None else options._replace(with_base=with_base))
    quoted = priced_fields(priced)
    for shown, line in zip(quoted["lines"], priced.lines, strict=True):
        price, title = line.price, schedule.book.riders[line.price.rider].title
        shown |= {"title": title, "reference": price.reference, "source": price.source, "arithmetic": arithmetic(line)}
    return as_json({"utility": schedule.book.utility, **period, **quoted})
