"""The books past their last known day: provisional lines, confirming, undoing, and published totals."""

import random
from datetime import UTC, datetime

import pytest
import time_machine

from riderflow import api
from riderflow.desk import corrections
from riderflow.desk.impact import Impact
from riderflow.engine.core import own
from tests.market import Market, change, close, event, jsonl, read

HOME = ["--rate-class", "residential", "--kwh", "1200", "--with-base"]
JANUARY = read(end="2027-01-05")
# 1.48 + 2.58 + 1,200 × (0.036043 + TCRF 0.021669 + EECRF 0.001487 + RCE 0.000086 + DCRF 0.005755). IS has ended.
TOTAL = "82.10"


def at(day):
    return time_machine.travel(datetime.fromisoformat(f"{day}T18:00").replace(tzinfo=UTC))


@pytest.fixture
def january():
    with at("2027-01-20"):
        yield


def marked(charge):
    return {line["rider"] for line in charge["lines"] if line.get("provisional")}


def charges(cli):
    return cli("events", "--type", "charge").lines


@pytest.mark.parametrize("day", ["2027-01-01", "2027-06-15", "2027-11-30"])
def test_a_quote_a_run_and_the_demo_make_sense_all_through_2027(cli, day):
    with at(day):
        quote = cli("quote", *HOME, "--json").json
        assert (quote["total"], quote["unpriced"], "DCRF" in marked(quote)) == (TOTAL, [], True)
        assert cli("quote", *HOME, "--utility", "lubbock", "--json").json["total"] == "75.74"  # 1,200 × 0.06312
        ran = cli("run", "-", "--with-base", stdin=jsonl(read(end=day)))
        assert (ran.code, f"${TOTAL}" in ran.out, "provisionally" in ran.err) == (0, True, True)
        assert cli("demo", "--db", "demo.db").code == 0


@pytest.mark.parametrize(
    ("fields", "rider"),
    [
        ({"end": "2028-01-01"}, "DCRF"),  # over a year past what is known
        ({"end": "2027-12-10"}, "MG"),  # set afresh
        ({"end": "2021-01-10"}, "ERP"),  # a gap between two rows
        ({"end": "2025-06-10", "rate_class": "wholesale_line", "ncp_kw": "9"}, "WDCRF"),  # known to have changed
        ({"end": "2026-08-20", "utility": "aep_central"}, "ITR"),  # its sources conflict
    ],
)
def test_what_is_still_unpriced(fields, rider):
    assert rider in {each["rider"] for each in api.rate(read(**fields))["unpriced"]}


def test_the_flags_give_strictness_or_every_stale_factor(cli):
    def total(day, flag):
        return cli("quote", *HOME, "--on", day, flag, "--json").json["total"]

    assert (total("2027-01-01", "--no-carry-forward"), total("2029-01-01", "--carry-forward")) == ("27.78", TOTAL)


def test_peco_is_provisional_from_december():
    home = {"utility": "peco", "rate_class": "R", "default_service": True}
    assert [marked(api.rate(read(end=day, **home))) for day in ("2026-11-30", "2026-12-01")] == [set(), {"TSC", "NBT"}]


def test_the_mended_books():
    def riders(utility, day, **fields):
        return {line["rider"] for line in api.rate(read(end=day, utility=utility, **fields))["lines"]}

    assert api.rate(read(end="2026-09-20", utility="tnmp", kwh="1000"), with_base=True)["total"] == "85.27"
    assert riders("centerpoint", "2026-11-12") - riders("centerpoint", "2026-11-13") == {"TC5_refund"}
    assert riders("aep_north", "2026-08-29") - riders("aep_north", "2026-08-30") == {"RAR"}
    exempt = riders("aep_central", "2027-06-01", former_oncor=True)
    assert riders("aep_central", "2027-06-01") - exempt == {"NDC", "SRC", "ADFIT"}
    assert marked(api.rate(read(end="2026-04-01", utility="centerpoint"))) == {"DCRF"}  # it changed by June 1


def test_a_confirmation_rebills_nothing_and_later_reads_are_not_provisional(cli, january):
    cli("run", "-", stdin=jsonl(JANUARY))
    row = next(row for row in cli("report", "provisional", "--json").json if row["rider"] == "DCRF")
    assert (row["reads"], row["amount"], row["last_day"]) == (1, "6.91", "2027-06-04")  # 150 days
    due = cli("report", "deadlines", "--as-of", "2027-05-05", "--json").json
    assert ("provisional", "DCRF", 30) in [(each["kind"], each["subject"], each["days_left"]) for each in due]
    confirm = ["rates", "confirm", "--utility", "oncor", "--through", "2027-01-31"]
    assert "preview" in cli(*confirm).err and cli("report", "provisional", "--json").json
    assert cli(*confirm, "--yes").code == 0
    cli("run", "-", stdin=jsonl(read("r2", "2027-01-15", premise="P2")))
    assert [bool(marked(charge)) for charge in charges(cli)] == [True, False]
    assert (cli("report", "provisional", "--json").json, cli("verify").code) == ([], 0)
    assert cli(*confirm, "MG").code == 2


