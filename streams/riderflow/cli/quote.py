"""quote: the price of one read, with no store and no file."""

from datetime import date
from typing import Annotated, Any

from typer import Option

from riderflow.amounts import dollars
from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.desk import quotes
from riderflow.engine.core import today_in
from riderflow.files import cells
from riderflow.files.books import load_books
from riderflow.files.usage.importing import book_for
from riderflow.rating.rendering import priced_fields
from riderflow.rating.selection import Options
from riderflow.tariff.schedule import Schedule

Demand = Annotated[str | None, Option(metavar="KW", show_default=False)]


def quote(
    rate_class: Annotated[str, Option(help="Such as residential.")],
    kwh: Annotated[str, Option(metavar="KWH", help="The usage.")],
    utility: o.Utility = None,
    on: Annotated[date | None, o.day("--on", "The read date. By default today.")] = None,
    days: Annotated[int, Option(min=1, max=3650, help="The length of the period.")] = quotes.USUAL_DAYS,
    ncp_kw: Demand = None,
    billing_kw: Demand = None,
    four_cp_kw: Demand = None,
    others: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="Another field, such as ncp_kva=40 or load_factor=0.13."),
    ] = None,
    flags: Annotated[list[str] | None, Option("--flag", help="A flag of the read, such as idr.")] = None,
    with_base: o.WithBase = False,
    carry_forward: o.CarryForward = None,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Price one read, and show where each factor comes from."""
    book = book_for(load_books(rates, o.read_options()), utility, rate_class)
    day, rate_class = on or today_in(book.zone), cells.one_of(rate_class, book.classes)
    fields: dict[str, Any] = {"kwh": kwh, "ncp_kw": ncp_kw, "billing_kw": billing_kw, "four_cp_kw": four_cp_kw}
    for name, value in o.pairs(others, "--set ncp_kva=40").items():
        fields[name] = int(value) if name == "standby_days" and value.isdecimal() else value
    fields |= dict.fromkeys(flags or (), True)
    fields |= {"rate_class": rate_class, **quotes.period(day, days)}
    schedule = Schedule(book)
    priced = quotes.quote(schedule, fields, Options.chosen(carry_forward, with_base))
    if json:
        output.as_json(priced_fields(priced))
        return
    rows = quotes.sourced_lines(priced)
    title = f"{book.name}, {rate_class}: {kwh} kWh read on {day}"
    output.table(
        rows, ["rider", "quantity", "unit", "factor", "amount", "effective", "source"], title, "No rider is priced."
    )
    scope = "" if with_base else ", riders only. --with-base adds the base charges."
    output.say(f"Total: {dollars(priced.total)}{scope}")
    for rider, reason in priced.plan.unpriced:
        output.say(f"{rider} is unpriced, and not in the total: {reason}.")
    if note := quotes.power_factor_note(schedule, fields):
        output.say(note)
    output.say()
    for words in quotes.remarks(priced):
        output.say(words)
