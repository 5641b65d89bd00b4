"""Credit memos, and money that comes after a write-off. The read is 19.06, due on day 35; its penalty is 0.95."""

from decimal import Decimal

import pytest

from tests.market import Market, jsonl
from tests.test_delivery_terms import INVOICE, account, close, fact, on, pay, read

WRITE_OFF = fact("balance_written_off", 60, "w", amount="1000")


def memo(day, amount, **fields):
    return fact("credit_memo", day, "m", amount=amount, reason="A made-up outage", **fields)


def test_a_credit_memo_pays_the_invoice_that_it_names_and_can_be_voided():
    later = f"oncor:REP-A:{on(7)}"
    market = Market().send(read(), read("r2", premise="P2", end=on(7)), memo(10, "5", invoice=later, premise="P2"))
    assert [each["unpaid"] for each in account(market, 10, "invoices")[0]] == ["19.06", "14.06"]
    assert market.send(close(10)).rows("account_adjusted", "kind", "amount", "invoice", "premise", "reason") == [
        ("credit_memo", "-5.00", later, "P2", "A made-up outage")
    ]
    assert account(market.send(fact("voided", 11, event="m")), 11, "balance") == ("38.12",)
    assert market.differences() == []


def test_a_credit_memo_counts_from_its_date_and_the_rest_is_credit():
    assert account(Market().send(read(), memo(35, "20")), 60, "status", "unapplied") == ("current", "0.94")
    assert account(Market().send(read(), memo(36, "19.06")), 36, "status", "balance") == ("late", "0.95")


def test_a_credit_memo_on_a_written_off_invoice_makes_no_credit():
    assert account(Market().send(read(), WRITE_OFF, memo(61, "5", invoice=INVOICE)), 61, "balance") == ("0.00",)


def test_a_credit_memo_from_a_csv_is_in_the_statement_and_the_journal(cli, tmp_path):
    rows = f"type,id,utility,rep,date,amount,reason\ncredit_memo,m,oncor,REP-A,{on(3)},5.00,A made-up outage\n"
    (tmp_path / "memos.csv").write_text(rows)
    cli("run", "-", stdin=jsonl(read()))
    assert cli("run", tmp_path / "memos.csv", "--as-of", on(3)).code == 0
    last = cli("report", "statement", "--json").json[-1]
    assert (last["entry"], last["balance"], "A made-up outage" in last["note"]) == ("credit memo", "14.06", True)
    journal = [(row["account"], row["debit"]) for row in cli("report", "journal", "--json").json[-2:]]
    assert journal == [("Expenses:CreditMemos", "5.00"), ("Assets:Receivable:Oncor:REP-A", "0.00")]


def test_credit_is_recovered_up_to_what_is_held_and_written_off():
    for paid, asked, left in (("8", "5", "3.00"), ("8", "50", "0.00"), ("30", "30", "9.99")):
        market = Market().send(read(), WRITE_OFF, pay(70, paid), fact("credit_recovered", 71, amount=asked), close(71))
        assert (account(market, 71, "unapplied"), market.events("fact_flagged")) == ((left,), [])
        recovered = [amount for amount, by in market.rows("account_adjusted", "amount", "undone_by") if by]
        assert sum(map(Decimal, recovered)) == Decimal(paid) - Decimal(left)


def test_recovering_with_nothing_written_off_is_flagged():
    market = Market().send(read(), pay(10, "30"), fact("credit_recovered", 11, amount="5"), close(11))
    assert market.rows("fact_flagged", "reason") == [("nothing is written off",)]


def test_at_risk_is_all_that_is_owed_less_support(cli):
    for amount, at_risk in (("10", "9.06"), ("11", "0.00")):
        cli("run", "-", stdin=jsonl(read(), fact("credit_support", 0, kind="cash", amount=amount)))
        assert [row["at_risk"] for row in cli("report", "exposure", "--json").json] == [at_risk]


@pytest.mark.parametrize(("amount", "balance"), [("15", "0.00"), ("25", "-4.99")])
@pytest.mark.parametrize("kind", ["recourse", "lock_box_receipt"])
def test_a_draw_or_a_lock_box_receipt_recovers_a_write_off(kind, amount, balance):
    deposit = fact("credit_support", 0, kind="cash", amount="100")
    market = Market().send(read(), deposit, WRITE_OFF, fact(kind, 70, amount=amount), close(70))
    assert account(market, 70, "balance") == (balance,)
    assert len(market.events("fact_flagged")) == ((kind, amount) == ("recourse", "25"))  # more than was ever owed


def test_other_money_stays_credit_with_a_to_do_and_its_refund_is_flagged():
    market = Market().send(read(), WRITE_OFF, pay(70, "8"), fact("refund", 72, amount="8"), close(72))
    balance, (advice,) = account(market, 70, "balance", "recommendations")
    assert (balance, "recover $8.00 of it with credit_recovered" in advice) == ("-8.00", True)
    assert market.rows("fact_flagged", "booked", "reason") == [
        (True, "$20.01 is written off, which credit could have recovered")
    ]
