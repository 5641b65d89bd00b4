"""Revenue and the journal."""

import csv
import io
import random
from collections import Counter
from datetime import date
from decimal import Decimal

import pytest
from beancount import loader

from tests.market import B, change, close, jsonl, on, read
from tests.test_account_properties import DAYS, story


def rows(cli, *args):
    return list(csv.DictReader(io.StringIO(cli("report", *args, "--csv").out)))


def test_revenue_is_the_charges_of_those_days_with_corrections(cli):
    july = read("july", "2010-07-14", rep="REP-B")
    cli("run", "-", "--as-of", "2010-07-31", stdin=jsonl(read(), july, change(issued_on="2010-07-20")))
    found = rows(cli, "revenue", "--since", "2010-07-01", "--as-of", "2010-07-31")
    # 1,200 × (0.000600 − 0.000516) more on each read, of which June's belongs to an earlier period.
    assert sum(Decimal(row["amount"]) for row in found) == Decimal("6.49") + 2 * Decimal("0.10")
    assert [(row["amount"], row["earlier_periods"]) for row in found if row["rider"] == "TCRF"] == [("0.82", "0.10")]
    own = rows(cli, "revenue", "--since", "2010-07-01", "--rep", "REP-A")
    assert sum(Decimal(row["amount"]) for row in own) == Decimal("0.10")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_journal_balances_agrees_with_aging_and_passes_beancounts_checker(cli, seed):
    start = (date(2022, 3, 1) - B).days * (seed % 2)
    billing, facts = story(random.Random(seed), start)
    cli("run", "-", stdin=jsonl(*billing, *facts, close(start + DAYS)))
    charges = cli("events", "--type", "charge").lines
    for since, day in ((-30, 45), (40, 130), (100, DAYS + 50)):
        days = ["--since", on(start + since), "--as-of", on(start + day)]
        by_entry, receivable = Counter(), 0
        for row in rows(cli, "journal", *days):
            by_entry[row["entry"]] += (amount := Decimal(row["debit"]) - Decimal(row["credit"]))
            receivable += amount if row["account"].startswith("Assets:Receivable") else 0
        assert set(by_entry.values()) == {0}
        assert receivable == sum(Decimal(row["balance"]) for row in rows(cli, "aging", *days[2:]))
        billed = sum(Decimal(each["total"]) for each in charges if days[1] <= each["billed_on"] <= days[3])
        assert sum(Decimal(row["amount"]) for row in rows(cli, "revenue", *days)) == billed
        entries, errors, _ = loader.load_string(cli("report", "journal", *days, "--beancount").out)
        assert (errors, len(entries) > len(by_entry)) == ([], True)
    assert rows(cli, "ageing") == rows(cli, "aging")


def test_the_journals_accounts_can_be_named(cli, tmp_path):
    cli("run", "-", stdin=jsonl(read()))
    (tmp_path / "names.toml").write_text('receivable = "1200 {rep}"')
    assert rows(cli, "journal", "--accounts", "names.toml")[0]["account"] == "1200 REP-A"
    assert "Beancount takes no account" in cli("report", "journal", "--accounts", "names.toml", "--beancount").err
