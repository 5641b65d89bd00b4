"""events, status, report, explain and verify: the commands that only read."""

import sys
from dataclasses import asdict
from datetime import date
from decimal import Decimal
from enum import StrEnum
from typing import Annotated, Any

from typer import Argument, Exit, Option

from riderflow import csvout
from riderflow.amounts import counted, dollars
from riderflow.cli import options as o
from riderflow.cli import output, summaries
from riderflow.desk import outlook
from riderflow.engine.core import collect_seldom
from riderflow.errors import Refused, unknown
from riderflow.events.outgoing import OUTGOING
from riderflow.files.ledger_names import load_ledger_names
from riderflow.recomputing import verify as verifying
from riderflow.reconciliation import findings
from riderflow.reports import catalog, feeds, holds, work_lists
from riderflow.reports import explain as explaining
from riderflow.reports.report import Request, total
from riderflow.reports.status import subjects
from riderflow.store import accounts, journal, outbox

ReportName = StrEnum("ReportName", list(catalog.BY_NAME))  # type: ignore[misc]


def events(
    db: o.Db = o.DEFAULT_DB,
    rep: o.Rep = None,
    utility: o.Utility = None,
    types: Annotated[list[str] | None, Option("--type", help="Only this type. May be repeated.")] = None,
    after: Annotated[
        int, Option(min=0, max=outbox.MAX_POSITION, metavar="SEQ", help="Only those with a higher seq.")
    ] = 0,
    json: Annotated[bool, Option("--json", hidden=True)] = False,
) -> None:
    """Print events out as JSON Lines."""
    for name in set(types or ()) - OUTGOING.keys():
        raise unknown("type", name, OUTGOING)
    with o.stored(db).reading() as connection:
        chosen: list[Any] = accounts.refs(connection, rep, utility) if rep or utility else [None]
        if not chosen:
            output.warn(f"nothing has been billed to {' at '.join(filter(None, [rep or 'any REP', utility]))}")
        if rep and after and len(chosen) > 1:
            raise Refused(f"{rep} has a feed at each of {', '.join(ref.utility for ref in chosen)}. Pass --utility")
        for ref in chosen:
            sys.stdout.buffer.writelines(
                f"{body}\n".encode() for body in feeds.published(connection, ref, types or (), after)
            )


def status(
    db: o.Db = o.DEFAULT_DB,
    as_of: o.AsOf = None,
    rep: o.Rep = None,
    utility: o.Utility = None,
    now: o.Now = False,
    json: o.Json = False,
) -> None:
    """Each REP's status, balance and open invoices."""
    o.check_one_day(as_of, now)
    engine = o.stored(db)
    with engine.reading() as connection:
        chosen = subjects(connection, engine.tariffs, as_of, rep, utility, now=now)
        credits = findings.unclaimed_now(connection, engine.tariffs)
        rows = [outlook.account_status(connection, subject, in_full=bool(json or rep or credits)) for subject in chosen]
        payments = work_lists.rejected_payments(connection)
        for reason in holds.now(connection).values():
            output.warn(f"no day is being closed: {reason}")
    for row in rows if credits else ():
        for line in findings.like_what_is_owed(credits, row):
            output.warn(f"{dollars(line.amount)} came to the bank on {line.day}, unclaimed. It may be {row['rep']}'s")
    for row in rows:
        row["rejected_payments"] = work_lists.of_account(payments, row)
        for each in row["rejected_payments"]:
            output.warn(
                f"{row['rep']}'s payment {each['id']} of {each['amount']} was rejected, and is not counted at "
                f"{row['utility']}: {each['reason']}. See `riderflow rejected list`"
            )
    if later := [row for row in rows if row["later_events_through"] and not as_of]:
        output.note(
            f"Later events, through {max(row['later_events_through'] for row in later)}, are not counted for "
            f"{', '.join(dict.fromkeys(row['rep'] for row in later))}. --now counts them."
        )
    for replay in engine.replays():
        output.note(f"The replay of {replay.cause} is at {replay.scanned:,} of {replay.total:,} reads.")
    if json:
        output.as_json(rows)
        return
    summaries.accounts(rows)
    for row in rows:
        if rep:
            columns = ["invoice", "due_on", "amount", "unpaid", "penalty_unpaid"]
            output.table(row["invoices"], columns, f"Open invoices at {row['utility']}", "None.")
            output.say(f"Credit standing: {row['credit']['standing']}")
            output.say(f"{outlook.outlook(row).words}.")
        for advice in row["recommendations"] + row["reminders"]:
            output.say(f"{row['rep']}: {advice}")


