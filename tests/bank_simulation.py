"""REPs and a bank, made up from a seed. The desk runs every proposal unread.

python -m tests.bank_simulation 200
"""

import io
import random
import sys
from collections import Counter, defaultdict
from datetime import date, timedelta
from decimal import Decimal

from riderflow.bank.lines import MONEY_IN
from riderflow.files.bank import statements as files
from riderflow.files.sources import ReadOptions, Source
from riderflow.reconciliation import reviews
from riderflow.reconciliation.findings import still_open
from riderflow.reconciliation.statements import reconcile
from tests import statements
from tests.market import Market

START, DAYS = date(2026, 6, 1), 150
NAMES = {
    "REP-A": "Acorn Power LLC",
    "REP-B": "Birch Energy LP",
    "REP-C": "Cedar Electric Inc",
    "REP-D": "Dune Retail LLC",
}


def business_day(day):
    return day + timedelta(7 - day.weekday()) if day.weekday() > 4 else day


def dollars(cents):
    return Decimal(cents).scaleb(-2)


class World:
    """What really happens: events by the day that they reach the desk, and the bank's entries."""

    def __init__(self, dice):
        self.dice, self.events, self.entries = dice, defaultdict(list), []
        self.checks = defaultdict(list)  # by the day of their deposit
        self.sent, self.bounced = defaultdict(list), defaultdict(list)  # by REP: days and cents
        self.unpaid, self.count = Counter(), 0
        for rep, name in NAMES.items():
            self.emit(START, "rep_registered", rep, date=START, name=name)
            habit = dice.choice(["ach", "ach", "trn", "wire", "check", "check"])
            for month in range(4):
                self.month(rep, habit, START + timedelta(30 * month + dice.randrange(3)))
        for day, checks in self.checks.items():
            text = f"REMOTE DEPOSIT {len(checks)} ITEMS" if checks[1:] else "REMOTE DEPOSIT"
            self.entries.append((day, sum(checks), text, 175))
        for week in range(0, DAYS, 7):
            self.entries.append((START + timedelta(week + 4), -150_000, "PAYROLL", 451))
        self.entries.append((business_day(START + timedelta(60)), 1234, "INTEREST PAID", 354))
        self.entries.sort(key=lambda entry: entry[0])

    def emit(self, day, kind, rep, **fields):
        self.count += 1
        self.events[day].append({"type": kind, "id": f"e{self.count}", "utility": "oncor", "rep": rep, **fields})

    def month(self, rep, habit, billed):
        dice = self.dice
        cents = dice.choice([150_000, 150_000, 240_000, dice.randrange(10_000, 900_000)])
        self.emit(billed, "service_charge", rep, date=billed, premise="P1", code="SER019", amount=str(dollars(cents)))
        day, fate = billed + timedelta(dice.randrange(8, 14)), dice.choice(["pays"] * 4 + ["bounces", "overpays"])
        posted, trace = self.pay(rep, habit, day, cents, billed, bounces=fate == "bounces")
        if fate == "bounces":
            back = business_day(posted + timedelta(dice.randrange(1, 4)))
            said = f"TRACE#:{trace}" if trace and dice.random() < 0.5 else NAMES[rep].upper()
            self.entries.append((back, -cents, f"RETURNED ITEM {said}", 555))
            self.bounced[rep].append((back, cents))
            if dice.random() < 0.7:
                self.pay(rep, "wire", back + timedelta(dice.randrange(1, 4)), cents, billed)
            else:
                self.unpaid[rep] += cents
        elif fate == "overpays" and not self.unpaid[rep]:
            self.pay(rep, "wire", day + timedelta(dice.randrange(3)), extra := dice.choice([cents, 30_000]), None)
            back = business_day(day + timedelta(14))
            self.emit(back, "refund", rep, date=back, amount=str(dollars(extra)))
            words = dice.choice(["RETURN OF OVERPAYMENT", "FUNDS RETURNED", "REFUND"])
            self.entries.append((back, -extra, f"{NAMES[rep].upper()} {words}", 699))

    def pay(self, rep, habit, day, cents, billed, bounces=False):
        dice, name = self.dice, NAMES[rep].upper()
        posted, trace = business_day(day + timedelta(dice.randrange(2))), None
        fields = {"amount": str(dollars(cents)), "received_on": day, "method": "eft"}
        if habit == "check":
            posted = business_day(day + timedelta(-day.toordinal() % 3))
            fields |= {"method": "check"} | ({"cleared_on": posted} if dice.random() < 0.5 else {})
            self.checks[posted].append(cents)
        elif habit == "wire":
            fields["method"] = "wire"
            self.entries.append((posted, cents, f"WIRE IN {name}", 195))
        else:
            trace = f"{ord(rep[-1])}1000020000001"  # the same every month
            fields["trace"] = trace if habit == "ach" else f"TR{self.count:07}"
            addenda = f" TRN*1*{fields['trace']}*1234567890" if habit == "trn" else ""
            self.entries.append((posted, cents, f"ACH CREDIT {name[:16]} TRACE#:{trace}{addenda}", 165))
        self.sent[rep].append((day, cents))
        if billed and dice.random() < 0.7:
            fields["invoice"] = f"oncor:{rep}:{billed}"
        if habit == "check":  # the desk enters it before it goes to the bank
            self.emit(posted, "payment", rep, **fields)
        elif (delay := dice.choice([0, 0, 0, 2, 5, 12, None])) is not None:
            # Nothing tells an advice that is dated after its money's return from the money sent again.
            dated = dice.choice([day, posted + timedelta(1 if bounces else min(delay, 3))]) if delay else day
            self.emit(max(day + timedelta(delay), dated), "payment", rep, **fields | {"received_on": dated})
        return posted, trace

    def statement(self, first, last):
        days = [first + timedelta(n) for n in range((last - first).days + 1)]
        own = [entry for entry in self.entries if first <= entry[0] <= last]
        pending = [(last, *entry[1:]) for entry in self.entries if entry[0] == last + timedelta(1)]
        written = self.dice.choice(
            [statements.as_csv(own, pending), statements.as_bai2(own, days), statements.as_ofx(own, days)]
        )
        return files.read(Source("statement", io.BytesIO(written)), ReadOptions())


