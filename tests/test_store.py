"""What the store promises: the same bytes for ever, its views, and what is done without the writers' lock."""

import gc
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import date
from decimal import Decimal

import pytest
from msgspec.structs import astuple

from riderflow.desk import previews
from riderflow.engine import commit
from riderflow.rating.charge import Charge, Plan, Price, Priced, Unpriced, Usage
from riderflow.rating.rendering import charge_json
from riderflow.store.database import Database
from tests.market import Market, cancel, change, close, fact, jsonl, messages, net_by_read, on, pay, read
from tests.test_upgrade import sql


def test_version_1_renders_every_field_as_it_always_has():
    """The fields of the first release are also held by the old store's events, in test_upgrade."""
    plain = Price("A", "kwh", Decimal("0.000550"), None, "delivery")
    marks = {"assumed": True, "provisional": True, "code": "TRN002", "reference": "not told", "source": "primary"}
    days = {"standby_days": 3, "period_days": 15, "prorated_days": 15, "month_days": 30}
    full = Price("B", "ncp_kva", Decimal("-2.50"), date(2026, 3, 1), "transition", **marks, **days)
    plan = Plan((plain, full), (Unpriced("C", 'no "row"'),), rendering=1)
    priced = Priced(plan, (Decimal("1.2E+3"), Decimal("40.0")), (60, -1000), (6, 0))
    period, demands = (date(2026, 11, 5), date(2026, 11, 20)), (("ncp_kva", Decimal("40.0")),)
    usage = Usage('r"1', "é\\", "large", *period, Decimal("1200"), demands, estimated=True, suspect="not told")
    charge = Charge(usage, priced, date(2026, 11, 21), date(2026, 12, 28), "rebill", 3, "c1")
    assert charge_json(charge, "acme", "REP-A", 7) == (
        r'{"type":"charge","id":"charge:3:r\"1","utility":"acme","rep":"REP-A","seq":7,"kind":"rebill","read":"r\"1",'
        r'"premise":"é\\","rate_class":"large","period_start":"2026-11-05","period_end":"2026-11-20","kwh":"1200",'
        '"ncp_kva":"40.0","estimated":true,"suspect":true,"cause":"c1","billed_on":"2026-11-21","due_on":"2026-12-28",'
        '"invoice":"acme:REP-A:2026-11-21","lines":[{"rider":"A","quantity":"1200","unit":"kwh","factor":"0.000550",'
        '"effective":null,"amount":"0.60","forgone":"0.06"},{"rider":"B","quantity":"40.0","unit":"ncp_kva",'
        '"factor":"-2.50","effective":"2026-03-01","assumed":true,"provisional":true,"standby_days":3,"period_days":15,'
        '"prorated_days":15,"month_days":30,"code":"TRN002","amount":"-10.00"}],'
        r'"unpriced":[{"rider":"C","reason":"no \"row\""}],"total":"-9.40","forgone":"0.06"}'
    )
    assert astuple(priced.negated().negated()) == (
        plan.without_unpriced,
        priced.quantities,
        priced.cents,
        priced.forgone,
    )


def test_the_views_agree_with_what_was_told(market):
    large = read("r2", "2022-05-02", premise="P2", rate_class="secondary_large", kwh="9000.5", ncp_kw="31.5")
    late = change("late", effective="2022-03-01", issued_on="2022-12-01", factors={"secondary_large": "9"})
    told = market.send(read(), large, change(), late, close(0)).events("charge")
    location = market.store.location

    def cents(event, name):
        return int(Decimal(event.get(name, 0)) * 100)

    found = sql(location, "SELECT charge, kind, invoice, total_cents, forgone_cents FROM charges ORDER BY seq")
    assert found == [(c["id"], c["kind"], c["invoice"], cents(c, "total"), cents(c, "forgone")) for c in told]
    assert found[0] == ("charge:1:r1", "original", "oncor:REP-A:2010-06-14", 649, 0) and found[-1][-1] > 0
    columns = "charge, rider, CAST(quantity AS text), CAST(factor AS text), amount_cents, forgone_cents"
    assert sql(location, f"SELECT {columns} FROM lines ORDER BY seq, line") == [
        (c["id"], each["rider"], each["quantity"], each["factor"], cents(each, "amount"), cents(each, "forgone"))
        for c in told
        for each in c["lines"]
    ]
    first = "SELECT charges, transition_cents, delivery_cents, total_cents FROM invoices ORDER BY billed_on LIMIT 1"
    assert sql(location, first) == [(1, 176, 473, 649)]


