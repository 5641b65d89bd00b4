"""The board, and from a REP down to one charge."""

import secrets
from datetime import date
from decimal import Decimal
from typing import Any

from fastapi import APIRouter, Response

from riderflow.amounts import ZERO, dollars
from riderflow.dates import DAY
from riderflow.engine import accounts
from riderflow.engine.read import explain, feeds, reports, status
from riderflow.events.facts import invoice_id
from riderflow.ledger.account import Account
from riderflow.store import accounts as stored
from riderflow.store import outbox
from riderflow.store.transaction import Transaction
from riderflow.web import api, charts
from riderflow.web.access import AsOf, Visitor, day_of
from riderflow.web.api import After
from riderflow.web.pages import go_to, render

INVOICES_PER_PAGE = 25
CHARGES_PER_PAGE = 50
router = APIRouter()
_VERBS = {"default": "defaults", "credit_default": "defaults", "penalty": "is penalized", "late": "is late"}


def outlook(summary: dict[str, Any]) -> tuple[tuple[int, date], str]:
    """How urgent an account is, least value first, and its next deadline in words."""
    if summary["status"] == "default":
        needs = [f"{dollars(summary['overdue'])} paid"] * bool(Decimal(summary["overdue"]))
        needs += [f"{dollars(summary['credit']['shortfall'])} more support"] * (
            summary["credit"]["standing"] == "short"
        )
        return (
            0,
            summary["default_since"],
        ), f"In default since {summary['default_since']}; the cure is {' and '.join(needs) or 'more support'}"
    coming = [each for each in summary["deadlines"] if each["kind"] in _VERBS]
    late = {invoice["invoice"] for invoice in summary["invoices"] if invoice["due_on"] < summary["as_of"]}
    grave = [d for d in coming if d["kind"] == "credit_default" or (d["kind"] == "default" and d["subject"] in late)]
    if not (listed := grave or coming):
        return (3, date.max), "Nothing is due"
    last_day, kind = listed[0]["last_day"], listed[0]["kind"]
    amount = sum((Decimal(d["amount"]) for d in listed if (d["last_day"], d["kind"]) == (last_day, kind)), ZERO)
    days = (last_day - summary["as_of"]).days + 1
    when = "tomorrow" if days == 1 else f"in {days} days"
    what = f"{dollars(amount)}{' of support' * (kind == 'credit_default')}"
    return (1 if grave else 2, last_day), f"{_VERBS[kind].capitalize()} {when} unless {what} arrives by {last_day}"


def _row(db: Transaction, account: Account, subject: status.Subject) -> dict[str, Any]:
    summary = status.described(db, subject, account)
    urgency, words = outlook(summary)
    return {**summary, "exposure": reports.exposed(account, summary), "urgency": urgency, "outlook": words}


@router.get("/")
def board(visit: Visitor, as_of: AsOf) -> Response:
    rows, ages = [], dict.fromkeys(reports.AGES, ZERO)
    with visit.engine.reading() as db:
        for subject in (
            status.subjects(db, visit.engine.tariffs, as_of, visit.holder.rep, live=True) if visit.visible(db) else ()
        ):
            account = accounts.account_on(db, *subject)
            rows.append(_row(db, account, subject))
            ages = {name: ages[name] + amount for name, amount in reports.aged(account).items()}
    rows.sort(key=lambda row: (row["urgency"], -Decimal(row["overdue"])))
    totals = {name: sum((Decimal(row[name]) for row in rows), ZERO) for name in ("balance", "overdue")}
    return render("board.html", visit, rows=rows, totals=totals, bars=charts.bars(ages), as_of=as_of)


@router.get("/changes")
def changes(visit: Visitor) -> Response:
    """Changes whenever a page that this visitor can see might have."""
    with visit.engine.reading() as db:
        return api.as_json(feeds.version(db, visit.holder.rep))


@router.get("/reps/{utility}/{rep}")
def rep_page(visit: Visitor, utility: str, rep: str, as_of: AsOf, before: str = "", paid: str = "") -> Response:
    with visit.account(rep, utility, as_of) as (db, subject):
        end = min(day_of(before), subject.day + DAY) if before else subject.day + DAY
        days = stored.invoice_days(db, subject.ref.account, end, INVOICES_PER_PAGE + 1)
        shown = days[:INVOICES_PER_PAGE]
        invoices = (
            [row for row in reports.invoices(db, subject, shown[-1])[::-1] if row["billed_on"] < end] if shown else []
        )
        account = _row(db, accounts.account_on(db, *subject), subject)
        flags = feeds.flags(db, subject.ref, subject.day)
    return render(
        "rep.html",
        visit,
        account=account,
        invoices=[{**row, "timeline": charts.timeline(row, subject.day)} for row in invoices],
        older=shown[-1] if len(days) > len(shown) else None,
        flags=flags,
        as_of=as_of,
        paid=bool(paid),
        nonce=secrets.token_hex(8),
    )


@router.get("/reps/{utility}/{rep}/invoices/{billed_on}")
def invoice_page(
    visit: Visitor, utility: str, rep: str, billed_on: str, after: After = 0, format: str = ""
) -> Response:
    with visit.account(rep, utility) as (db, subject):
        day = day_of(billed_on)
        found = explain.explain(db, visit.engine.tariffs, invoice_id(utility, rep, day), [subject.ref])
        if format == "csv":
            return api.invoice_lines(visit, subject.ref, day)
        charges = feeds.as_told(outbox.invoice_page(db, subject.ref.account, day, after, CHARGES_PER_PAGE + 1))
    shown = charges[:CHARGES_PER_PAGE]
    following = shown[-1]["seq"] if len(charges) > len(shown) else None
    line = charts.timeline(found, found["as_of"])
    return render("invoice.html", visit, invoice=found, timeline=line, charges=shown, after=after, following=following)


@router.get("/explain")
def explanation(visit: Visitor, id: str) -> Response:
    with visit.engine.reading() as db:
        found = explain.explain(db, visit.engine.tariffs, id, visit.visible(db))
    if found["about"] == "invoice":
        return go_to("reps", found["utility"], found["rep"], "invoices", found["billed_on"])
    return render("charge.html", visit, found=found, charge=found["charge"])


@router.get("/search")
def search(visit: Visitor, premise: str = "") -> Response:
    premise = premise.strip().removeprefix("'")
    with visit.engine.reading() as db:
        charges = feeds.premise_charges(db, premise, visit.visible(db)) if premise and "\0" not in premise else []
    return render("search.html", visit, premise=premise, charges=charges)
