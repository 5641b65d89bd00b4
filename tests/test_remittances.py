"""Cash as it arrives: remittance advices, and the bank's statement. All of it is made up."""

import random
from decimal import Decimal
from pathlib import Path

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


def bai2(*details, status="1", day="261109", off=0):
    """Each detail is a type code, cents and a text."""
    total = sum(cents for _, cents, _ in details) + 500
    records = [f"16,{code},{cents},Z,,,{text}" for code, cents, text in details]
    count = sum(record.count("\n") + 1 for record in records)
    lines = [
        f"01,BANK,US,{day},0700,1,,,2/",
        f"02,US,BANK,{status},{day},,USD,2/",
        "03,9988776655,USD,010,500,,,/",
        *records,
    ]
    lines += [f"49,{total + off},{count + 2}/", f"98,{total + off},1,{count + 4}/", f"99,{total + off},1,{count + 6}/"]
    return "\n".join(lines).encode()


def reconcile(cli, statement, *options):
    return cli("reconcile", "-", *options or ["--json"], stdin=statement)


def findings(ran):
    return [(each["finding"], each["amount"], (each["proposed"] or {}).get("type")) for each in ran.json["findings"]]


def test_credits_are_matched_by_trace_or_else_by_amount_and_date(cli, billed):
    run(
        cli,
        jsonl(
            payment("a", "100", "2026-10-12", trace="TR-555001"),
            payment("b", "45.48", "2026-11-06"),
            payment("c", "100"),
        ),
    )
    ran = reconcile(
        cli, bai2((165, 10000, "REP A TRN*1*TR-555\n88,001"), (165, 4548, "X"), (195, 10000, "Y"), (475, 7, "CHECK"))
    )
    assert (ran.code, [(each["payment"], each["by"]) for each in ran.json["matched"]]) == (
        0,
        [("a", "trace"), ("b", "amount"), ("c", "amount")],
    )


def test_it_never_guesses_between_two(cli, billed):
    run(cli, jsonl(payment("a", "50"), payment("b", "50", "2026-11-06")))
    ran = reconcile(cli, bai2((165, 5000, "ACH")))
    assert (ran.code, ran.json["matched"], findings(ran)) == (
        1,
        [],
        [("ambiguous", "50.00", None), ("no_credit", "50.00", None)],
    )


def test_each_finding_has_its_event_and_nothing_is_booked_unasked(cli, billed):
    earlier = [
        payment("bounced", "30", "2026-11-02", trace="TR-777001"),
        payment("check", "20", "2026-11-03", method="check"),
    ]
    run(cli, jsonl(*earlier, payment("never", "10")))
    statement = bai2(
        (165, 14548, "ORIG CO NAME:REP A ACCT 123456789012"), (557, 3000, "TR777001"), (175, 2000, "DEPOSIT")
    )
    expected = [
        ("no_payment", "145.48", "payment"),
        ("return", "30.00", "payment_returned"),
        ("cleared", "20.00", "payment_cleared"),
        ("no_credit", "10.00", "payment_returned"),
    ]
    assert [findings(reconcile(cli, statement)) for _ in range(2)] == [expected] * 2
    assert (account(cli, "paid"), len(cli("reconcile", "--json").json)) == (("40.00",), 1)
    assert len(reconcile(cli, statement, "--csv").out.splitlines()) == 5
    kept = b"".join(path.read_bytes() for path in Path().glob("riderflow.db*"))
    assert (b"9012" in kept, b"123456789012" in kept, b"9988776655" in kept) == (True, False, False)
    assert run(cli, reconcile(cli, statement, "--events").out).json["accepted"] == 4
    assert (account(cli, "status", "paid"), reconcile(cli, statement).code) == (("current", "165.48"), 0)


def test_unclaimed_cash_is_named_beside_a_rep_until_a_payment_claims_it(cli, billed):
    reconcile(cli, b"Posting Date,Description,Debit,Credit\n2026-11-09,ACH 000555001,,145.48\n2026-11-09,FEE,5.00,\n")
    assert "may be REP-A's" in cli("status").err
    run(cli, jsonl(payment("found", "145.48", "2026-10-20", trace="555001")))
    assert ("unclaimed" in cli("status").err, cli("reconcile").code) == (False, 0)


@pytest.mark.parametrize(("doubt", "words"), [({"status": "4"}, "test file"), ({"off": 1}, "control totals")])
def test_a_doubtful_statement_is_named_and_nothing_of_it_is_kept(cli, billed, doubt, words):
    ran = reconcile(cli, bai2((165, 100, "X"), **doubt))
    assert (ran.code, words in ran.err, findings(ran), cli("reconcile").code) == (
        1,
        True,
        [("no_payment", "1.00", None)],
        0,
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b"\n99,600,1,7/", b"", "cut"),
        (b"165,100", b"165,1x0", "line 4"),
        (b"1,261109", b"1,261309", "as-of date"),
        (b"49,", b"48,", "line 5"),
    ],
)
def test_a_broken_statement_is_refused_with_its_place(cli, billed, old, new, words):
    ran = reconcile(cli, bai2((165, 100, "X")).replace(old, new))
    assert (ran.code, words in ran.err) == (2, True)


@pytest.mark.parametrize(
    ("name", "credits", "sound"),
    [
        ("svb_us_example.bai2", 2, True),
        ("citi_example.bai2", 1, True),
        ("sample1.txt", 5, True),
        ("sample2.txt", 4, True),
        ("sample4-continuations-newline-delimited.txt", 9, False),
    ],
)
def test_the_public_bai2_files(cli, billed, shared, name, credits, sound):
    ran = reconcile(cli, (shared / "samples/bank" / name).read_bytes())
    assert ([kind for kind, _, _ in findings(ran)].count("no_payment"), not ran.json["problems"]) == (credits, sound)
