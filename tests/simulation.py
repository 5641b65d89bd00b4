"""A seeded, made-up market in which everything happens to the accounts, in any order, while a desk works them.

Each invariant is a function that fails by an assertion. The simulation keeps its own record of what it sent.
Usage: python -m tests.simulation [SEEDS] [FIRST_SEED]
"""

import random
import re
import sys
from collections import Counter
from datetime import date, timedelta
from decimal import Decimal
from itertools import count, pairwise

from riderflow.dates import DAY, add_months, month_end
from riderflow.reports import catalog
from riderflow.reports.report import Request
from tests.from_the_start import assert_as_from_the_start
from tests.market import B, Market, books, cancel, read

# One receivable or two, due on one day or on different ones, under each set of terms.
SETTINGS = [("oncor", date(2022, 3, 1)), ("centerpoint", date(2026, 3, 2)), ("oncor", date(2010, 1, 4))]
# A row of TCRF that is in force in each of those, and its factor.
ROWS = [("2022-03-01", "0.015574"), ("2026-03-01", "0.016173"), ("2010-03-01", "0.000516")]
INTEREST = Decimal("0.12")  # a year. Made up
REPS = ("PAYS", "SLOW", "NEVER")
DAYS = 200
LOCKED_REPORTS = ("journal", "aging", "statement", "revenue", "trustee")
ZERO = Decimal("0.00")


def market_under(rules):
    settings = {"rules": rules, "interest_rates": {date(2000, 1, 1): INTEREST}}
    own = {name: books()[name].model_copy(update=settings) for name in ("oncor", "centerpoint")}
    return Market(own_books=own, with_base=True)


