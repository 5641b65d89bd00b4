"""An account with no transition charges follows the delivery terms throughout, and one with them keeps theirs.

The usual read is 19.06, billed on Monday 2022-05-02 and due on day 35. Its penalty is 0.95, and it defaults on day 46.
"""

from datetime import date

import pytest

from riderflow.tariff.book import Book
from tests import market as m
from tests.market import Market, books, cancel, jsonl
from tests.test_delivery_terms import INVOICE, START, WITHHELD, account, at_12_percent, close, fact, on, pay, read

SECOND = read("r2", premise="P2", end=on(7))  # due on day 42
DEPOSIT = fact("credit_support", 0, kind="cash", amount="100")
CURED = [read(), pay(50, "20.01"), fact("credit_support", 50, kind="cash", amount="38.12")]


def day(text):
    return (date.fromisoformat(text) - START).days


def flags(market):
    return market.rows("fact_flagged", "paragraph", "reason")


def advice(market, when):
    return " ".join(account(market, when, "recommendations")[0])


def downgraded():
    bond = fact("credit_support", 50, kind="surety_bond", provider="S", amount="38.12")
    ratings = [
        fact("credit_rating", when, provider="S", agency="sp", rating=grade)
        for when, grade in ((1, "A"), (day("2022-10-03"), "BB"))
    ]
    return Market().send(read(), pay(50, "20.01"), bond, *ratings)


def test_ten_business_days_count_columbus_day():
    market = downgraded()
    assert [account(market, day(f"2022-10-{n}"), "status")[0] for n in (17, 18)] == ["current", "default"]


def test_a_default_on_the_deposit_starts_its_24_months_again():
    assert account(downgraded(), day("2022-10-18"), "credit")[0]["deposit_until"] == "2024-10-17"


def test_one_rating_is_enough_before_any_default():
    bond = fact("credit_support", 0, kind="surety_bond", provider="S", amount="9")
    market = Market().send(read(), bond, fact("credit_rating", 0, provider="S", agency="moodys", rating="A1"))
    assert account(market, 1, "credit")[0]["support"] == "9.00"


def test_a_downgrade_asks_no_deposit_of_a_rep_with_no_transition_charges():
    book = books()["oncor"]
    bonded = book.model_copy(update={"credit": book.credit.model_copy(update={"transition_security_ends": None})})
    market = Market(own_books={"oncor": bonded}).send(read(), fact("credit_rating", 1, agency="sp", rating="B"))
    assert account(market, 30, "status") == ("current",)


def test_the_deposit_is_adjusted_in_each_quarters_first_month():
    market = Market().send(*CURED, *(read(name, premise=name, billed_on=on(47)) for name in "ab"), pay(60, "38.12"))
    assert "calls for $57.18" in advice(market, day("2022-07-29"))  # twice the mean of May's 19.06 and June's 38.12
    market.send(*(fact("deposit_review", day(when), required="38") for when in ("2022-07-29", "2022-10-03")))
    assert "adjusted" not in advice(market, day("2022-07-29"))
    assert flags(market.send(close(160))) == []


def won(**fields):
    opened = fact("dispute_opened", 20, "d", amount="10", invoice=INVOICE)
    return [read(), pay(10, "19.06"), opened, fact("dispute_resolved", 110, "e", dispute="d", outcome="won", **fields)]


def test_a_win_earns_interest_whoever_metered():
    market = Market().send(*won(metering_fault=True, interest_rate="0.365"))
    assert account(market, 110, "balance") == ("-11.00",)  # 10.00 × 36.5% × 100 ÷ 365 days
    assert "chapter 183" in advice(at_12_percent().send(*won(metering_fault=True)), 110)


def test_a_larger_rebill_earns_interest_only_on_what_was_disputed():
    market = Market().send(*won(interest_rate="0.365"), cancel("x", "r1", on(60)))
    assert account(market, 110, "balance") == ("-19.56",)  # 10.00 × 36.5% × 50 ÷ 365 days


def test_the_rate_on_overcharges_is_not_used_for_what_was_withheld():
    market = at_12_percent().send(*WITHHELD, fact("dispute_resolved", 100, dispute="d", outcome="lost"))
    assert account(market, 100, "balance") == ("10.00",)
    assert "chapter 183" in advice(market, 100)


def test_what_was_withheld_and_then_paid_bears_interest_until_it_was_paid():
    lost = fact("dispute_resolved", 100, dispute="d", outcome="lost", interest_rate="0.365")
    assert account(Market().send(*WITHHELD, pay(65, "10"), lost), 100, "balance") == ("0.30",)


def test_what_was_withheld_and_written_off_bears_none():
    given_up = fact("balance_written_off", 70, amount="99")
    lost = fact("dispute_resolved", 100, dispute="d", outcome="lost", interest_rate="0.365")
    assert account(Market().send(*WITHHELD[:2], pay(65, "9.06"), given_up, lost), 100, "balance") == ("0.00",)


def test_a_complaint_need_not_wait():
    market = Market().send(*WITHHELD, fact("complaint_filed", 21, dispute="d"), close(21))
    assert (flags(market), account(market, 21, "disputes")[0][0]["complaint_on"]) == ([], on(21))