@contextmanager
def overtaken_by(market, *events):
    """Another writer commits between this one's rating and its turn."""
    other, writing = Market(Database(market.store.location)), market.store.writing

    def once():
        market.store.writing = writing
        other.offer(*events)
        return writing()

    market.store.writing = once
    yield
    assert market.store.writing is writing
    other.store.close()


@pytest.mark.parametrize(
    "first",
    [
        read("other", premise="P9"),
        pay(1, "1.00"),
        read("ours", premise="P2"),
        read("same premise", "2010-05-14", premise="P2", kwh="50"),
        read("overlapping", "2010-06-20", premise="P2"),
        change(issued_on="2010-06-01"),
        close(3),
    ],
    ids=lambda event: event["id"],
)
def test_a_batch_rated_without_the_lock_ends_as_if_it_had_waited(market, first):
    ours = [read("ours", premise="P2"), read("also", premise="P3")]
    market.send(read())
    with overtaken_by(market, first):
        rejected = market.offer(*ours)
    in_turn = Market().send(read()).send(first)
    assert (rejected, market.events()) == (in_turn.offer(*ours), in_turn.events())
    assert market.differences() == []


CORRECTING = [
    read("mended", replaces="r1", kwh="900"),
    read("new", premise="P2"),
    read("newer", premise="P2", replaces="new", kwh="7"),
    cancel("gone", "r3", on(1), "P3"),
    read("refused", premise="P4", rate_class="none"),
]


@pytest.mark.parametrize(
    ("first", "times_rated"),
    [
        ([read("other", premise="P9"), read("again", premise="P9", replaces="other", kwh="5"), b"{"], 1),
        ([cancel("theirs", "r5", on(1), "P5"), pay(1, "1.00")], 1),
        ([cancel("theirs", "r1", on(1))], 2),
        ([cancel("gone", "r5", on(1), "P5")], 2),
        ([read("renamed", premise="P8", formerly=["P1"], supersedes=True, kwh="5")], 2),
        ([b"[]"] * 4 + CORRECTING[-1:], 1),
        (
            [
                close(3) | {"utility": "peco"},
                fact("service_charge", 1, premise="X", code="C", amount="1", utility="peco"),
            ],
            1,
        ),
        (
            [
                read("p", utility="peco", rate_class="R", premise="X"),
                change("c", "NBT", "2010-01-01", factors={"R": "0.1"}, utility="peco"),
            ],
            1,
        ),
    ],
)
def test_corrections_and_rejections_are_rated_again_only_after_a_conflict(market, monkeypatch, first, times_rated):
    before, takers, decide = [read(), read("r3", premise="P3"), read("r5", premise="P5")], [], commit.decide
    in_turn = Market().send(*before)
    in_turn.offer(*first)
    expected = in_turn.offer(*CORRECTING), in_turn.events()
    market.send(*before)
    monkeypatch.setattr(
        commit, "decide", lambda db, books, *rest: takers.append(db.sql.engine) or decide(db, books, *rest)
    )
    with overtaken_by(market, *first):
        assert (market.offer(*CORRECTING), market.events()) == expected
    assert takers.count(market.store.sql) == times_rated
    assert market.differences() == []


def test_previews_and_dry_runs_need_no_lock_and_hold_none(market, cli):
    market.send(read(), close(0))
    before = net_by_read(market.events())
    with ThreadPoolExecutor() as pool, market.store.writing():
        preview = pool.submit(previews.of_messages, market.engine, messages([change()])).result(60)
        ran = pool.submit(cli, "run", "-", "--dry-run", "--json", "--db", market.store.location, stdin=jsonl(change()))
        assert (str(preview.impact.amount), ran.result(60).json["amount"]) == ("0.10", "0.10")
    assert net_by_read(market.events()) == before

    def while_another_writes(trial):
        outcome = trial.run(messages([change()]))
        with ThreadPoolExecutor() as pool:
            pool.submit(market.send, read("r2", premise="P2")).result(60)
        return outcome

    impact = previews.preview(market.engine, while_another_writes).impact
    assert (str(impact.amount), len(market.events("charge"))) == ("0.10", 2)


def test_a_batch_leaves_nothing_of_its_reads_for_the_collector(market):
    """Bulk work seldom runs it, so memory would grow with the file."""

    def bill(month):
        end = date(2010, month, 14)
        market.send(*(read(f"{month}-{n}", end, premise=f"P{n}") for n in range(2000)))

    bill(3)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        bill(4)
        gc.collect()
        longest = max((len(each) for each in gc.garbage if type(each) in (list, tuple, set, dict)), default=0)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert longest < 1000