class Simulation:
    def __init__(self, seed, rules=3):
        self.dice, self.market, self.rules = random.Random(seed), market_under(rules), rules
        self.utility, self.start = SETTINGS[seed % len(SETTINGS)]
        self.day, self.end, self.ids = self.start, self.start + timedelta(DAYS), count(1)
        self.sent, self.delayed, self.reads, self.locks, self.feeds = [], [], {}, [], {}
        self.row, self.changes, self.slips, self.batches = ROWS[seed % len(SETTINGS)], [], set(), []
        for rep in REPS:
            self.fact("rep_registered", rep, delay=0)
        while (day := self.day + timedelta(self.dice.randint(2, 9))) < self.end:
            self.day = day
            self.bill()
            self.correct()
            self.change_rates()
            self.slip()
            for rep in REPS:
                self.work(rep, self.account(rep, day))
            self.close()
        self.day = self.end
        self.send(*(event for _, event in self.delayed), self.event("day_closed", date=str(self.end)))

    def event(self, type, **fields):
        return {"type": type, "id": f"{type}-{next(self.ids)}", "utility": self.utility, **fields}

    def send(self, *events):
        self.market.send(*events)
        self.sent += events
        self.batches.append(events)

    def fact(self, type, rep, delay=None, **fields):
        """One in four reaches the store days or weeks after its date."""
        dated = {"received_on" if type == "payment" else "date": str(self.day)}
        event = self.event(
            type, rep=rep, **dated, **{k: str(v) if isinstance(v, Decimal) else v for k, v in fields.items()}
        )
        if delay := self.dice.choice([0, 0, 0, self.dice.randint(1, 50)]) if delay is None else delay:
            self.delayed.append((self.day + timedelta(delay), event))
        else:
            self.send(event)

    def account(self, rep, day=None):
        return self.market.account(((day or self.end) - B).days, rep)

    def report(self, name, since=None, through=None, **request):
        with self.market.engine.reading() as db:
            asked = Request(through or self.end, since, **request)
            return catalog.rows(db, self.market.engine.tariffs, catalog.BY_NAME[name], asked)

    def about(self, amount):
        """Usually just that, and else a slip."""
        slip = self.dice.choice([0, 0, 0, 1, -1, self.dice.randint(-3000, 3000)])
        return max(Decimal(amount) + Decimal(slip).scaleb(-2), Decimal("0.01"))

    def bill(self):
        for rep in (rep for rep in REPS if self.dice.random() < 0.5):
            name, kwh = f"read-{next(self.ids)}", str(self.dice.randint(500, 3000))
            self.reads[name] = read(name, self.day, utility=self.utility, premise=name, rep=rep, kwh=kwh)
            self.send(self.reads[name])
        if self.dice.random() < 0.1:
            fee = {"premise": "P", "date": str(self.day), "code": "SER001", "amount": "12.30"}
            self.send(self.event("service_charge", rep=self.dice.choice(REPS), **fee))

    def correct(self):
        if not self.reads or self.dice.random() < 0.5:
            return
        old = self.reads.pop(self.dice.choice(sorted(self.reads)))
        if self.dice.random() < 0.25:
            self.send(self.event("read_cancelled", premise=old["premise"], read=old["id"], issued_on=str(self.day)))
            return
        kwh = str(max(int(old["kwh"]) + self.dice.choice([-1, -4, -400, 300]), 1))
        new = old | {"id": f"read-{next(self.ids)}", "kwh": kwh, "replaces": old["id"], "billed_on": str(self.day)}
        self.reads[new["id"]] = new
        self.send(new)

    def rate_change(self, *multiples):
        effective, factor = self.row
        factors = {
            "residential": str((Decimal(factor) * Decimal(self.dice.choice(multiples))).quantize(Decimal(factor)))
        }
        return self.event("rate_change", rider="TCRF", effective=effective, issued_on=str(self.day), factors=factors)

    def undo(self, change):
        return self.event("voided", event=change["id"], date=str(self.day))

    def change_rates(self):
        """A change is undone days or weeks later, if at all."""
        if self.dice.random() < 0.08:
            self.changes.append(self.rate_change("0.5", "0.99", "1.01", "1.4"))
            self.send(self.changes[-1])
        elif self.changes and self.dice.random() < 0.15:
            self.send(self.undo(self.changes.pop()))

    def slip(self):
        """A wrong factor, read or cancel, which is taken back at once."""
        if not self.reads or self.dice.random() > 0.12:
            return
        if self.dice.random() < 0.5:
            wrong = self.rate_change("0.1", "10")
            back = self.undo(wrong)
        else:
            old = self.reads.pop(self.dice.choice(sorted(self.reads)))
            again = old | {"replaces": old["id"], "billed_on": str(self.day)}
            if self.dice.random() < 0.5:
                wrong = self.event("read_cancelled", premise=old["premise"], read=old["id"], issued_on=str(self.day))
            else:
                wrong = again | {"id": f"read-{next(self.ids)}", "kwh": self.dice.choice(["50", "3500"])}
                again["replaces"] = wrong["id"]
            back = again | {"id": f"read-{next(self.ids)}"}
        self.send(wrong)
        self.send(back)
        self.slips |= {wrong["id"], back["id"]}

    def work(self, rep, account):
        """What the REP pays, and what a desk does about the account as `status` shows it."""
        dice, overdue = self.dice, Decimal(account["overdue"])
        invoices = [each for each in account["invoices"] if each["invoice"].startswith(f"{self.utility}:")]
        own = [event for event in self.sent if event.get("rep") == rep and event["type"] != "meter_read"]
        payments = [event["id"] for event in own if event["type"] == "payment"]
        written_off = [
            event["invoice"] for event in own if event["type"] == "balance_written_off" and "invoice" in event
        ]
        options = [
            ("credit_support", {"kind": "cash", "amount": self.about(200)}),
            ("deposit_earnings", {"amount": "0.10"}),
            ("deposit_review", {"required": self.about(150)}),
            ("credit_rating", {"agency": "sp", "rating": dice.choice(["A", "B"])}),
            ("support_released", {"kind": "cash", "amount": self.about(50)}),
            (
                "debt_assumed",
                {"from_rep": dice.choice([r for r in REPS if r != rep]), "not_yet_due": dice.random() < 0.5},
            ),
            ("charge_off_rate", {"rate": "0.1"}),
            ("write_off", {"premise": "P", "amount": "0.05", "terminated": True, "whole_account": True}),
            ("payer_classified", {"kind": "rep"}),
            ("notice_sent", {"notice": "delinquency"}),
            ("polr_appointed", {}),
            *(
                (kind, {})
                for kind in ("charge_off_reconciliation", "bonds_retired", "remedy_failed", "servicer_billing")
            ),
            ("voided", {"event": dice.choice(own)["id"]}),
        ]
        if invoices:
            invoice = dice.choice(invoices)
            owed, named = (
                Decimal(invoice["unpaid"]) + Decimal(invoice["penalty_unpaid"]),
                {"invoice": invoice["invoice"]},
            )
            options += [("penalty_waived", named), ("balance_written_off", {"amount": self.about(owed), **named})] * 2
            options += [("dispute_opened", {"amount": self.about(20), "withheld": dice.random() < 0.5, **named})] * 2
            options += [("dispute_opened", {"amount": "1.00", "about": "penalty", **named})]
        for dispute in account["disputes"]:
            ending = {
                "dispute": dispute["dispute"],
                "outcome": dice.choice(["won", "won", "lost"]),
                **dice.choice([{"interest_rate": "0"}, {"interest_rate": INTEREST}, {"interest_rate": INTEREST}]),
                "metering_fault": dice.random() < 0.2,
            }
            options += [("dispute_resolved", ending)] * 5 + [("complaint_filed", {"dispute": dispute["dispute"]})]
        if account["status"] == "default" and overdue:
            options += [("balance_written_off", {"amount": self.about(overdue)})] * 3
        if rep != "NEVER":
            memo = {"amount": self.about(10), "reason": "Made up"}
            options += [
                ("credit_memo", memo),
                *(("credit_memo", memo | {"invoice": each["invoice"]}) for each in invoices[:1]),
            ]
            options += self.cash_options(account, payments, written_off)
            if invoices and dice.random() < (0.6 if rep == "PAYS" else 0.25):
                self.pay(rep, invoices[0])
        if dice.random() < 0.6:
            kind, fields = dice.choice(options)
            self.fact(kind, rep, **fields)

    def cash_options(self, account, payments, written_off):
        options, overdue = [("rates_adjusted", {})], Decimal(account["overdue"])
        if account["status"] == "default" and overdue:
            options += [("recourse", {"amount": self.about(overdue)}), ("remedy_selected", {"option": "lock_box"})] * 3
            options += [("lock_box_receipt", {"amount": self.about(overdue)})] * 2
        if Decimal(account["unapplied"]):
            options += [("refund", {"amount": self.about(account["unapplied"])})] * 8
            options += [("credit_recovered", {"amount": self.about(account["unapplied"])})] * 3
        if written_off:
            options += [(kind, {"amount": self.about(30)}) for kind in ("recourse", "lock_box_receipt")]
        uncleared = [event["id"] for event in self.sent if event["id"] in payments and not self.counts(event)]
        options += [("payment_cleared", {"payment": name}) for name in uncleared] * 4
        if payments:
            kinds = ("payment_returned", "payment_accepted", "payment_cleared")
            options += [(kind, {"payment": self.dice.choice(payments)}) for kind in kinds]
        return options + [("payment", {"amount": "9.00", "method": "eft", "invoice": name}) for name in written_off]

    def pay(self, rep, invoice):
        amount = self.about(
            Decimal(invoice["unpaid"]) + Decimal(invoice["penalty_unpaid"]) + self.dice.choice([0, 0, 150])
        )
        part = {"allocations": [{"invoice": invoice["invoice"], "amount": "0.01"}]}
        clears = {"cleared_on": str(min(self.day + timedelta(self.dice.randint(0, 5)), self.end))}
        how = self.dice.choice([*[{"method": "eft"}] * 4, {"method": "check"}, {"method": "check", **clears}])
        self.fact("payment", rep, amount=amount, **how, **self.dice.choice([{}, {"invoice": invoice["invoice"]}, part]))

    def close(self):
        arrived = [event for day, event in self.delayed if day <= self.day]
        self.delayed = [(day, event) for day, event in self.delayed if day > self.day]
        self.send(*self.dice.sample(arrived, len(arrived)))
        if self.dice.random() < 0.7:
            self.send(self.event("day_closed", date=str(self.day)))
        since = self.locks[-1][1] + DAY if self.locks else self.start
        if (
            (last := month_end(since) - DAY * self.dice.choice([0, 0, 3])) < self.day
            and last >= since
            and self.dice.random() < 0.4
        ):
            self.send(self.event("day_closed", date=str(last)))
            shown = self.locked_reports(since, last)
            self.send(self.event("period_closed", date=str(last)))
            self.locks.append((since, last, shown))

    def locked_reports(self, since, last):
        return [self.report(name, since, day) for name in LOCKED_REPORTS for day in (last, max(since, last - DAY * 5))]

    def standing(self, *types):
        """The events sent of these types, without those voided."""

        def is_void(name):
            return any(
                each["type"] == "voided" and each["event"] == name and not is_void(each["id"]) for each in self.sent
            )

        return [event for event in self.sent if event["type"] in types and not is_void(event["id"])]

    def counts(self, event):
        """All but a check that has not cleared."""
        if event.get("method") != "check" or "cleared_on" in event:
            return True
        return any(each["payment"] == event["id"] for each in self.standing("payment_cleared"))

    def total(self, rep, *types):
        returned = {event["payment"] for event in self.standing("payment_returned")}
        own = (event for event in self.standing(*types) if event["rep"] == rep and event["id"] not in returned)
        return sum((Decimal(event["amount"]) for event in own if self.counts(event)), ZERO)

    def booked(self, rep, account, **request):
        rows = (row for row in self.report("journal", rep=rep, **request) if row["account"].startswith(account))
        return sum((Decimal(row["debit"]) - Decimal(row["credit"]) for row in rows), ZERO)

    def published(self, rep, type, **fields):
        key = rep, len(self.sent)
        if key not in self.feeds:
            self.feeds[key] = self.market.events(rep=rep)
        return [event for event in self.feeds[key] if {"type": type, **fields}.items() <= event.items()]


