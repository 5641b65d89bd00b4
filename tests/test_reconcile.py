"""`riderflow reconcile`, from a statement to the accounts. All of it is made up."""

from pathlib import Path

import pytest

from tests.market import jsonl
from tests.statements import bai2
from tests.test_remittances import account, billed, payment, run  # noqa: F401

# ruff: noqa: F811


def reconcile(cli, statement, *options):
    return cli("reconcile", "-", *options or ["--json"], stdin=statement)


def findings(ran):
    return [(each["finding"], each["amount"], (each["proposed"] or {}).get("type")) for each in ran.json["findings"]]


def test_credits_are_matched_by_trace_or_else_by_amount_and_date(cli, billed):
    run(
        cli,
        jsonl(
            payment("a", "100", "2026-10-26", trace="TR-555001"),
            payment("b", "45.48", "2026-11-06"),
            payment("c", "100"),
        ),
    )
    ran = reconcile(
        cli, bai2((165, 10000, "REP A TRN*1*TR-555\n88,001"), (165, 4548, "X"), (195, 10000, "Y"), (475, 7, "CHECK"))
    )
    assert (ran.code, sorted((each["payment"], each["by"]) for each in ran.json["matched"])) == (
        0,
        [("a", "trace"), ("b", "amount"), ("c", "amount")],
    )


def test_it_never_guesses_between_two(cli, billed):
    run(cli, jsonl(payment("a", "50"), payment("b", "50", "2026-11-06")))
    ran = reconcile(cli, bai2((165, 5000, "ACH")))
    assert (ran.code, ran.json["matched"], findings(ran)) == (
        1,
        [],
        [("ambiguous", "50.00", None)],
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
    ]
    assert [findings(reconcile(cli, statement)) for _ in range(2)] == [expected] * 2
    assert (account(cli, "paid"), len(cli("reconcile", "--json").json)) == (("40.00",), 1)
    assert len(reconcile(cli, statement, "--csv").out.splitlines()) == 4
    kept = b"".join(path.read_bytes() for path in Path().glob("riderflow.db*"))
    assert (b"9012" in kept, b"123456789012" in kept, b"9988776655" in kept) == (True, False, False)
    assert run(cli, reconcile(cli, statement, "--events").out).json["accepted"] == 3
    assert (account(cli, "status", "paid"), reconcile(cli, statement).code) == (("current", "175.48"), 0)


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
        ("sample4-continuations-newline-delimited.txt", 4, False),
    ],
)
def test_the_public_bai2_files(cli, billed, shared, name, credits, sound):
    ran = reconcile(cli, (shared / "samples/bank" / name).read_bytes())
    assert ([kind for kind, _, _ in findings(ran)].count("no_payment"), not ran.json["problems"]) == (credits, sound)


def test_an_advice_is_explained_with_its_money(cli, billed):
    (money,) = reconcile(cli, bai2((165, 14548, "REP-A")), "--events").lines
    run(cli, jsonl(money, payment("advice", "145.48", "2026-11-12")))
    found = cli("explain", "advice", "--json").json
    assert (found["one_payment_with"], [each["amount"] for each in found["entries"]]) == ([money["id"]], ["145.48"])
    assert "counts as one payment with advice" in cli("explain", money["id"]).out
