"""Cash as a REP reports it: remittance advices. All of it is made up."""

import random
from decimal import Decimal

import pytest

from tests.market import jsonl, read, xlsx

INVOICE = "oncor:REP-A:2026-10-06"
HEADER = "utility,rep,amount,method,received_on,invoice,trace,ESI ID\n"


@pytest.fixture
def billed(cli):
    """Two homes at 72.74, due on November 10."""
    cli(
        "run",
        "-",
        "--with-base",
        stdin=jsonl(*(read(f"h{n}", "2026-10-06", premise=f"P{n}", kwh="1000") for n in (1, 2))),
    )


def row(amount, premise="P1", trace="TR-555001", method="ACH", invoice=INVOICE):
    return f"oncor,REP-A,{amount},{method},2026-11-09,{invoice},{trace},{premise}\n"


def run(cli, text):
    return cli("run", "-", "--json", "--as-of", "2026-11-25", stdin=text.encode() if isinstance(text, str) else text)


def account(cli, *fields):
    return tuple(cli("status", "--json").json[0][field] for field in fields)


def payment(name, amount, day="2026-11-09", **fields):
    usual = {"type": "payment", "utility": "oncor", "rep": "REP-A", "method": "eft", "received_on": day}
    return {**usual, "id": name, "amount": amount, **fields}


def test_equal_rows_add_up_their_premises_are_kept_and_the_file_pays_once(cli, billed):
    advice = HEADER + row("72.74") + row("72.74", "P2")
    assert [run(cli, advice).json[count] for count in ("accepted", "duplicates")] == [1, 1]
    assert account(cli, "status", "paid") == ("current", "145.48")
    kept = cli("explain", "trace:REP-A:TR-555001", "--json").json["event"]["remitted"]
    assert [line["premise"] for line in kept] == ["P1", "P2"]


@pytest.mark.parametrize(
    ("credit", "rejected", "paid"), [("(20.00)", 0, "125.48"), ("-145.48", 0, "0.00"), ("-146", 2, "0.00")]
)
def test_negative_lines_are_netted_and_only_a_negative_total_is_refused(cli, billed, credit, rejected, paid):
    assert (run(cli, HEADER + row("145.48") + row(credit)).json["rejected"], *account(cli, "paid")) == (rejected, paid)


def test_an_advice_of_thousands_of_premises_is_one_payment(cli, billed):
    assert run(cli, HEADER + "".join(row("0.01", f"{n:017}") for n in range(3000))).json["accepted"] == 1
    assert (account(cli, "paid"), cli("verify").code) == (("30.00",), 0)


@pytest.mark.parametrize("seed", range(25))
def test_a_payment_written_in_any_lawful_way_gives_the_same_cents(cli, billed, seed):
    dice = random.Random(seed)
    cents = [dice.choice([100, 100, dice.randint(-3000, 9000)]) for _ in range(dice.randint(0, 8))]
    written = dice.choice(["{}", "${}", '"{}"']), dice.choice(["-{}", "({})"])
    method, invoices = dice.choice(["ACH", "ccd", "CTX", "Fedwire", "eft"]), ["", INVOICE, "oncor:REP-A:2026-09-04"]
    rows = [
        row(
            written[each < 0].format(Decimal(abs(each)).scaleb(-2)),
            dice.choice(["", "P1"]),
            "T",
            method,
            dice.choice(invoices),
        )
        for each in (*cents, 14548 - sum(cents))
    ]
    rows += [row("1.00", trace="OTHER")] * 2
    dice.shuffle(rows)
    lines = [HEADER, *rows]
    if dice.random() < 0.5:
        lines = [f"{'id' if line is HEADER else line.split(',')[6]},{line}" for line in lines]
    text = "".join(lines)
    text = xlsx([line.replace('"', "").strip().split(",") for line in lines]) if seed % 5 == 0 else text
    assert [run(cli, text).json["accepted"] for _ in range(2)] == [2, 0]
    assert account(cli, "paid", "penalties") == ("147.48", "0.00")


@pytest.mark.parametrize(("choice", "paid"), [("void", "145.48"), ("accept", "290.96")])
def test_a_likely_repeat_is_booked_and_listed_until_a_person_settles_it(cli, billed, choice, paid):
    ran = run(cli, jsonl(*(payment(name, "145.48", trace="T1") for name in ("first", "second"))))
    assert ("repeat of first" in ran.err, account(cli, "paid")) == (True, ("290.96",))
    assert [(each["id"], each["repeats"]) for each in cli("repeats", "list", "--json").json] == [("second", "first")]
    assert cli("repeats", choice, "second").code == 0
    assert (cli("repeats", "list", "--json").json, account(cli, "paid")) == ([], (paid,))


def test_a_payment_counts_from_the_later_of_the_money_and_its_advice(cli, billed):
    run(cli, jsonl(payment("p", "145.48", advice_received_on="2026-11-12")))
    assert account(cli, "penalties") == ("7.27",)


def test_a_trace_that_comes_round_again_is_another_payment(cli, billed):
    october, november = row("10.00").replace("2026-11-09", "2026-10-09"), row("20.00")
    assert [run(cli, HEADER + rows).json["accepted"] for rows in (october, november, october + november)] == [1, 1, 0]
    assert (account(cli, "paid"), cli("verify").code) == (("30.00",), 0)


@pytest.mark.parametrize(("second", "repeats"), [(row("72.74", "P3"), 0), (row("36.37") + row("36.37", "P3"), 1)])
def test_an_advice_in_two_files_with_different_premises_is_no_duplicate(cli, billed, second, repeats):
    assert [run(cli, HEADER + rows).json["accepted"] for rows in (row("72.74"), second, second)] == [1, 1, 0]
    assert (account(cli, "paid"), len(cli("repeats", "list", "--json").json)) == (("145.48",), repeats)


def test_a_file_that_holds_itself_twice_is_warned_of(cli, billed):
    advice = HEADER + row("72.74") + row("72.74", "P2")
    assert ["2 times over" in run(cli, text).err for text in (advice, advice * 2)] == [False, True]
