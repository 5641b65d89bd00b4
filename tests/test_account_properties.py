"""Seeded: whatever the facts and however they arrive, the account is the same and no cent is lost."""

import random
from datetime import date
from decimal import Decimal

import pytest

from tests.market import B, Market, cancel, close, fact, on, pay, read

pytestmark = pytest.mark.slow

REPS, DAYS = ("REP-A", "REP-B", "REP-C"), 200


def story(dice, start):
    """`start` is its first day, counted from B."""

    def amount():
        return str(Decimal(dice.choice([1, 33, 649, 682, 1000, dice.randint(1, 3000)])).scaleb(-2))

    billing, facts = [], []
    for number in range(10):
        day, rep, premise = start + dice.randrange(120), dice.choice(REPS), f"P{number}"
        billing.append(
            read(
                f"r{number}", on(start), premise=premise, rep=rep, billed_on=on(day), kwh=dice.choice(["1200", "5000"])
            )
        )
        cancellation = cancel(f"x{number}", f"r{number}", on(day + dice.randrange(60)), premise)
        if dice.random() < 0.2:
            billing.append(cancellation)
        corrected = {"id": f"again{number}", "replaces": f"r{number}", "billed_on": on(day + dice.randrange(70))}
        if billing[-1]["type"] == "meter_read" and dice.random() < 0.4:
            billing.append(billing[-1] | corrected | {"kwh": dice.choice(["600", "6000"])})
        invoice, method = f"oncor:{rep}:{on(day)}", dice.choice(["eft", "eft", "check"])
        paid_on = day + dice.choice([-3, 20, 35, 36, 45, 46, 75, 76])
        extras = {"invoice": invoice} if dice.random() < 0.3 else {}
        extras |= {"cleared_on": on(paid_on + dice.randrange(3))} if method == "check" else {}
        parts = [{"invoice": name, "amount": "0.01"} for name in (invoice, f"oncor:{rep}:{on(start)}")]
        extras |= {"allocations": parts, "amount": "20.00"} if "invoice" not in extras and dice.random() < 0.3 else {}
        payment = pay(paid_on, amount(), f"p{number}", rep=rep, method=method) | extras
        if dice.random() < 0.7:
            facts.append(payment)
        subject = dice.choice(
            [
                {"about": "charges"},
                {"about": "penalty"},
                {"about": "deposit"},
                {"about": "receipt_date"},
                {"withheld": True},
            ]
        )
        outcome = {"outcome": dice.choice(["won", "won", "lost"]), "interest_rate": "0.08", "received_on": on(day + 5)}
        options = [
            [("payment_returned", {"payment": f"p{number}"})],
            [
                ("credit_rating", {"agency": agency, "rating": dice.choice(grades)})
                for agency, grades in (("sp", ["A", "B"]), ("moodys", ["A1", "B1"]))
            ],
            [
                ("credit_support", {"kind": "cash", "amount": "9"}),
                ("deposit_review", {"required": amount()}),
                ("recourse", {"amount": amount()}),
            ],
            [("deposit_earnings", {"amount": "0.10"}), ("support_released", {"kind": "cash", "amount": amount()})],
            [
                ("remedy_selected", {"option": "lock_box"}),
                ("lock_box_receipt", {"amount": amount()}),
                ("remedy_failed", {}),
            ],
            [("debt_assumed", {"from_rep": dice.choice([other for other in REPS if other != rep])})] * 2,
            [
                ("charge_off_rate", {"rate": "0.1"}),
                ("write_off", {"premise": "P", "amount": amount(), "terminated": True, "whole_account": True}),
                ("charge_off_reconciliation", {}),
                ("rates_adjusted", {}),
            ],
            [
                ("dispute_opened", {"amount": "0.30", "invoice": invoice, "payment": f"p{number}", **subject}),
                ("dispute_resolved", {"dispute": f"f{number}-0", **outcome}),
            ],
            [("penalty_waived", {"invoice": invoice}), ("penalty_waived", {"invoice": invoice, "amount": "0.01"})],
            [("balance_written_off", {"amount": amount()}), ("refund", {"amount": amount()})],
            [("voided", {"event": f"p{number}"}), ("rep_registered", {"name": "Made Up"})],
            [("payment_cleared", {"payment": f"p{number}"})],
            [("payer_classified", {"kind": dice.choice(["rep", "utility"])})],
        ]
        chosen = [each for option in dice.sample(options, 3) for each in option]
        days = sorted(dice.randrange(day + 10, start + DAYS) for _ in chosen)
        for at, ((kind, fields), when) in enumerate(zip(chosen, days, strict=True)):
            facts.append(fact(kind, when, f"f{number}-{at}", rep=rep, **fields))
    return billing, facts


def total(events, kind):
    return sum(Decimal(event["amount"]) for event in events if event["type"] == kind)


def check_story(seed, market):
    dice = random.Random(seed)
    start = (date(2022, 3, 1) - B).days * (seed % 2)  # under each of the two sets of terms
    billing, facts = story(dice, start)
    orderly = Market().send(*billing, *facts, close(start + DAYS))
    jumbled = facts + dice.sample(facts, 5) + [close(start + day) for day in (DAYS, *dice.sample(range(DAYS), 4))]
    dice.shuffle(jumbled)
    market.send(*billing, *jumbled)
    moved = 0
    for rep in {event["rep"] for event in billing if "rep" in event}:
        for day in (start + 60, start + 130, start + DAYS + 90, None):
            assert (account := market.account(day, rep)) == orderly.account(day, rep)
        told = market.events(rep=rep)
        billed, paid, adjusted = (
            total(told, kind) for kind in ("invoice_issued", "payment_applied", "account_adjusted")
        )
        penalties = total(told, "penalty_assessed") - total(told, "penalty_reversed")
        assert billed == sum(Decimal(event["total"]) for event in told if event["type"] == "charge")
        assert billed + penalties - paid + adjusted == Decimal(account["balance"])
        assert (penalties, paid) == (Decimal(account["penalties"]), Decimal(account["paid"]))
        assert ["current", *(e["status"] for e in told if e["type"] == "status_changed")][-1] == account["status"]
        assert [event["seq"] for event in told] == list(range(1, len(told) + 1))
        assert len({event["id"] for event in told}) == len(told)
    for event in market.events("account_adjusted"):
        moved += Decimal(event["amount"]) if event["kind"].startswith("debt_") else 0
    assert moved == 0
    returned = {e.get("payment") or e["event"] for e in facts if e["type"] in ("payment_returned", "voided")}
    received = sum(Decimal(e["amount"]) for e in facts if e["type"] == "payment" and e["id"] not in returned)
    assert (
        total([e for e in market.events("payment_applied") if e["method"] in ("eft", "check")], "payment_applied")
        == received
    )


@pytest.mark.parametrize("seed", range(40))
def test_order_and_duplicates_change_nothing_and_money_is_conserved(seed):
    check_story(seed, Market())


def test_the_same_holds_on_each_database(market):
    check_story(1001, market)
    assert market.differences() == []
