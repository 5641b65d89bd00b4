"""An 867's original, cancels and rebills bill the same in every order of arrival."""

import random
from collections import Counter
from decimal import Decimal
from itertools import pairwise, permutations

import pytest

from riderflow import api
from riderflow.deciding.succession import current_read
from tests.edi import ESI_ID, MONTH, interchange, loop, transaction
from tests.market import Market, event, read

HOME = ["--rep", "REP-A", "--rate-class", "residential"]
ORIGINAL, CANCEL, REPLACEMENT = "00", "01", "05"
LONGER = [MONTH[0], "DTM*151*20261120"]


def made(purpose, day, kwh, quality="QD", dates=MONTH):
    return purpose, f"202611{day}", loop("SU", kwh, quality=quality, dates=dates)


def rebilled(*reads, then=None):
    """Each read after the first is made on the day that the one before it is canceled."""
    steps = [made(*reads[0])]
    for old, new in pairwise(reads):
        steps += [made(CANCEL, new[1], *old[2:]), made(*new)]
    return [*steps, made(CANCEL, then, *reads[-1][2:])] if then else steps


FIRST = ORIGINAL, 21, 1200
# Each story, and the kWh that stand at its end.
ONCE = {
    **{
        f"{name}, {purpose}, {day}": (rebilled(first, (purpose, day, *rest)), rest[0])
        for purpose in (ORIGINAL, REPLACEMENT)
        for day in (21, 25)
        for name, first, rest in (
            ("other kWh", FIRST, (1000,)),
            ("the same kWh", FIRST, (1200,)),
            ("an estimate confirmed", (*FIRST, "KA"), (1200,)),
            ("a later read date", FIRST, (1000, "QD", LONGER)),
            ("down to nothing", FIRST, (0,)),
        )
    },
    "canceled": (rebilled(FIRST, then=25), 0),
    "canceled at once": (rebilled(FIRST, then=21), 0),
    "a cancel that does not say estimated": (
        [made(*FIRST, "KA"), made(CANCEL, 25, 1200), made(ORIGINAL, 25, 1200)],
        1200,
    ),
    "a cancel made after the rebill": ([made(*FIRST), made(REPLACEMENT, 24, 1000), made(CANCEL, 25, 1200)], 1000),
    "a cancel of other kWh": ([made(*FIRST), made(CANCEL, 25, 1199)], 0),
    "a replacement with no cancel": ([made(*FIRST), made(REPLACEMENT, 21, 1000)], 1000),
    "only the replacement is canceled": ([made(*FIRST), made(REPLACEMENT, 21, 1000), made(CANCEL, 21, 1000)], 0),
    "the original never comes": ([made(CANCEL, 25, 1200), made(REPLACEMENT, 25, 1200)], 1200),
}
TWICE = [
    story
    for one in (ORIGINAL, REPLACEMENT)
    for days in ((21, 21), (21, 25), (25, 25), (25, 27))
    for second, third in ((1200, 1200), (1000, 900), (1000, 1200), (1200, 1000), (1000, 1000))
    for story in (
        (rebilled(FIRST, (one, days[0], second), then=days[1]), 0),
        *((rebilled(FIRST, (one, days[0], second), (two, days[1], third)), third) for two in (ORIGINAL, REPLACEMENT)),
    )
]
MOVED = [
    (rebilled(FIRST, (REPLACEMENT, 25, 1000, "QD", LONGER), (REPLACEMENT, day, 900, "QD", dates)), 900)
    for day in (25, 27)
    for dates in (MONTH, LONGER)
] + [(rebilled(FIRST, (purpose, 25, 1200, "QD", LONGER), then=25), 0) for purpose in (ORIGINAL, REPLACEMENT)]


MOVED += [(rebilled(FIRST, (REPLACEMENT, 21, 1000, "QD", LONGER), (ORIGINAL, 21, 900, "QD", LONGER)), 900)]


def imported(cli, *stories):
    """The events of each story, at a premise of its own. References are in no order, as a sender's may be."""
    dice, transactions = random.Random(1), []
    for number, steps in enumerate(stories):
        transactions += [
            transaction(body, f"{dice.getrandbits(48):x}", purpose, made=day, esi_id=f"10443720000{number:06}")
            for purpose, day, body in steps
        ]
    ran = cli("import", "-", *HOME, stdin=interchange(*transactions).encode())
    assert ran.code == 0
    events = iter(ran.lines)
    return [[next(events) for _ in steps] for steps in stories]