def amount_of(events):
    return sum((Decimal(event["amount"]) for event in events), ZERO)


def cash_always_counts(run):
    for rep in REPS:
        cash = run.total(rep, "payment", "recourse", "lock_box_receipt") - run.total(rep, "refund")
        deposit = run.total(rep, "credit_support", "deposit_earnings") - run.total(rep, "support_released", "recourse")
        assert run.booked(rep, "Assets:Cash") == run.booked(rep, "Assets:Cash", restated=True) == cash
        assert run.booked(rep, "Assets:DepositCash") == deposit == amount_of(run.account(rep)["credit"]["holdings"])


def the_books_agree(run):
    aging = {row["rep"]: row for row in run.report("aging")}
    for rep in REPS:
        account = run.account(rep)
        fed = amount_of([*run.published(rep, "penalty_assessed"), *run.published(rep, "account_adjusted")])
        fed += sum(Decimal(charge["total"]) for charge in run.published(rep, "charge"))
        fed -= amount_of([*run.published(rep, "penalty_reversed"), *run.published(rep, "payment_applied")])
        assert (
            Decimal(account["balance"]) == Decimal(aging[rep]["balance"]) == run.booked(rep, "Assets:Receivable") == fed
        )
        late = sum(Decimal(amount) for name, amount in aging[rep].items() if name.startswith("late_"))
        assert (aging[rep]["status"], late) == (account["status"], Decimal(account["overdue"]))
        assert ["current", *(event["status"] for event in run.published(rep, "status_changed"))][-1] == account[
            "status"
        ]


