"""Seeded and stateful: each read's charges add up to what a separately written model bills under the final book."""

import tempfile
from datetime import date
from decimal import ROUND_HALF_UP, Decimal
from itertools import count

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from riderflow.store.database import Database
from tests.market import Market, cancel, change, close, messages, net_by_read, on, pay, read

pytestmark = pytest.mark.slow

# Typed in from the sheets: rider -> class -> (unit, {effective: factor}), for reads of January to August 2010.
SHEETS = {
    "TC1": {"residential": ("kwh", {"2009-08-27": "0.000552"}), "secondary_large": ("ncp", {"2009-08-27": "0.161"})},
    "TC2": {
        "residential": ("kwh", {"2009-12-30": "0.001058", "2010-05-28": "0.000920"}),
        "secondary_large": ("ncp", {"2009-12-30": "0.397", "2010-05-28": "0.248"}),
    },
    "SBF": {"residential": ("kwh", {"2009-12-30": "0.000655"}), "secondary_large": ("kwh", {"2009-12-30": "0.000655"})},
    "NDC": {
        "residential": ("kwh", {"2009-12-30": "0.000169"}),
        "secondary_large": ("billing", {"2009-12-30": "0.044"}),
    },
    "TCRF": {
        "residential": ("kwh", {"2009-12-30": "0.000363", "2010-03-01": "0.000516"}),
        "secondary_large": ("ncp", {"2009-12-30": "0.091033", "2010-03-01": "0.128406"}),
    },
    "EECRF": {"residential": ("one", {"2009-12-30": "0.89"}), "secondary_large": ("one", {"2009-12-30": "9.66"})},
    "AMCRF": {"residential": ("one", {"2009-12-30": "2.19"}), "secondary_large": ("one", {"2009-12-30": "3.98"})},
    "RCE": {"residential": ("kwh", {"2009-12-30": "0.000036"}), "secondary_large": ("ncp", {"2009-12-30": "0.007944"})},
}
CLASSES = st.sampled_from(["residential", "secondary_large"])


def model_factor(rider, rate_class, day, changes):
    rows = {when: (factor, "2099") for when, factor in SHEETS[rider][rate_class][1].items()}
    for event in sorted((each for each in changes if each["rider"] == rider), key=lambda each: each["issued_on"]):
        if event.get("withdrawn"):
            rows.pop(event["effective"], None)
        elif event.get("ends"):
            rows[event["effective"]] = ("0", "2099")
        elif rate_class in event["factors"]:
            rows[event["effective"]] = (event["factors"][rate_class], event["known_through"])
    factor, known_through = rows[since := max(when for when in rows if when <= day)]
    left_in_force = any(since < when <= day for when in SHEETS[rider][rate_class][1])  # by a withdrawal
    return Decimal(factor) if day <= known_through or left_in_force else 0


def model_bills(reads, changes):
    bills = {}
    for each in reads:
        before = [
            r["ncp_kw"] for r in reads if r["premise"] == each["premise"] and r["period_end"] < each["period_end"]
        ]
        ratchet = max([each["ncp_kw"], *((kw * 8 + 5) // 10 for kw in before)])
        quantities = {"kwh": each["kwh"], "ncp": each["ncp_kw"], "billing": ratchet, "one": 1}
        for rider, columns in SHEETS.items():
            factor = model_factor(rider, each["rate_class"], each["period_end"], changes)
            exact = Decimal(quantities[columns[each["rate_class"]][0]] * factor)
            if amount := exact.quantize(Decimal("0.01"), ROUND_HALF_UP):
                bills[each["rep"], each["id"], rider] = amount
    return bills


class Billing(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.market = Market(Database(f"{self.folder.name}/store.db"))
        self.live, self.changes, self.sent, self.ids = {}, [], [], count()

    def send(self, event):
        """As a worker does: replays are left to run alongside."""
        assert self.market.engine.process(messages([event])).rejected == 0
        self.sent.append(event)

    @rule(
        slots=st.lists(st.tuples(st.sampled_from("PQ"), st.integers(1, 8)), min_size=1, max_size=4),
        rep=st.sampled_from(["REP-A", "REP-B"]),
        rate_class=CLASSES,
        kwh=st.integers(0, 90_000),
        kw=st.integers(0, 900),
    )
    def read_or_replace(self, slots, rep, rate_class, kwh, kw):
        for slot in slots:
            fields = {
                "premise": slot[0],
                "rep": rep,
                "rate_class": rate_class,
                "kwh": kwh,
                "ncp_kw": kw * slot[1] % 901,
            }
            fields |= {"replaces": self.live[slot]["id"]} if slot in self.live else {}
            self.live[slot] = read(f"r{next(self.ids)}", date(2010, slot[1], 14), **fields)
            self.send(self.live[slot])

    @precondition(lambda self: self.live)
    @rule(data=st.data(), day=st.integers(0, 200))
    def cancel_read(self, data, day):
        gone = self.live.pop(data.draw(st.sampled_from(sorted(self.live))))
        self.send(cancel(f"x{next(self.ids)}", gone["id"], on(day), gone["premise"]))

    @rule(
        rider=st.sampled_from(["TC2", "NDC", "TCRF"]),
        effective=st.sampled_from(["2010-03-01", "2010-04-14", "2010-05-28"]),
        issued=st.integers(0, 3),
        action=st.sampled_from(["set", "set", "set", "withdrawn", "ends"]),
        column=CLASSES,
        factor=st.integers(-999, 9999),
        known_through=st.sampled_from(["2010-06-13", "2010-06-14", "2010-12-31"]),
    )
    def change_rate(self, rider, effective, issued, action, column, factor, known_through):
        fields = (
            {"factors": {column: f"{factor}e-5"}, "known_through": known_through} if action == "set" else {action: True}
        )
        self.changes.append(change(f"c{next(self.ids)}", rider, effective, on(issued * 30), **fields))
        self.send(self.changes[-1])

    @rule(day=st.integers(-100, 200), amount=st.integers(1, 500))
    def payment(self, day, amount):
        self.send(pay(day, amount, f"p{next(self.ids)}"))

    @rule(day=st.integers(-100, 200))
    def close_day(self, day):
        self.send(close(day))

    @precondition(lambda self: self.sent)
    @rule(data=st.data())
    def duplicate(self, data):
        assert self.market.engine.process(messages([data.draw(st.sampled_from(self.sent))])).duplicates == 1

    @rule(limit=st.integers(1, 4))
    def replay_a_little(self, limit):
        self.market.engine.replay_step(limit)

    @rule()
    def restart(self):
        self.market.store.close()
        self.market = Market(Database(self.market.store.location))

    @invariant()
    def charges_add_up_to_the_models(self):
        if not self.market.engine.replaying():
            assert net_by_read(self.market.events("charge")) == model_bills(list(self.live.values()), self.changes)

    def teardown(self):
        self.market.engine.finish_replays()
        self.charges_add_up_to_the_models()
        assert self.market.differences() == []
        self.market.store.close()
        self.folder.cleanup()


TestBilling = Billing.TestCase
TestBilling.settings = settings(max_examples=20, stateful_step_count=40)