def billed(market):
    totals = Counter()
    for premise, total in market.rows("charge", "premise", "total"):
        totals[premise] += Decimal(total)
    return totals


def price(kwh):
    return Decimal(api.rate(read(end="2026-11-18", kwh=str(kwh)))["total"])


def check(cli, market, orders, in_one_file):
    stories = imported(cli, *(steps for steps, _ in orders))
    if in_one_file:
        files = [[each for story in stories for each in story]]
    else:
        files = [[story[at] for story in stories if at < len(story)] for at in range(5)]
    for file in files:
        market.send(*file)
    totals, prices = billed(market), {kwh: price(kwh) for kwh in {kwh for _, kwh in orders}}
    for story, (steps, kwh) in zip(stories, orders, strict=True):
        assert totals[story[0]["premise"]] == prices[kwh], steps
    told = market.events()
    assert len({each["id"] for each in told}) == len(told)
    assert market.send(*files[0]).events() == told
    assert (market.differences(), waiting(market)) == ([], 0)


def waiting(market):
    with market.engine.reading() as db:
        return db.sql.exec_driver_sql("SELECT count(*) FROM waiting").scalar()


@pytest.mark.parametrize("in_one_file", [True, False])
def test_one_rebill_in_every_order(cli, in_one_file):
    assert price(1200) == Decimal("39.15")
    check(cli, Market(), [(order, kwh) for steps, kwh in ONCE.values() for order in permutations(steps)], in_one_file)


def test_two_rebills_leave_the_same_read_standing_in_every_order(cli):
    for story, (steps, kwh) in zip(imported(cli, *(steps for steps, _ in TWICE)), TWICE, strict=True):
        stands = {current_read(order) for order in permutations(map(event, story))}
        assert [each.kwh if each else 0 for each in stands] == [kwh], steps


@pytest.mark.parametrize("in_one_file", [True, False])
def test_two_rebills_are_billed_so(cli, market, in_one_file):
    dice = random.Random(2)
    check(cli, market, [(dice.sample(steps, len(steps)), kwh) for steps, kwh in TWICE + MOVED * 10], in_one_file)


def test_a_rebill_that_was_taken_for_the_canceled_read_is_billed_again_when_that_read_comes(cli):
    ((first, cancel, rebill),) = imported(cli, rebilled(FIRST, (ORIGINAL, 25, 1200)))
    market = Market().send(rebill, cancel)
    assert market.account()["balance"] == "0.00"
    restored = f"{rebill['id']}:after:{first['transaction']}"
    assert market.send(first).rows("charge", "read", "kind", "total")[-1] == (restored, "rebill", "39.15")


def test_demand_tells_a_days_reads_apart(cli):
    def with_demand(purpose, kw):
        return purpose, "20261121", [*loop("SU", 1200), *loop("SU", kw, unit="K1MON")]

    for wrong, right in ((40, 50), (50, 40)):
        (story,) = imported(cli, [with_demand(ORIGINAL, 40), with_demand(ORIGINAL, 50), with_demand(CANCEL, wrong)])
        assert {current_read(order).ncp_kw for order in permutations(map(event, story))} == {right}


def test_a_late_867_leaves_a_correction_by_hand_standing(cli):
    ((first, cancel, rebill),) = imported(cli, rebilled(FIRST, (REPLACEMENT, 25, 1000)))
    by_hand = read("ours", "2026-11-18", premise=rebill["premise"], period_start="2026-10-19", replaces=rebill["id"])
    market = Market().send(rebill, by_hand, cancel, first)
    assert (market.account()["balance"], market.differences()) == ("39.15", [])


def test_what_is_not_billed_is_said(cli):
    text = interchange(
        transaction(loop("SU", 1000), "NEW", made="20261125"),
        transaction(loop("SU", 1100), "STRAY", CANCEL, made="20261121"),
        transaction(loop("SU", 1200), "OLD", made="20261120"),
        transaction(loop("SU", 1200), "ALONE", CANCEL, esi_id=f"{ESI_ID}2"),
    )
    ran = cli("run", "-", stdin=cli("import", "-", *HOME, stdin=text.encode()).out.encode())
    said = " ".join(ran.err.split())
    assert f"cancel 867:oncor:STRAY of premise {ESI_ID} takes nothing back" in said
    assert f"read 867:oncor:OLD of premise {ESI_ID} is kept and not billed" in said
    assert [row["id"] for row in cli("waiting", "list", "--json").json] == ["867:oncor:ALONE"]