def relief_is_capped_and_never_dropped(run):
    for event in run.standing("balance_written_off", "penalty_waived"):
        rep, day = event["rep"], date.fromisoformat(event["date"])
        if event["type"] == "penalty_waived":
            assert all(Decimal(each["penalty_unpaid"]) == 0 for each in left_on(run, event, day))
            continue
        own = (each for each in run.published(rep, "account_adjusted", fact=event["id"]) if "undone_by" not in each)
        assert 0 <= (applied := -amount_of(own)) <= Decimal(event["amount"])
        assert applied == Decimal(event["amount"]) or not left_on(run, event, day)


def left_on(run, event, day):
    return [
        each for each in run.account(event["rep"], day)["invoices"] if event.get("invoice") in (None, each["invoice"])
    ]


def interest_paid_to(run, rep):
    on_disputes = [
        each
        for each in run.published(rep, "account_adjusted", kind="dispute_interest")
        if ":withheld" not in each["id"]
    ]
    return -amount_of([*on_disputes, *run.published(rep, "account_adjusted", kind="overcharge_interest")])


def interest_is_only_on_money_that_was_out(run):
    """At its rate, for no longer than the invoice has stood, and on an overcharge only after three months."""
    sent = {event["id"]: event for event in run.sent}
    assert interest_paid_to(run, "NEVER") == 0
    for rep in REPS:
        sums = Counter()
        for kind in ("dispute_interest", "overcharge_interest"):
            for each in run.published(rep, "account_adjusted", kind=kind):
                sums[kind, each["fact"], each["invoice"], each["date"], ":withheld" in each["id"]] += Decimal(
                    each["amount"]
                )
        for (kind, name, invoice, day, by_rep), amount in (+sums | -sums).items():
            billed_on, day = date.fromisoformat(invoice[-10:]), date.fromisoformat(day)
            years = Decimal((day - billed_on).days) / 365
            if kind == "dispute_interest":
                dispute = sent[sent[name]["dispute"]]
                assert amount <= Decimal(dispute["amount"]) * Decimal(sent[name]["interest_rate"]) * years + Decimal(
                    "0.01"
                )
                assert dispute["withheld"] if by_rep else sent[name]["outcome"] == "won"
            else:
                charges = run.published(rep, "charge", billed_on=str(day), kind="cancel")
                canceled = -sum(Decimal(charge["total"]) for charge in charges)
                assert day > add_months(billed_on, 3)
                assert amount <= canceled * ((1 + INTEREST / 12) ** (years * 13) - 1) + Decimal("0.01")


