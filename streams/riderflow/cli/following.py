"""follow: a REP's own proved copy of its feed."""

import os
import signal
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import orjson
from typer import Argument, Exit, Option

from riderflow.amounts import counted, dollars
from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.errors import Refused
from riderflow.files.books import load_books
from riderflow.following import findings, resyncing
from riderflow.following.copy import Copy, Feed, opened
from riderflow.following.events import FeedChanged
from riderflow.following.folding import Difference
from riderflow.following.over_http import POLL_SECONDS, TRIES, Retries, Server
from riderflow.tariff.book import Book
from riderflow.web.tokens import check_rep

Row = dict[str, Any]
SECONDS_BETWEEN_REPORTS = 5


class CutShort(Exception):
    """With the utility, the first seq that did not come, and the reason."""


@dataclass(frozen=True)
class Source:
    url: str | None
    broker: str | None
    utility: str | None
    keep_going: bool
    retries: Retries

    def read_into(self, copy: Copy, caught_up: Callable[[], bool] = lambda: False) -> None:
        """Whenever it reaches the feed's end it asks `caught_up` whether to go on."""
        if self.broker:
            from riderflow.kafka.following import read_into
            from riderflow.kafka.settings import Settings

            settings = Settings.of(self.broker, os.environ)
            return read_into(copy, settings, self.utility, self.keep_going, self.retries, caught_up)
        token = os.environ.get("RIDERFLOW_TOKEN", "").strip()
        with closing(Server(self.url or "", copy.rep, token, self.retries)) as server:
            while True:
                self._catch_up(copy, server)
                if not caught_up():
                    return
                time.sleep(POLL_SECONDS)

    def _catch_up(self, copy: Copy, server: Server) -> None:
        ends, feeds = server.last_seqs(), copy.feeds()
        if self.utility and ends and self.utility not in {*ends, *feeds}:
            raise Refused(f"{copy.rep} has no feed at {self.utility}, only at {' and '.join(ends)}")
        for name in [self.utility] if self.utility else sorted({*ends, *feeds}):
            for page in server.pages(name, feeds[name].cursor if name in feeds else None):
                copy.add(page, self.keep_going)
            if (seq := copy.feeds().get(name, Feed()).account.seq) < ends.get(name, 0):
                raise CutShort(
                    name, seq + 1, f"the feed is said to end at seq {ends[name]}, but its pages end at {seq}"
                )