@pytest.mark.parametrize(("receivable", "flagged"), [(None, 1), ("transition", 1), ("delivery", 0)])
def test_on_an_account_with_both_a_dispute_says_which_it_is_about(receivable, flagged):
    at, there = day("2026-09-05"), {"utility": "centerpoint"}
    about = {"amount": "1", "invoice": "centerpoint:REP-A:2026-09-05", "receivable": receivable}
    events = [read(end=on(at)), fact("dispute_opened", at, "d", **about), fact("complaint_filed", at + 1, dispute="d")]
    assert len(flags(Market().send(*(each | there for each in (*events, close(at + 1)))))) == flagged


@pytest.mark.parametrize(
    ("when", "amount", "why"),
    [
        (46, "40.02", None),
        (46, "40.03", "a draw of $40.03 is above the $40.02 delinquent"),
        (45, "1", "recourse comes only after the grace period, and nothing is unpaid beyond it"),
    ],
)
def test_in_default_all_that_is_delinquent_may_be_drawn(when, amount, why):
    market = Market().send(read(), SECOND, DEPOSIT, fact("recourse", when, amount=amount), close(when))
    assert flags(market) == ([("4.6.2.1(1)", why)] if why else [])


def test_a_second_draw_is_flagged_because_nothing_is_delinquent():
    draws = [fact("recourse", 50, "first", amount="20.01"), fact("recourse", 50, "second", amount="5")]
    market = Market().send(read(), DEPOSIT, *draws, close(50))
    assert flags(market) == [("4.6.2.1(1)", "recourse is for what is delinquent, and nothing is")]


def test_a_lock_box_receipt_is_not_flagged_while_it_recovers_a_write_off():
    given_up = [fact("remedy_selected", 47, option="lock_box"), fact("balance_written_off", 50, amount="20.01")]
    receipts = [fact("lock_box_receipt", 55, "recovers", amount="20.01"), fact("lock_box_receipt", 56, "x", amount="1")]
    market = Market().send(read(), *given_up, *receipts, close(56))
    assert market.rows("fact_flagged", "fact", "reason") == [("x", "no lock-box is in place")]


def test_there_are_two_options_and_the_fall_back_is_b(cli, tmp_path):
    market = Market().send(read(), fact("remedy_selected", 46, option="arrangement"), fact("remedy_failed", 47))
    assert "select (A) a lock-box or (B) the provider of last resort. If it does not, implement (B)" in advice(
        market, 46
    )
    assert "Implement option (B)" in advice(market, 47)
    assert [paragraph for paragraph, _ in flags(market.send(close(47)))] == ["4.6.2.1(5)"]
    cli("run", "-", "--as-of", on(46), stdin=jsonl(read()))
    cli("document", "default", "--rep", "REP-A", "--out", tmp_path / "notice.html")
    notice = (tmp_path / "notice.html").read_text()
    assert "(A) a lock-box or (B)" in notice and "arrangement" not in notice


def test_a_provider_of_last_resort_has_the_same_options():
    market = Market().send(read(), fact("polr_appointed", 1), fact("servicer_billing", 46), close(46))
    assert ("(A) a lock-box" in advice(market, 46), account(market, 46, "servicer_bills")) == (True, (False,))


def test_a_lock_box_pays_a_late_fee_before_what_is_not_yet_due():
    box = [fact("remedy_selected", 46, option="lock_box"), fact("lock_box_receipt", 47, amount="20.01")]
    market = Market().send(read(), read("r2", premise="P2", end=on(20)), *box)
    assert account(market, 47, "overdue", "balance") == ("0.00", "19.06")


def test_the_first_rep_stays_liable_for_what_another_assumes():
    assumed = fact("debt_assumed", 40, rep="REP-B", from_rep="REP-A")
    ((reason,),) = Market().send(read(), assumed, close(40)).rows("fact_recorded", "reason")
    assert "REP-A stays liable for $19.06" in reason and reason.endswith("(4.4.9)")


def test_paragraphs_come_from_the_book():
    cleared = m.fact("payment_cleared", 1, payment="p0")

    def cited(**paragraphs):
        book = dict(books()["oncor"])
        terms = [each.model_copy(update={"paragraphs": paragraphs}) for each in book["terms"]]
        market = Market(
            own_books={"oncor": Book(**{name: book[name] for name in Book.model_fields} | {"terms": terms})}
        )
        return flags(market.send(m.read(), m.pay(0, "1"), cleared, m.close(1)))[0][0]

    assert [cited(payment="7(b)", invoice="7"), cited(invoice="7"), cited()] == ["7(b)", "7", "none"]


def test_a_balance_under_the_books_limit_is_first_offered_for_write_off():
    market = Market().send(read(), pay(35, "19.05"))
    status, (first, *_) = account(market, 46, "status", "recommendations")
    assert (status, "write off the $0.01" in first) == ("default", True)
    market.send(fact("balance_written_off", 47, amount="0.01", invoice=INVOICE))
    assert account(market, 47, "status", "recommendations") == ("current", [])
    assert "write off" not in advice(Market().send(read(), pay(35, "18.06")), 46)