def nothing_is_raised_after_150_days(run):
    """Of a read's delivery charges, under the terms that have the limit."""
    if run.start < date(2015, 1, 15):
        return
    riders, first, moved = books()[run.utility].riders, {}, Counter()
    for charge in (charge for rep in REPS for charge in run.published(rep, "charge") if not charge.get("service")):
        premise, day = charge["premise"], date.fromisoformat(charge["billed_on"])
        first.setdefault(premise, day)
        moved[premise, day] += amount_of(
            line for line in charge["lines"] if riders[line["rider"]].receivable == "delivery"
        )
    assert [key for key, amount in moved.items() if amount > 0 and (key[1] - first[key[0]]).days > 150] == []


def a_slip_undone_on_its_day_changes_nothing(run):
    without = market_under(run.rules)
    for batch in run.batches:
        without.send(*(event for event in batch if event["id"] not in run.slips))
    for day in ((run.start - B).days + days for days in range(50, DAYS + 1, 50)):
        assert [without.account(day, rep) for rep in REPS] == [run.market.account(day, rep) for rep in REPS]


def no_credit_comes_from_nothing(run):
    for day in (run.start + timedelta(days) for days in range(40, DAYS + 1, 40)):
        assert run.account("NEVER", day)["unapplied"] == "0.00"
    for rep in REPS:
        earned = -amount_of(run.published(rep, "account_adjusted", kind="charge_off_credit"))
        paid = run.total(rep, "payment", "recourse", "lock_box_receipt") - run.total(rep, "refund")
        earned += run.total(rep, "credit_memo") + interest_paid_to(run, rep)
        # To write off a refund that is owed back is to give that cash away. Later money is credit, with a to-do.
        written_off = run.published(rep, "account_adjusted", kind="balance_written_off")
        given = -amount_of(each for each in written_off if each["invoice"].startswith("refund:"))
        credit = -Decimal((account := run.account(rep))["balance"])
        assert credit <= paid + earned + given
        if credit > max(paid + earned, ZERO):
            assert any("credit_recovered" in words for words in account["recommendations"])


