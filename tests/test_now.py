"""Now, and an account's whole history. The usual read is 6.49, due on day 35, and its penalty is 0.33."""

import pytest

from tests.market import change, close, fact, jsonl, on, pay, read

INVOICE = "oncor:REP-A:2010-06-14"


@pytest.fixture
def send(cli):
    def run(*events):
        ran = cli("run", "-", stdin=jsonl(*events))
        assert ran.code == 0, ran.err

    run(read())
    return run


def figures(cli, *options):
    (account,) = cli("status", "--json", *options).json
    return tuple(account[name] for name in ("as_of", "status", "balance", "overdue", "penalties"))


def statement(cli, *options):
    return [(row["date"], row["entry"], row["amount"]) for row in cli("report", "statement", "--json", *options).json]


def test_status_keeps_its_day_and_says_that_later_events_exist(cli, send):
    send(close(30), pay(60, "1.00"))
    assert figures(cli) == (on(30), "current", "6.49", "0.00", "0.00")
    assert cli("status", "--json").json[0]["later_events_through"] == on(60)
    assert f"Later events, through {on(60)}, are not counted for REP-A" in cli("status").err
    assert "Later events" not in cli("status", "--now").err
    assert "not both" in cli("status", "--now", "--as-of", on(1)).err


def test_now_counts_every_event_and_judges_no_open_day(cli, send):
    send(close(30), pay(60, "1.00"))
    assert figures(cli, "--now") == (on(60), "current", "5.49", "0.00", "0.00")
    assert cli("report", "aging", "--now", "--json").json[0]["not_due"] == "5.49"
    assert figures(cli, "--as-of", on(60)) == (on(60), "default", "5.82", "5.82", "0.33")
    send(close(60))
    assert figures(cli, "--now") == figures(cli) == (on(60), "default", "5.82", "5.82", "0.33")


def test_paying_what_is_overdue_cures_it_though_another_invoice_falls_due_on_an_open_day(cli, send):
    send(read("r2", end=on(5), premise="P2"), close(37), pay(50, "6.82", invoice=INVOICE))
    assert figures(cli, "--now") == (on(50), "current", "6.49", "0.00", "0.33")


def test_a_correction_of_an_open_day_moves_the_balance_by_its_own_amount(cli, send):
    send(close(30), change(issued_on=on(70), factors={"residential": "0.001"}))  # 1.20 of TCRF in place of 0.62
    assert figures(cli, "--now") == (on(70), "current", "7.07", "0.00", "0.00")


def test_explain_counts_every_event_or_shows_a_chosen_day(cli, send):
    send(close(40), pay(44, "7.00"))
    shown = [cli("explain", INVOICE, "--json", *day).json for day in ((), ("--as-of", on(20)))]
    assert [(each["unpaid"], each["penalty"]) for each in shown] == [("0.00", "0.33"), ("6.49", "0.00")]
    assert "after the day that is shown" in cli("explain", "p44", "--as-of", on(20)).err


def test_a_returned_payment_stays_on_its_invoice_and_the_statement(cli, send):
    send(pay(30, "6.49"), close(40), fact("payment_returned", 38, payment="p30"))
    steps = [(each["date"], each["mark"], each["amount"]) for each in cli("explain", INVOICE, "--json").json["history"]]
    assert steps == [(on(30), "returned", "6.49"), (on(36), "penalty", "0.33"), (on(38), "return", "-6.49")]
    assert statement(cli)[1:] == [
        (on(30), "payment (eft)", "-6.49"),
        (on(36), "penalty", "0.33"),
        (on(38), "payment returned", "6.49"),
    ]
    assert statement(cli, "--since", on(37))[1:] == [(on(38), "payment returned", "0.00")]
    assert cli("explain", "p30", "--json").json["state"] == "returned"


def test_a_return_after_a_lock_leaves_the_locked_statement_alone(cli, send):
    send(pay(30, "6.49"), {**close(32), "type": "period_closed"})
    locked = statement(cli, "--as-of", on(32))
    send(fact("payment_returned", 34, payment="p30"))
    assert statement(cli, "--as-of", on(32)) == locked
    assert statement(cli, "--now") == [*locked, (on(33), "payment returned", "6.49")]


def test_a_statement_says_what_came_after_the_lock(cli, send):
    send({**close(40), "type": "period_closed"}, pay(30, "6.49"))
    now, locked = (cli("document", "statement", "--rep", "REP-A", *day).out for day in ((), ("--as-of", on(40))))
    for text in now, locked:
        assert f"came after the lock, and are posted on {on(41)}: payment (eft) of {on(30)}, -$6.49" in text
    assert "The balance is $0.00, of which $0.00 is past due" in now
    assert "The balance is $6.82" in locked and "With them the balance is $0.00" in locked


def test_a_penalty_that_was_paid_and_waived_is_not_among_what_was_paid(cli, send):
    send(close(40), pay(41, "7.00", invoice=INVOICE), fact("penalty_waived", 42, invoice=INVOICE))
    found = cli("explain", INVOICE, "--json").json
    assert (found["paid"], found["received"], found["penalty"], found["adjusted"]) == ("6.49", "6.49", "0.00", "0.00")
    assert [step["mark"] for step in found["history"]] == ["penalty", "payment", "payment", "waiver"]


def test_money_dated_after_a_deadline_does_not_meet_it(cli, send):
    send(close(30))
    late = jsonl(pay(40, "6.49"))
    assert f"a penalty follows when {on(36)} is closed" in cli("run", "-", "--dry-run", stdin=late).err
    assert "too late" not in cli("run", "-", "--dry-run", stdin=jsonl(pay(35, "6.49"))).err
    send(pay(40, "6.49"))
    (account,) = cli("status", "--now", "--json").json
    assert [(each["last_day"], each["kind"], each["amount"]) for each in account["deadlines"]] == [
        (on(35), "penalty", "6.49")
    ]


def test_a_document_of_a_chosen_day_says_if_it_is_not_what_is_owed(cli, send):
    def written(kind, day):
        return cli("document", kind, "--rep", "REP-A", "--as-of", on(day)).out

    send(close(40))
    assert "A projection" in written("statement", 50) and "A projection" in written("default", 50)
    assert "leave out all that has happened since" in written("delinquency", 37)
    assert "Note" not in written("statement", 37) + written("delinquency", 40)


def test_a_locked_statement_keeps_the_returns_that_it_had_and_gains_none(cli, send):
    send(pay(10, "1.00"), fact("payment_returned", 12, "back", payment="p10"), {**close(32), "type": "period_closed"})
    locked = statement(cli, "--as-of", on(32))
    assert locked[1:] == [(on(10), "payment (eft)", "-1.00"), (on(12), "payment returned", "1.00")]
    send(fact("voided", 33, "v", event="back"), pay(20, "2.00"), fact("payment_returned", 21, payment="p20"))
    assert statement(cli, "--as-of", on(32)) == locked
    assert (on(33), "payment returned", "2.00") in statement(cli, "--now")