def follow(
    rep: Annotated[str, Option(help="Whose feed.")],
    into: Annotated[Path, Option(metavar="FILE", help="The SQLite file that keeps your copy.")],
    url: Annotated[str | None, Argument(help="The utility's server. Put your token in RIDERFLOW_TOKEN.")] = None,
    broker: Annotated[str | None, Option(help="Kafka, as host:port, in place of a URL.")] = None,
    utility: Annotated[str | None, Option(help="Only the feed at this utility. By default every one.")] = None,
    once: Annotated[bool, Option("--once", help="Stop at the feed's end, instead of waiting for more.")] = False,
    resync: Annotated[bool, Option("--resync", help="Read the whole feed again, show what changed, and stop.")] = False,
    keep_going: Annotated[
        bool, Option("--keep-going", help="Note an event that cannot be proved, and go on past it.")
    ] = False,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Keep a REP's own copy of its feed, and prove every cent of it."""
    check_rep(rep)
    if (url is None) == (broker is None):
        raise Refused("give either the URL of the utility's server, or --broker")
    if url is not None and not os.environ.get("RIDERFLOW_TOKEN", "").strip():
        raise Refused("put your token in RIDERFLOW_TOKEN. The utility makes one with `riderflow token create --rep`")
    once = once or resync
    source = Source(url, broker, utility, keep_going, Retries(TRIES if once else None, output.warn))
    books = load_books(rates, o.read_options())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with opened(into, rep) as copy:
        if resync and utility and copy.feeds().keys() - {utility}:
            raise Refused(f"{into} has other utilities' feeds too, and a resync replaces it all. Drop --utility")
        is_proved = _follow(copy, source, Reports(copy, books, json, once), resync)
    raise Exit(0 if is_proved else 1)


def _follow(copy: Copy, source: Source, reports: "Reports", resync: bool) -> bool:
    try:
        if resync:
            return reports.show(resync=resyncing.resync(copy, source.read_into))
        source.read_into(copy, reports.caught_up)
    except Difference as difference:
        event = difference.event
        stopped = {"utility": event.utility, "seq": event.seq, "id": event.id, "reason": difference.reason}
        reports.show(stopped=stopped)
        kept = "The copy is left as it was" if resync else f"The copy stops before seq {event.seq}"
        output.note(f"{kept}. Tell the utility; --keep-going notes the event and goes on.")
        if source.broker and "a gap" in difference.reason:
            output.note("If Kafka has only dropped its older events, run it with the utility's URL to catch up.")
        return False
    except CutShort as short:
        utility, seq, reason = short.args
        return reports.show(stopped={"utility": utility, "seq": seq, "id": "missing", "reason": reason})
    except FeedChanged as why:
        return reports.show(changed=str(why))
    except KeyboardInterrupt:
        if reports.once:
            raise
        return reports.is_proved
    return reports.show()


class Reports:
    """With `once` there is one. Otherwise one follows each time that the copy has grown."""

    def __init__(self, copy: Copy, books: Mapping[str, Book], json: bool, once: bool) -> None:
        self.copy, self.books, self.json, self.once = copy, books, json, once
        self.is_proved = True
        self._shown: list[Row] | None = None
        self._next_at = 0.0

    def caught_up(self) -> bool:
        if not self.once and time.monotonic() >= self._next_at and findings.accounts(self.copy) != self._shown:
            self.show()
            self._next_at = time.monotonic() + SECONDS_BETWEEN_REPORTS
        return not self.once

    def show(self, stopped: Row | None = None, changed: str | None = None, resync: Row | None = None) -> bool:
        """Returns whether everything is proved."""
        self._shown = accounts = findings.accounts(self.copy)
        differences = self.copy.passed_over() + findings.excessive_penalties(self.copy, self.books)
        differences = sorted(differences + ([stopped] if stopped else []), key=lambda row: (row["utility"], row["seq"]))
        factors = findings.differing_factors(self.copy, self.books)
        self.is_proved = not (differences or factors or changed)
        for name in (row["utility"] for row in accounts if row["utility"] not in self.books):
            output.warn(f"you have no book for {name}, so its factors are not compared. Give yours with --rates")
        report = {"proved": self.is_proved, "accounts": accounts, "differences": differences, "factors": factors}
        report |= {"feed_changed": changed, "resync": resync}
        if not self.json:
            _print(self.copy.rep, report)
        elif self.once:
            output.as_json(report)
        else:
            output.write(orjson.dumps(report, option=orjson.OPT_APPEND_NEWLINE))
        sys.stdout.flush()
        _complain(differences, factors, changed)
        return self.is_proved


def _print(rep: str, report: Row) -> None:
    if report["resync"]:
        _print_changes(report["resync"])
    for row in report["accounts"]:
        overdue = f", {dollars(row['overdue'])} overdue" if row["overdue"] not in (None, "0.00") else ""
        when = f" on {row['stated_on']}" if row["stated_on"] else ""
        output.say(f"{rep} at {row['utility']}: balance {dollars(row['balance'])}{when}, {row['status']}{overdue}.")
        due = (
            f"Next due: {dollars(row['next_due'])} on {row['next_due_on']}."
            if row["next_due"]
            else "Nothing is due next."
        )
        more = f" Not yet invoiced: {dollars(row['not_yet_invoiced'])}." if row["not_yet_invoiced"] != "0.00" else ""
        output.say(f"  {due}{more}")
    if report["factors"]:
        rows = [{**row, "own": " or ".join(row["own"]) or "none"} for row in report["factors"]]
        columns = [
            "utility",
            "rider",
            "rate_class",
            "unit",
            "billed",
            "own",
            "first_read_date",
            "last_read_date",
            "lines",
        ]
        output.table(rows, columns, "Factors that differ from your books and the notices")
    if report["proved"] and report["accounts"]:
        output.say(f"Proved: {counted(sum(row['seq'] for row in report['accounts']), 'event')}.")
    elif report["proved"]:
        output.say(f"Nothing has been published to {rep} yet.")


def _print_changes(changes: Row) -> None:
    if not changes["old_copy"]:
        output.say("The feed was read again. No charge, payment, penalty or balance has changed.")
        return
    premises = [row | {name: len(row[name]) for name in ("gone", "new", "changed")} for row in changes["premises"]]
    for rows, names, title in (
        (premises, ["premise", "was", "now", "change", "gone", "new", "changed"], "Premises whose charges changed"),
        (changes["others"], ["what", "id", "was", "now", "change"], "Payments, penalties and adjustments that changed"),
        (changes["balances"], ["was", "now", "change"], "Balances that changed"),
    ):
        if rows:
            output.table(rows, ["utility", *names], title)
    output.say(f"What the copy held is kept in {changes['old_copy']}.")


def _complain(differences: list[Row], factors: list[Row], changed: str | None) -> None:
    """Names the first difference and the last."""
    found = [(row["utility"], row["seq"], row["id"], row["reason"]) for row in differences]
    for row in factors:
        own = " or ".join(row["own"]) or "no such factor"
        reason = f"{row['rider']} is billed at {row['billed']} a {row['unit']}; your books and the notices have {own}"
        found.append((row["utility"], row["first_seq"], row["first_id"], reason))
    found.sort()
    for utility, seq, name, reason in found[:1] + found[1:][-1:]:
        output.note(f"difference: seq {seq} at {utility}, {name}: {reason}")
    if len(found) > 2:
        output.note(f"There are {len(found):,} in all. --json lists them.")
    if changed:
        mend = "" if "--resync" in changed else ". Run it with --resync, to read the feed again and see what changed"
        output.note(f"the feed has changed: {changed}{mend}")