def report(
    name: ReportName,
    db: o.Db = o.DEFAULT_DB,
    as_of: o.AsOf = None,
    rep: o.Rep = None,
    utility: o.Utility = None,
    since: Annotated[date | None, o.day("--since", "The first day, for all but aging, exposure and deadlines.")] = None,
    days: Annotated[int, Option(min=0, max=3650, help="For deadlines: how far ahead.")] = 14,
    restated: o.Restated = False,
    now: o.Now = False,
    names: o.LedgerNames = None,
    json: o.Json = False,
    csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    beancount: Annotated[bool, Option("--beancount", help="Print the journal in Beancount's format.")] = False,
) -> None:
    """Aging, statements, exposure, the trustee's dues, deadlines, provisional, forgone, revenue, or the journal."""
    o.check_one_day(as_of, now)
    engine, chosen = o.stored(db), catalog.BY_NAME[name.value]
    if beancount and "beancount" not in chosen.exports:
        raise Refused("--beancount is for `report journal`")
    with engine.reading() as connection:
        request = Request(as_of, since, rep, utility, days, load_ledger_names(names), restated, now)
        rows, columns = catalog.rows(connection, engine.tariffs, chosen, request), chosen.columns
    if json:
        output.as_json(rows)
    elif csv or beancount:
        sys.stdout.buffer.writelines(
            line.encode() for line in (csvout.lines(columns, rows) if csv else chosen.exports["beancount"](rows))
        )
    else:
        # What is the same on every row goes above the table, to leave room for the figures.
        same = [c for c in ("utility", "rep", "as_of") if c in columns and len({row[c] for row in rows}) == 1]
        title = ", ".join([chosen.title, *(str(rows[0][column]) for column in same)])
        output.table(
            rows,
            [c for c in columns if c not in same and (c not in ("note", "belongs_to") or any(row[c] for row in rows))],
            title,
        )
        if chosen.grand_total:
            output.say(f"In all: {dollars(total(rows, chosen.grand_total))}")


def explain(
    id: Annotated[str, Argument(help="The id of a charge, read, invoice, penalty or account event.")],
    utility: o.IdsUtility = None,
    rep: o.IdsRep = None,
    as_of: Annotated[date | None, o.day("--as-of", "Any date. By default every accepted event counts.")] = None,
    db: o.Db = o.DEFAULT_DB,
    json: o.Json = False,
) -> None:
    """Why this amount."""
    engine = o.stored(db)
    with engine.reading() as connection:
        visible = accounts.refs(connection)
        found = explaining.explain(connection, engine.tariffs, id, visible, True, utility, rep, as_of, now=True)
    if json:
        output.as_json(found)
    elif found["about"] == "invoice":
        _explain_invoice(found)
    elif found["about"] == "event":
        _explain_event(found)
    else:
        _explain_charge(found)


def _explain_event(found: dict[str, Any]) -> None:
    event = found["event"]
    output.say(f"{found['id']}: {event['type']} for {found['rep']} at {found['utility']}, {found['date']}")
    for name, value in event.items():
        if name not in ("type", "id", "utility", "rep", "date"):
            output.say(f"  {name}: {value}")
    output.say(f"Entered by {found['entered_by'] or 'nobody named'}.")
    if found["state"]:
        output.say(f"It is {found['state']}, and does not count.")
    if others := found["one_payment_with"]:
        output.say(f"It counts as one payment with {', '.join(others)}: money from the bank, and its advice.")
    for later in found["named_by"]:
        output.say("It is named by {id} ({type}).".format(**later))
    output.say()
    output.table(found["entries"], ["date", "type", "invoice", "amount", "reason"], "Its effects", "None.")