def a_locked_period_never_changes(run):
    for since, last, shown in run.locks:
        assert run.locked_reports(since, last) == shown
    lasts = [run.start - DAY, *(last for _, last, _ in run.locks), run.end]
    balances = Counter()
    for before, last in pairwise(lasts):
        for row in run.report("statement", before + DAY, last):
            balances[row["rep"]] += Decimal(row["amount"])
            assert Decimal(row["balance"]) == balances[row["rep"]]
    assert [balances[rep] for rep in REPS] == [Decimal(run.account(rep)["balance"]) for rep in REPS]


def bounded_folds_are_as_from_the_first_day(run):
    assert_as_from_the_start(run.market)


def order_changes_nothing(run):
    """The charges go on the same days, and every other event comes in another order, once all days are closed."""
    billing = ("meter_read", "read_cancelled", "service_charge", "rate_change", "day_closed", "period_closed", "voided")
    facts = [event for event in run.sent if event["type"] not in billing]
    named = {event.get("event") for event in run.sent}
    early = [event for event in run.sent if event["type"] in billing or event["id"] in named]
    again = market_under(run.rules)
    again.send(*(event for event in early if event["type"] != "period_closed"), *run.dice.sample(facts, len(facts)))
    assert [again.account((run.end - B).days, rep) for rep in REPS] == [run.account(rep) for rep in REPS]
    assert run.market.differences() == []


class Payer:
    """One REP's invoices and payments, and nothing else, to be compared with the same paid sooner or more."""

    def __init__(self, seed, rules=3):
        self.dice, self.rules = random.Random(seed), rules
        self.utility, self.start = SETTINGS[seed % len(SETTINGS)]
        days = sorted(self.dice.sample(range(70), 6))
        self.reads = [read(f"r{n}", self.on(n), utility=self.utility, premise=f"P{n}", kwh=str(900 + n)) for n in days]
        billed = market_under(rules).send(*self.reads).events("charge")
        self.payments = []
        for day, charge in zip(days, billed, strict=True):
            total = Decimal(charge["total"])
            amount = self.dice.choice([total, total, total, total * Decimal("1.05"), total / 2]).quantize(ZERO)
            named = {"invoice": charge["invoice"]} if self.dice.random() < 0.25 else {}
            self.payments.append((day + self.dice.choice([20, 33, 34, 35, 36, 38, 47]), amount, named))

    def on(self, day):
        return self.start + timedelta(day)

    def market(self, payments, *others):
        usual = {"utility": self.utility, "rep": "REP-A"}
        paid = [
            {"type": "payment", "id": f"p{n}", "method": "eft", "amount": str(amount), "received_on": str(self.on(day))}
            | named
            | usual
            for n, (day, amount, named) in enumerate(payments)
        ]
        closed = {"type": "day_closed", "id": "end", "utility": self.utility, "date": str(self.on(DAYS))}
        return market_under(self.rules).send(*self.reads, *paid, *(usual | each for each in others), closed)

    def accounts(self, market):
        return [market.account((self.on(day) - B).days) for day in range(34, 150, 2)]


def paying_sooner_or_more_does_no_harm(payer):
    better = [
        (day, amount, named)
        if named
        else (day - payer.dice.choice([0, 1, 1, 9]), amount + payer.dice.choice([0, 0, 1]), named)
        for day, amount, named in payer.payments
    ]
    rank = ["current", "late", "default"].index
    for was, now in zip(*(payer.accounts(payer.market(own)) for own in (payer.payments, better)), strict=True):
        assert Decimal(now["penalties"]) <= Decimal(was["penalties"])
        assert rank(now["status"]) <= rank(was["status"])


