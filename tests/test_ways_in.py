"""One made-up history through `run`, HTTP and Kafka gives the same charges, accounts and locked reports."""

import random
from collections import Counter
from datetime import date, timedelta
from itertools import count

import orjson

from riderflow.store import journal, progress
from riderflow.store.database import Database
from tests.market import Market, jsonl, read
from tests.server import serving
from tests.services import wait_for

UTILITIES, REPS, SEED = ("oncor", "centerpoint"), ("REP-A", "REP-B"), 28
REPORTS = ("revenue", "journal", "aging", "statement", "forgone")


class History:
    """Rounds of events. Kafka keeps no order across topics, so within a round only a close depends on what precedes it.

    Every sender counts its ids from 1.
    """

    def __init__(self, seed):
        self.dice, self.rounds, self.standing, self.counters = random.Random(seed), [], {}, {}
        self.day = date(2026, 5, 1)
        self.add(
            *(
                self.event("billing_policy", u, effective=self.day, issued_on=self.day, with_base=True)
                for u in UTILITIES
            )
        )
        for month in (5, 6, 9, 10):
            self.day = date(2026, month, 6)
            self.add(*(self.read(u, n) for u in UTILITIES for n in range(4)), *self.payments(), *self.closes())
        self.day = date(2026, 11, 1)
        self.add(*self.closes())
        self.day = date(2026, 11, 3)  # the 150th day of June's reads
        self.add(self.tcrf("2026-06-01", "0.025"), *self.closes(), *self.closes("period_closed"))
        for slip in self.dice.sample(
            [self.slip_a_rate, self.slip_a_read, self.slip_a_cancel, self.slip_a_policy] * 2, 8
        ):
            self.day += timedelta(self.dice.randint(1, 4))
            wrong, right = slip()
            self.add(wrong, *(self.closes() if self.dice.random() < 0.3 else ()))
            self.add(right(), *self.payments(), *self.closes())
        self.add(*self.closes("period_closed"))

    def add(self, *events):
        self.rounds.append(events)

    def event(self, type, utility="oncor", **fields):
        sender = utility, fields.get("rep") if type == "payment" else None
        return {"type": type, "id": str(next(self.counters.setdefault(sender, count(1)))), "utility": utility, **fields}

    def read(self, utility, number, end=None, **fields):
        fields = {"premise": f"P{number}", "rep": REPS[number % 2], "kwh": str(self.dice.randint(700, 1500)), **fields}
        made = read(end=end or self.day) | self.event("meter_read", utility, **fields)
        self.standing[utility, number, made["period_end"]] = made
        return made

    def payments(self):
        paid = {"amount": f"{self.dice.randint(20, 90)}.00", "method": "eft", "received_on": self.day}
        return [
            self.event("payment", u, rep=rep, **paid) for u in UTILITIES for rep in REPS if self.dice.random() < 0.6
        ]

    def closes(self, type="day_closed"):
        return [self.event(type, utility, date=self.day) for utility in UTILITIES]

    def tcrf(self, effective, factor):
        return self.event(
            "rate_change", rider="TCRF", effective=effective, issued_on=self.day, factors={"residential": factor}
        )

    def undoing(self, wrong):
        return wrong, lambda: self.event("voided", date=self.day, event=wrong["id"])

    def slip_a_rate(self):
        return self.undoing(self.tcrf(self.dice.choice(["2025-09-01", "2026-08-15", "2026-10-04"]), "0.002"))

    def slip_a_policy(self):
        return self.undoing(self.event("billing_policy", effective="2026-06-01", issued_on=self.day, with_base=False))

    def slip_a_read(self):
        place, old = self.dice.choice(list(self.standing.items()))
        wrong = self.read(*place, kwh="400", replaces=old["id"], billed_on=self.day)
        return wrong, lambda: self.read(*place, kwh=old["kwh"], replaces=wrong["id"], billed_on=self.day)

    def slip_a_cancel(self):
        place, old = self.dice.choice(list(self.standing.items()))
        wrong = self.event("read_cancelled", place[0], premise=old["premise"], read=old["id"], issued_on=self.day)
        return wrong, lambda: self.read(*place, kwh=old["kwh"], replaces=old["id"], billed_on=self.day)


def money(cli, db):
    """A charge's seq and id show who came first among a round's events, so they are left out."""
    charges = [{**each, "seq": None, "id": None} for each in cli("events", "--type", "charge", "--db", db).lines]
    reports = [cli("report", name, "--since", "2026-05-01", "--csv", "--db", db).out for name in REPORTS]
    assert (cli("verify", "--db", db).code, cli("rejected", "list", "--json", "--db", db).json) == (0, [])
    by_line = [
        sorted(line.replace("@oncor", "").replace("@centerpoint", "") for line in each.splitlines()) for each in reports
    ]
    return Counter(map(orjson.dumps, charges)), cli("status", "--json", "--db", db).json, by_line


def is_taken(market, events):
    """Whether the store has this many events, and nothing left to do."""
    with market.engine.reading() as db:
        taken = sum(
            entry.type not in ("book_recorded", "replay_step", "waiting", "accounts_refolded")
            for _, entry in journal.everything(db)
        )
        return taken == events and not progress.waiting_closes(db) and not market.engine.replaying()


def test_every_way_in_gives_the_same_money(cli, clustered, tmp_path):
    rounds = History(SEED).rounds
    clustered.start()
    assert cli("run", "-", "--db", "run.db", stdin=jsonl(*(each for events in rounds for each in events))).code == 0
    with serving(Market(Database(str(tmp_path / "http.db")))) as site:
        for events in rounds:
            assert site.operator.post("/v1/events", content=jsonl(*events)).status_code == 200
    sent = 0
    for events in rounds:
        clustered.publish(*events)
        sent += len(events)
        wait_for(lambda sent=sent: is_taken(clustered.market, sent), what=clustered.logs)

    charges, accounts, reports = by_run = money(cli, "run.db")
    assert (charges.total() > 100, len(accounts), all(len(rows) > 1 for rows in reports)) == (True, 4, True)
    assert money(cli, "http.db") == by_run
    assert money(cli, clustered.environment["RIDERFLOW_DB"]) == by_run