def total(by_day, through):
    return dollars(sum(cents for day, cents in by_day if day <= through))


def check(seed):
    """Returns how often each kind of thing was met."""
    dice, market, met = random.Random(seed), Market(), Counter()
    world, first = World(dice), START
    for day in (START + timedelta(n) for n in range(DAYS + 1)):
        market.send(*world.events[day])
        if dice.random() > 0.2 and day < START + timedelta(DAYS):
            continue
        found = reconcile(market.engine, world.statement(first - timedelta(dice.choice([0, 0, 3])), day))
        proposed = [row["proposed"] for row in found.findings if row["proposed"] and "rep" in row["proposed"]]
        met.update([*(each["type"] for each in proposed), *(row["by"] for row in found.matched)])
        met["in_transit"] += len(found.in_transit)
        for each in (each for each in proposed if each["type"] == "payment_returned"):
            assert each["date"] in dict(world.bounced[each["rep"]]), f"{each} takes back money that stayed"
        market.send(*proposed, {"type": "day_closed", "id": f"close {day}", "utility": "oncor", "date": day})
        first = day + timedelta(1)
        for account in market.accounts():
            sent = total(world.sent[account["rep"]], day)
            assert Decimal(account["paid"]) <= sent, f"{account['rep']} has a dollar booked twice on {day}"
    at_the_end(world, market, met)
    return met


def reps_of(finding):
    return {receipt.key[1] for receipt in finding.receipts}


def at_the_end(world, market, met):
    with market.engine.reading() as db:
        result = reviews.review(db, market.engine.tariffs, reviews.Note()).result
        quick = reviews.current(db, market.engine.tariffs)
    assert (still_open(quick), quick.repeats) == (still_open(result), result.repeats), "the note hides something"
    listed = {each.line for each in (*result.matches, *result.findings) if each.line}
    came = sum(line.amount for line in listed if line.kind in MONEY_IN)
    assert came == dollars(sum(cents for _, cents, *_ in world.entries if cents > 0)), "a credit is lost or doubled"
    went = sum(line.amount for line in listed if line.kind not in MONEY_IN and "PAYROLL" not in line.text)
    assert went == dollars(-sum(cents for _, cents, text, _ in world.entries if cents < 0 and text != "PAYROLL"))
    for account in market.accounts():
        rep = account["rep"]
        # A return that could be either of two payments is listed for a person, and is not booked.
        unbooked = [each.line for each in result.findings if each.name == "return" and rep in reps_of(each)]
        met["unbooked"] += len(unbooked)
        stayed = total(world.sent[rep], date.max) - total(world.bounced[rep], date.max)
        assert Decimal(account["paid"]) == stayed + sum(line.amount for line in unbooked), f"{rep} is not paid its own"
        if not world.unpaid[rep]:
            assert Decimal(account["balance"]) <= 0, f"{rep} paid, and ends owing"
            assert (account["status"], account["penalties"]) == ("current", "0.00"), f"{rep} paid, and is penalized"
    assert market.differences() == []


if __name__ == "__main__":
    everything, failed = Counter(), 0
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 200):
        try:
            everything += check(seed)
        except AssertionError as why:
            failed += 1
            print(f"seed {seed}: {why!r}")
    print(dict(everything))
    sys.exit(bool(failed))
