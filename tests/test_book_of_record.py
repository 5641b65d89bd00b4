"""Money that moved stays moved, a locked month stays as it was, and a slip can be rebuilt away.

The read is 5,516.12, billed on 2025-06-10 and due on July 15. Its penalty is 275.81. 1,000 kWh less is 0.22 less.
"""

from decimal import Decimal
from pathlib import Path

import pytest

from tests.market import Market, cancel, jsonl, read

INVOICE = "oncor:A:2025-06-10"


def plant(name="r1", **fields):
    return read(
        name, "2025-06-10", **{"rep": "A", "rate_class": "secondary_large", "kwh": "200000", "ncp_kw": "500"} | fields
    )


def fact(kind, day, /, **fields):
    return {"type": kind, "id": f"{kind}-{day}", "utility": "oncor", "rep": "A", "date": f"2025-{day}", **fields}


def pay(day, amount, **fields):
    return {
        "type": "payment",
        "id": f"p{day}",
        "utility": "oncor",
        "rep": "A",
        "method": "eft",
        "amount": amount,
        "received_on": f"2025-{day}",
        **fields,
    }


def close(day, kind="day_closed"):
    return {"type": kind, "id": f"{kind}-{day}", "utility": "oncor", "date": f"2025-{day}"}


LESS = plant("r2", kwh="199000", replaces="r1", billed_on="2025-09-02")
WRITE_OFF = fact("balance_written_off", "07-28", amount="5791.93")
WON = [
    fact("dispute_opened", "06-20", amount="0.22", invoice=INVOICE),
    fact("dispute_resolved", "06-25", dispute="dispute_opened-06-20", outcome="won", interest_rate="0"),
]
CASES = {
    "a draw stands": (
        [
            fact("credit_support", "06-01", kind="cash", amount="20000"),
            fact("recourse", "07-28", amount="5791.93"),
            LESS,
        ],
        "-0.23",
    ),
    "a write-off is capped": ([WRITE_OFF, LESS], "0.00"),
    "a cancel reverses a write-off": ([WRITE_OFF, cancel("x", "r1", "2025-09-02")], "0.00"),
    "a recovery is no credit": ([WRITE_OFF, pay("08-20", "2000", invoice=INVOICE)], "0.00"),
    "a dispute and its rebill are one credit": ([*WON, pay("07-10", "5515.90"), LESS], "0.00"),
}


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("case", CASES)
def test_a_correction_never_undoes_what_the_desk_did(case, step):
    events, balance = CASES[case]
    market = Market(with_base=True).send(plant(), *events[::step], close("09-03"))
    assert (market.account(rep="A")["balance"], market.account(rep="A")["overdue"], market.differences()) == (
        balance,
        "0.00",
        [],
    )


def test_a_refund_is_owed_back_when_its_payment_is_returned():
    events = (
        pay("06-20", "9516.12"),
        fact("refund", "06-25", amount="4000"),
        fact("payment_returned", "06-30", payment="p06-20"),
    )
    assert Market(with_base=True).send(plant(), *events, close("07-01")).account(rep="A")["balance"] == "9516.12"


def test_a_locked_month_stands_and_the_next_open_day_has_the_difference(cli, location):
    def journal(*options):
        rows = cli("report", "journal", "--json", "--db", location, *options).json
        return [
            (row["date"], Decimal(row["credit"]) - Decimal(row["debit"]), row["belongs_to"])
            for row in rows
            if "Penalt" in row["account"] and "Income" in row["account"]
        ]

    cli("run", "-", "--with-base", "--db", location, stdin=jsonl(plant(), close("07-31", "period_closed")))
    reports = [
        ["report", name, "--as-of", "2025-07-31", "--json", "--db", location]
        for name in ("journal", "aging", "statement", "revenue", "trustee")
    ]
    before = [cli(*report).json for report in reports]
    cli("run", "-", "--db", location, "--as-of", "2025-08-31", stdin=jsonl(pay("07-10", "1000")))  # so 5% of 4,516.12
    assert [cli(*report).json for report in reports] == before
    assert journal() == [("2025-07-16", Decimal("275.81"), None), ("2025-08-01", Decimal("-50.00"), "2025-07-16")]
    assert journal("--restated") == [("2025-07-16", Decimal("225.81"), None)]
    assert cli("verify", "--db", location).code == 0


def test_a_notice_that_was_sent_is_no_longer_to_be_done():
    market = Market(with_base=True).send(plant(), close("07-17"))
    assert any("notice" in advice for advice in market.account(rep="A")["recommendations"])
    market.send(fact("notice_sent", "07-18", notice="delinquency"), close("07-18"))
    assert not any("notice" in advice for advice in market.account(rep="A")["recommendations"])


def test_a_wrong_close_is_warned_of_and_rebuilt_away(cli, location):
    db = ["--db", location]
    cli("run", "-", *db, "--as-of", "2025-08-31", stdin=jsonl(plant(), b"junk", cancel("early", "later", "2025-06-11")))
    late = read("july", "2025-07-10", premise="P2", rep="A")
    assert "1 read" in (said := cli("run", "-", *db, stdin=jsonl(late)).err) and "rebuild" in said
    assert "without --with-base" in cli("run", "-", "--with-base", *db, stdin=jsonl(late)).err
    cli("token", "create", "--operator", "--name", "desk", *db)
    told = cli("events", *db).out
    ran = cli("rebuild", "new.db", "--without", "close:oncor:2025-08-31", "--with-base", "--json", *db)
    assert (ran.code, ran.json["differences"][0]["was"]["status"], "feed" in ran.err) == (0, "default", True)
    new = cli("events", "--type", "charge", "--db", "new.db").lines
    assert ([charge["billed_on"] for charge in new], new[0]["total"]) == (["2025-06-10", "2025-07-10"], "5516.12")
    for listing in ("rejected", "waiting", "token"):
        assert len(cli(listing, "list", "--json", "--db", "new.db").json) == 1
    assert (cli("events", *db).out, cli("verify", "--db", "new.db").code) == (told, 0)


def test_a_rebuild_with_nothing_left_out_tells_the_same_and_never_overwrites(cli):
    cli(
        "run",
        "-",
        "--with-base",
        stdin=jsonl(plant(), WRITE_OFF, close("07-31", "period_closed"), LESS, close("09-03")),
    )
    assert "as it was" in cli("rebuild", "new.db").out
    assert cli("events", "--db", "new.db").out == cli("events").out
    assert [cli("rebuild", *wrong).code for wrong in (["new.db"], ["riderflow.db"], ["x.db", "--without", "no"])] == [
        2
    ] * 3
    ran = cli("rebuild", "less.db", "--without", "r1")
    assert (ran.code, "no read 'r1'" in ran.err, Path("x.db").exists()) == (1, True, False)