def _explain_charge(found: dict[str, Any]) -> None:
    charge = found["charge"]
    output.say("Read {read}: premise {premise}, {rate_class}, {period_start} to {period_end}".format(**charge))
    output.say("{id} ({kind}) is {0}, on {invoice}, due {due_on}.".format(dollars(charge["total"]), **charge))
    if not found["stands"]:
        output.say("It does not stand: see the corrections below.")
    if found["suspect"]:
        output.say(f"The read was marked suspect: {found['suspect']}.")
    for line in found["lines"]:
        marks = [mark.replace("_", " ") for mark in ("assumed", "provisional", "since_corrected") if line.get(mark)]
        if line["rate_change"]:
            marks.append(f"by rate change {line['rate_change']}")
        if line["changed_by"]:
            marks.append(f"entered by {line['changed_by']}")
        if line["confirmed"]:
            marks.append(line["confirmed"])
        output.say()
        output.say(f"{line['rider']:<6} {line['arithmetic']}")
        output.say(f"       quantity: {line['determinant']}")
        output.say(f"       factor: {', '.join([f'''effective {line['effective'] or 'undated'}''', *marks])}")
        output.say(
            "       source: " + "; ".join(dict.fromkeys(filter(None, map(line.get, ("source", "reference", "sheet")))))
        )
        if line["credit"]:
            output.say(f"       transcribed in: {line['credit']}")
    output.say()
    for title, key in (("Unpriced", "unpriced"), ("Left out", "left_out")):
        if found[key]:
            output.table(found[key], ["rider", "reason"], title)
    if len(found["chain"]) > 1:
        output.table(
            found["chain"], ["id", "kind", "cause", "invoice", "total"], f"Corrections, {dollars(found['net'])} net"
        )
    if Decimal(found["forgone"]):
        cited = f" ({number})" if (number := found["time_limit_paragraph"]) else ""
        output.say(
            f"{dollars(found['forgone'])} is forgone: it was found after the time limit on underbillings{cited}."
        )


def _explain_invoice(found: dict[str, Any]) -> None:
    still_open = "" if found["issued"] else " (its day is still open)"
    output.say(f"{found['invoice']}{still_open}: {counted(found['charges'], 'charge')}")
    output.say(
        f"{dollars(found['transition'])} transition + {dollars(found['delivery'])} delivery = "
        f"{dollars(found['amount'])}, due {found['due_on']}"
    )
    output.say()
    columns = ["date", "type", "event", "how", "to", "on_time", "transition", "delivery", "amount"]
    rows = [
        {
            **entry,
            "event": entry.get("payment") or entry.get("fact"),
            "how": entry.get("method") or entry.get("kind") or entry.get("source"),
        }
        for entry in found["entries"]
    ]
    output.table(rows, columns, "What was counted", "No payment or penalty.")
    for step in (step for step in found["history"] if step["mark"] in ("returned", "return")):
        output.say(f"{step['date']}: {step['what']}: {dollars(step['amount'])} ({step['event']}).")
    for line in found["penalty_working"]:
        output.say(f"Penalty on {line}")
    for undone in found["penalties_reversed"]:
        output.say(
            f"A penalty of {dollars(undone['amount'])} on {undone['date']} was reversed by a later fact or correction."
        )
    output.say(
        f"Unpaid at the end of {found['as_of']}: {dollars(found['unpaid'])}, "
        f"and {dollars(found['penalty_unpaid'])} of penalty."
    )


def verify(db: o.Db = o.DEFAULT_DB, json: o.Json = False) -> None:
    """Recompute everything from the journal, and compare it with the store."""
    store = o.stored(db).store
    with store.reading() as connection:
        entries = journal.last_position(connection)
    collect_seldom()
    with output.progress() as show:
        verdict = verifying.verify(store, lambda done: show("recomputing", done, entries))
    if json:
        output.as_json({"ok": not verdict.differences, **asdict(verdict)})
    elif verdict.differences:
        output.say("The store disagrees with its journal. The first differences:")
        for difference in verdict.differences:
            output.say(f"  {difference}")
    else:
        output.say(
            f"The store agrees with its journal: {verdict.journal_entries:,} entries "
            f"give the same {verdict.rows_compared:,} rows."
        )
    if verdict.replays_unfinished:
        output.warn("a replay is unfinished, so reads were not yet checked against the final book")
    raise Exit(1 if verdict.differences else 0)