def a_fee_causes_no_fee_and_paying_all_is_current(payer):
    payments = [(day, amount, {}) for day, amount, _ in payer.payments]
    market, due = payer.market(payments), Counter()
    for invoice in market.events("invoice_issued"):
        due[invoice["due_on"]] += Decimal(invoice["transition"])
        due[invoice.get("delivery_due_on", invoice["due_on"])] += Decimal(invoice["delivery"])

    def short_at_the_end_of(day, due_by):
        paid = sum(amount for when, amount, _ in payments if payer.on(when) <= day)
        return sum(amount for due_on, amount in due.items() if due_on <= str(due_by)) - paid

    fees = Counter()
    for fee in market.events("penalty_assessed"):
        fees[date.fromisoformat(fee["date"]) - DAY] += Decimal(fee["amount"])
    for day, fee in fees.items():
        assert fee <= min(short_at_the_end_of(day, day), due[str(day)]) * Decimal("0.05") + Decimal("0.02")
    for account in payer.accounts(market):
        day = date.fromisoformat(account["as_of"])
        if (
            short_at_the_end_of(day, day) + Decimal(account["penalties"]) <= 0
            and account["credit"]["standing"] != "short"
        ):
            assert account["status"] == "current"


def a_cent_excuses_only_a_cent(payer):
    late = [(day + 15, amount * 2, {}) for day, amount, _ in payer.payments[:3]]
    without, day = payer.market(late), late[-1][0]
    cent = {"type": "balance_written_off", "id": "cent", "amount": "0.01", "date": str(payer.on(day))}
    found = [each.account((payer.on(day) - B).days)["credit"] for each in (without, payer.market(late, cent))]
    assert found[0]["required"] == found[1]["required"]


def a_lawful_draw_stays_lawful(payer):
    """The desk draws what `status` proposes. Then a payment of that day comes, and a later cancel."""
    payments, day = payer.payments[:2], payer.dice.randint(116, 130)
    deposit = {"type": "credit_support", "id": "s", "kind": "cash", "amount": "5000", "date": str(payer.start)}
    advice = payer.market(payments, deposit).account((payer.on(day) - B).days)["recommendations"]
    (amount,) = re.findall(r"Recourse is open for up to \$([0-9.]+) ?", " ".join(advice))
    draw = {"type": "recourse", "id": "draw", "amount": amount.rstrip("."), "date": str(payer.on(day))}
    market, old = payer.market([*payments, (day, Decimal(20), {})], deposit, draw), payer.dice.choice(payer.reads)
    market.send(cancel("x", old["id"], str(payer.on(DAYS + 1)), old["premise"]) | {"utility": payer.utility})
    market.send({"type": "day_closed", "id": "later", "utility": payer.utility, "date": str(payer.on(DAYS + 1))})
    assert market.events("fact_flagged") == []


OF_A_MARKET = [
    cash_always_counts,
    the_books_agree,
    relief_is_capped_and_never_dropped,
    no_credit_comes_from_nothing,
    interest_is_only_on_money_that_was_out,
    nothing_is_raised_after_150_days,
    a_slip_undone_on_its_day_changes_nothing,
    a_locked_period_never_changes,
    bounded_folds_are_as_from_the_first_day,
    order_changes_nothing,
]
OF_A_PAYER = [
    paying_sooner_or_more_does_no_harm,
    a_fee_causes_no_fee_and_paying_all_is_current,
    a_cent_excuses_only_a_cent,
    a_lawful_draw_stays_lawful,
]


def check(seed):
    run, payer = Simulation(seed), Payer(seed)
    for invariant in OF_A_MARKET:
        invariant(run)
    for invariant in OF_A_PAYER:
        invariant(payer)
    return run


def main(seeds=200, first=0):
    sent = Counter()
    for seed in range(first, first + seeds):
        print(f"seed {seed}", end="\r", flush=True)
        sent.update(event["type"] for event in check(seed).sent)
    print(f"{seeds} seeds pass: {sent.total():,} events of {len(sent)} types, {sent['period_closed']:,} of them locks")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
