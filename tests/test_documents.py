"""Invoices, statements and notices from the command line. The usual read is 19.06, due on 2022-06-06."""

import html
import re

import pytest
from pypdf import PdfReader

from tests.market import jsonl
from tests.test_delivery_terms import fact, on, raise_tcrf, read

NAME = "<b>{{ 7 * 7 }}</b> & Søn 電"


@pytest.fixture
def written(cli, tmp_path):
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
    assert "no notice of delinquency is due" in cli("document", "delinquency", "--rep", "REP-A", "--as-of", on(35)).err


def test_a_notice_of_default(written, cli):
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