def test_a_later_factor_trues_up_what_was_provisional(cli, january):
    cli("run", "-", stdin=jsonl(JANUARY))
    cli("rates", "set", "DCRF", "--effective", "2027-01-01", "residential=0.006", "--yes")
    assert [line["amount"] for c in charges(cli) for line in c["lines"] if line["rider"] == "DCRF"] == [
        "6.91",
        "-6.91",
        "7.20",
    ]
    assert "DCRF" not in [row["rider"] for row in cli("report", "provisional", "--json").json]


def test_a_typo_is_undone_and_the_tariffs_own_row_is_back(cli):
    cli("run", "-", stdin=jsonl(read(end="2026-11-10")))
    typo = ["rates", "set", "TCRF", "--effective", "2026-10-04", "residential=0.21669", "--yes", "--json"]
    name = cli(*typo).json["change"]["id"]
    assert cli("rates", "undo", name, "--yes", "--json").json["impact"]["amount"] == "-234.03"  # 260.03 less 26.00
    first, *_, last = charges(cli)
    assert (last["lines"], cli("verify").code, cli("rates", "undo", "nothing").code) == (first["lines"], 0, 2)


def test_a_withdrawal_that_leaves_a_stale_row_says_so_and_marks_its_lines(cli):
    cli("run", "-", stdin=jsonl(read(end="2025-10-10")))
    ran = cli("rates", "set", "TCRF", "--effective", "2025-09-01", "--withdraw", "--issued-on", "2025-11-01", "--yes")
    assert ("stale row of 2025-03-01" in ran.err, marked(charges(cli)[-1])) == (True, {"TCRF"})


def test_a_change_issued_in_the_future_does_not_outrank_its_mend():
    wrong, mend = change("wrong", issued_on="2052-07-01"), change("mend", factors={"residential": "0.000516"})
    market = Market().send(read(), wrong, mend | {"issued_on": str(datetime.now(UTC).date())})
    assert (market.account(9000)["billed"], market.differences()) == ("6.49", [])


def test_sending_a_change_again_with_a_reason_bills_what_was_forgone():
    late = change(effective="2025-03-01", issued_on="2026-01-05", factors={"residential": "0.019796"})  # 0.001 more
    market = Market().send(read(end="2025-06-10"), late, late | {"id": "again", "past_limit": "A made-up order"})
    first, _, held, _, freed = market.events("charge")
    assert (held["total"], held["forgone"], freed["lines"][1]["amount"]) == (first["total"], "1.20", "23.76")


TOTALS = """utility,monthly,perKwh,startDate,endDate
ONCOR,4.06,0.069,10/04/2026,02/28/2027
TNMP,7.85,0.074022,09/01/2026,09/30/2026
ELSEWHERE,0,0.05,,
"""


def test_published_totals_are_checked_over_their_whole_span(cli):
    ran = cli("rates", "check", "--against", "-", "--json", stdin=TOTALS.encode())
    parted = [(row["utility"], row["first"], row["per"], row["difference"]) for row in ran.json["differences"]]
    assert (ran.code, parted) == (
        1,
        [("tnmp", "2026-09-13", "month", "-0.29"), ("tnmp", "2026-09-13", "kwh", "0.003688")],
    )
    assert [(row["utility"], row["first"]) for row in ran.json["not_covered"]] == [
        ("oncor", "2027-01-01"),
        ("ELSEWHERE", None),
    ]
    assert cli("rates", "check", "--against", "-", "--utility", "oncor", stdin=TOTALS.encode()).code == 0


@pytest.mark.parametrize("seed", range(3))
def test_the_preview_is_what_applying_does(market, seed):
    dice = random.Random(seed)
    kinds = [
        {},
        {},
        {"rate_class": "secondary_large", "ncp_kw": "40"},
        {"competitive_meter": True},
        {"estimated": True},
    ]
    market.send(
        *(
            read(
                f"r{n}-{month}",
                f"2025-{month:02}-{n % 3 + 10}",
                premise=f"P{n}",
                rep=f"R{n % 3}",
                kwh=dice.choice([900, "901.5", 1200]),
                **kinds[n % 5],
            )
            for month in range(3, 9)
            for n in range(15)
        )
    )
    for number in range(5):
        market.send(close(number) | {"date": f"2025-{8 + number:02}-19"})  # so that there are penalties to move
        factors = {name: f"0.0{dice.randrange(10000, 30000)}" for name in ("residential", "secondary_large")}
        made = change(
            f"c{number}", "TCRF", dice.choice(["2025-03-01", "2025-05-11"]), f"2025-{8 + number:02}-20", factors=factors
        )
        made = event(made | ({"past_limit": "A made-up order"} if dice.random() < 0.3 else {}))
        if number == 4:
            made = corrections.undoing(market.engine, "c3")[0]
        previewed = corrections.offer(market.engine, [made]).preview
        market.engine.on_written = (applied := Impact()).add
        market.engine.run(own([made], "test"))
        assert previewed.impact.report() == applied.report()
        for each in previewed.changes:
            (now,) = market.accounts(rep=each.rep, now=True)
            assert {name: now[name] for name in each.figures} == {name: pair[1] for name, pair in each.figures.items()}
    assert len(market.events("charge")) > 200
