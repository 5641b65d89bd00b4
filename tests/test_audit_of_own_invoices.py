"""A REP's audit of the invoices that riderflow itself billed."""

import pytest

from riderflow import csvout
from riderflow.reports.feeds import LINE_COLUMNS
from riderflow.store.database import Database
from tests.market import Market, change, close, on, read

LOWER = change(issued_on=on(10), factors={"residential": "0.0001"})  # TCRF falls from 0.62 to 0.12


@pytest.fixture
def market(tmp_path):
    return Market(Database(str(tmp_path / "riderflow.db")))


def rows_of(market, day):
    charges = [charge for charge in market.events("charge") if charge["billed_on"] == day]
    return [{**charge, **line} for charge in charges for line in charge["lines"]]


def audited(cli, rows, *options, columns=LINE_COLUMNS):
    ran = cli("audit", "-", "--json", *options, stdin="".join(csvout.lines(columns, rows)).encode())
    assert "does not use" not in ran.err
    return ran.json


def found(report):
    return [(each["rider"], each["kind"], each["difference"]) for each in report["findings"]]


@pytest.mark.parametrize("order", [list, reversed])
@pytest.mark.parametrize("left_out", ["seq", None])
def test_a_rebill_is_judged_apart_from_its_cancel(cli, market, order, left_out):
    rows = list(order(rows_of(market.send(read(), close(5), LOWER), on(10))))
    columns = [name for name in LINE_COLUMNS if name != left_out]
    report = audited(cli, rows, "--db", "riderflow.db", columns=columns)
    assert (found(report), report["billed"], "-$6.49" in report["notes"][0]) == ([], "-0.50", True)
    assert found(audited(cli, rows, columns=columns)) == [("TCRF", "undercharge", "-0.50")]  # the book on disk
    assert audited(cli, [*rows, *rows_of(market, on(0))], "--db", "riderflow.db", columns=columns)["notes"] == []


def test_what_was_credited_since_is_not_open_to_dispute_and_a_wrong_line_still_is(cli, market):
    rows = rows_of(market.send(read(), close(5), LOWER), on(0))
    report = audited(cli, rows, "--db", "riderflow.db", "--as-of", on(20))
    assert (found(report), report["still_disputable"]) == ([], "0.00")
    assert report["notes"][0].startswith("Already corrected")
    wrong = [row | {"amount": "1.62"} if row["rider"] == "TCRF" else row for row in rows]
    assert found(audited(cli, wrong, "--db", "riderflow.db")) == [("TCRF", "overcharge", "1.50")]


def test_flags_fees_and_what_was_forgone_are_no_findings(cli, market):
    large = read("idr", premise="P2", rate_class="secondary_large", ncp_kw="900", four_cp_kw="700", idr=True)
    fee = {"type": "service_charge", "id": "f", "utility": "oncor", "rep": "REP-A", "premise": "P1", "date": on(0)}
    market.send(read(), large, fee | {"code": "SER019", "amount": "2.25"}, close(5))
    market.send(change(issued_on=on(200), factors={"residential": "0.001"}))
    for day in on(0), on(200):
        assert rows_of(market, day) and found(audited(cli, rows_of(market, day), "--db", "riderflow.db")) == []


def test_an_invoice_names_its_book_and_an_assumed_book_is_said(cli, market):
    rows = rows_of(market.send(read(utility="centerpoint", end="2026-10-03")), "2026-10-03")
    report = audited(cli, rows)
    assert (found(report), list(report["utilities"]), report["notes"]) == ([], ["centerpoint"], [])
    assert "book is assumed" in audited(cli, rows, columns=LINE_COLUMNS[1:])["notes"][0]
    text = "".join(csvout.lines(LINE_COLUMNS, rows))
    assert "its invoice is centerpoint's" in cli("audit", "-", "--utility", "oncor", stdin=text.encode()).err
