"""How events fall into batches changes no result."""

import random

import pytest

from tests.market import Market, cancel, change, close, fact, messages, read

ODD = [
    {"kwh": "0"},
    {"kwh": "99000000"},
    {"kwh": "0.0000001"},
    {"estimated": True},
    {"recovery_class": "residential"},
    {"billed_on": "2010-08-02"},
    {"rep": "rep_a"},
    {"premise": "10089010000000001"},
    {"supersedes": True},
    {"period_start": "2010-01-20"},
    {"meta": {"route": 7}},
]


def mixed(seed):
    dice, events = random.Random(seed), []
    for month in sorted(range(2, 8), key=lambda month: month + dice.uniform(0, 1.5)):
        for n in range(20):
            usual = {
                "premise": f"104437200000000{n:02}",
                "rep": f"REP-{'AB'[n % 2]}",
                "kwh": str(dice.randint(900, 999)),
            }
            odd = dice.choice(ODD) if dice.random() < 0.25 else {}
            events.append(read(f"r{month}-{n}", f"2010-0{month}-14", **usual | odd))
    some = dice.sample(events, 5)
    others = [
        some[0],
        some[1] | {"premise": "10443720000000099"},
        some[2] | {"id": "again"},
        some[3] | {"id": "mended", "replaces": some[3]["id"], "kwh": "5"},
        cancel("x", some[4]["id"], "2010-08-03", some[4]["premise"]),
        change(issued_on="2010-03-01"),
        close(dice.randint(-60, 20)),
        fact("payer_classified", -130, kind="cooperative"),
    ]
    for other in others:
        events.insert(dice.randrange(len(events)), other)
    return events


def in_two_streams(market):
    events = [{**event, "seq": None} for event in market.events()]
    return [[e for e in events if (e["type"] in ("charge", "rejected")) == wanted] for wanted in (True, False)]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_batch_tells_what_its_events_would_one_at_a_time(seed):
    events, together, singly = messages(mixed(seed)), Market(hold_suspect=seed % 2), Market(hold_suspect=seed % 2)
    outcomes = [singly.engine.process([message]) for message in events]
    outcome = together.engine.process(events)
    # A late fact's effects follow the last charge of its batch. The charges, and all else, keep their own order.
    assert in_two_streams(together) == in_two_streams(singly)
    for count in ("accepted", "duplicates", "rejected", "suspect"):
        assert outcome.counts()[count] == sum(each.counts()[count] for each in outcomes)
    assert bool(outcome.warnings) == any(each.warnings for each in outcomes)
    assert together.differences() == singly.differences() == []
