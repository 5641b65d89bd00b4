"""Invoices, statements and notices from the command line. The usual read is 19.06, due on 2022-06-06."""

import html
import re

import pytest
from pypdf import PdfReader

from tests.market import jsonl
from tests.test_delivery_terms import fact, on, raise_tcrf, read

NAME = "<b>{{ 7 * 7 }}</b> & Søn 電"


@pytest.fixture
def written(cli, tmp_path, today):
    today(on(42))
    cli("run", "-", "--as-of", on(40), stdin=jsonl(fact("rep_registered", 0, "r", name=NAME), read()))

    def write(kind, *options):
        """Its text, which is the same on the page and in the PDF."""
        ran = cli("document", kind, "--rep", "REP-A", *options)
        assert (ran.code, "<b>" in ran.out) == (0, False), ran.err
        page = html.unescape(re.sub("<.*?>", " ", ran.out.partition("<main>")[2]))
        cli("document", kind, "--rep", "REP-A", *options, "--out", "made.pdf")
        printed = " ".join(each.extract_text() for each in PdfReader(tmp_path / "made.pdf").pages)
        assert set(page.replace("電", "[U+96FB]").split()) <= set(printed.split())
        assert NAME in page
        return " ".join(page.split())

    return write


def test_an_invoice_has_its_totals_by_rider(written):
    text = written("invoice")
    assert "$19.06 is due by June 6, 2022, under paragraph 4.4.5" in text
    assert re.findall(r"\$[\d.]+", text.partition("Description")[2]) == ["$0.22", "$15.57", "$1.06", "$2.21", "$19.06"]


def test_a_statement_brings_its_balance_forward(written):
    assert "Brought forward $0.00 $19.06 2022-06-07 Penalty" in written("statement", "--since", on(1))


def test_a_notice_of_delinquency(written, cli):
    text = written("delinquency")
    assert all(words in text for words in ("paragraph 4.4.6", "$20.01 was past due", "received by June 16, 2022"))
    assert "Unless at least $19.06 is received by then" in text  # a penalty alone has longer
    assert "no notice of delinquency is due" in cli("document", "delinquency", "--rep", "REP-A", "--as-of", on(35)).err


def test_a_notice_of_default(written, cli, today):
    today(on(46))
    text = written("default", "--as-of", on(46))
    assert "since June 17, 2022, under paragraph 4.6" in text
    assert "pay $20.01 and add $38.12 of security by July 1, 2022" in text
    assert "is late at the end of 2022-06-11, not in default" in cli("document", "default", "--rep", "REP-A").err


def test_a_notice_of_rebilling_before_and_after(written, cli, tmp_path):
    (tmp_path / "change.jsonl").write_bytes(jsonl(raise_tcrf(42)))
    before = written("rebilling", "--events", "change.jsonl", "--as-of", on(39))
    assert "for 1 premise, under paragraph 4.4.3" in before and "no sooner than June 13, 2022" in before
    assert "has no correction" in cli("document", "rebilling", "--rep", "REP-A").err
    cli("run", "change.jsonl", "--as-of", on(42))
    assert "is dated June 13, 2022. The net change is $1.00" in written("rebilling")


def test_the_wording_is_a_template(written, cli, tmp_path):
    (tmp_path / "invoice.txt").write_text("Our <bill>\n\nDear {{ rep }}: {{ amount_due }}, please.")
    assert f"Dear {NAME}: $19.06, please." in written("invoice", "--templates", tmp_path)
    assert "Statement of account" in written("statement", "--templates", tmp_path)
    for wrong, said in (("{{ amont }}", "'amont' is undefined. It can use"), ("a\n{% if %}", "invoice.txt, line 2")):
        (tmp_path / "invoice.txt").write_text(wrong)
        assert said in cli("document", "invoice", "--rep", "REP-A", "--templates", tmp_path).err


def test_a_notice_is_dated_today_and_its_cure_date_is_never_past(written, cli, today):
    today("2022-08-01")  # a Monday, long after the grace period, with no day closed since
    text = written("delinquency")
    assert "Date August 1, 2022" in text and "received by August 15, 2022" in text
    assert "The grace period ended on June 16, 2022" in text and "will be in default" not in text
    assert "received by August 1, 2022" in written("delinquency", "--cure-by", "2022-08-01")
    assert "is in the past" in cli("document", "delinquency", "--rep", "REP-A", "--cure-by", "2022-07-31").err
    assert "cannot give the figures of" in cli("document", "default", "--rep", "REP-A", "--as-of", "2022-09-01").err


def test_both_notices_and_the_advice_give_one_cure(written, cli, today):
    today("2022-07-25")
    cli("run", "-", "--as-of", "2022-07-20", stdin=jsonl(read("r2", premise="P2")))
    (account,) = cli("status", "--json").json
    assert account["overdue"] == "40.02"  # two reads of 19.06, each with its penalty of 0.95
    assert "A notice of delinquency is due: $40.02 is past due" in account["recommendations"][0]
    for text in written("delinquency"), written("default"):
        assert f"Past due $40.02 Security short ${account['credit']['shortfall']} Cure by August 8, 2022" in text
        assert "in default since June 17, 2022" in text and "will be in default" not in text


def test_a_statement_cannot_end_before_it_starts(written, cli):
    for command in (("document", "statement"), ("report", "statement"), ("report", "journal")):
        assert "before it starts" in cli(*command, "--rep", "REP-A", "--since", on(9), "--as-of", on(8)).err
