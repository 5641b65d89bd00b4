"""`rates set`, `undo` and `confirm` say what they do, and only that."""

import pytest

from riderflow.engine import replaying
from tests.market import jsonl, read
from tests.test_undo import DAY, closed


def set_tcrf(cli, effective, factor, *more, issued_on=DAY):
    return cli(
        "rates", "set", "TCRF", f"residential={factor}", "--effective", effective, "--issued-on", issued_on, *more
    )


def balance(cli):
    return cli("status", "--json", "--as-of", "2026-12-10").json[0]["billed"]


def bill(cli, end, *more, **fields):
    assert cli("run", "-", "--with-base", stdin=jsonl(read(end=end, kwh="1000", **fields), *more)).code == 0


def test_a_new_row_between_two_others_holds_until_the_next(cli):
    bill(cli, "2026-09-15")  # TCRF is reset on September 1, and its next row is October 4
    made = set_tcrf(cli, "2026-08-15", "0.0191", "--yes", "--json").json
    assert (made["impact"]["amount"], made["warnings"], balance(cli)) == ("0.05", [], "64.41")


def test_taking_a_line_off_is_said_first(cli):
    bill(cli, "2026-09-15", read("r2", "2026-09-15", premise="P2"))
    ran = set_tcrf(cli, "2026-08-15", "0.0191", "--known-through", "2026-08-31")
    assert "takes the line for TCRF off 2 bills" in ran.err
    ended = {"type": "rate_change", "id": "e", "utility": "oncor", "rider": "IS", "ends": True, "issued_on": DAY}
    assert (
        "line for IS off 2 bills" in cli("run", "-", "--dry-run", stdin=jsonl(ended | {"effective": "2026-09-01"})).err
    )


def test_both_previews_say_what_a_close_does_to_an_undo(cli):
    bill(cli, "2026-10-06", closed("2026-11-30"))
    assert "Until its billing day is closed, an undo puts everything back" in set_tcrf(cli, "2026-10-04", "0.02").out
    name = set_tcrf(cli, "2026-10-04", "0.02", "--yes", "--json").json["change"]["id"]
    assert "relied" not in cli("rates", "undo", name).err
    cli("run", "-", stdin=jsonl(closed(DAY)))
    assert "The REP has relied on that credit" in cli("rates", "undo", name).err


def test_an_undo_counts_once_and_a_reason_bills_what_it_forgave(cli):
    bill(cli, "2026-05-06", closed("2026-11-30"))
    name = set_tcrf(cli, "2025-09-01", "0.002", "--yes", "--json").json["change"]["id"]
    cli("run", "-", stdin=jsonl(closed(DAY)))
    undo = ["rates", "undo", name, "--issued-on", "2026-12-02", "--yes", "--json"]
    assert (cli(*undo).json["impact"]["forgone"], balance(cli)) == ("21.58", "38.83")
    assert (cli(*undo).json["applied"], cli(*undo).json["no_effect"]) == (False, f"{name} is already undone")
    assert (cli(*undo, "--past-limit", "Made up").json["impact"]["amount"], balance(cli)) == ("21.58", "60.41")
    assert (cli(*undo, "--past-limit", "Made up").json["applied"], cli("verify").code) == (False, 0)


def test_interrupted_it_is_applied_and_repeated_it_is_one_change(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    bill(cli, "2026-10-06")
    with monkeypatch.context() as patch:
        patch.setattr(replaying, "commit_step", interrupt)
        ran = set_tcrf(cli, "2026-10-04", "0.02", "--yes")
    name = ran.err.partition("Applied as ")[2].partition(".\n")[0]
    assert (ran.code, "replay goes on" in ran.err, balance(cli)) == (130, True, "72.74")
    again = set_tcrf(cli, "2026-10-04", "0.02", "--yes", issued_on="2026-12-02")
    assert (f"already applied, as {name}" in again.err, "Applied" in again.err, balance(cli)) == (True, False, "71.07")


@pytest.mark.parametrize(
    ("command", "why"),
    [
        ("set TCRF residential=0.03 --effective 2026-10-04 --issued-on 2026-11-01", "was issued later, on 2026-12-01"),
        ("set EECRF residential=0.001487 --effective 2026-03-01", "has these values already"),
        ("set lamps outdoor_lighting=5 --effective 2026-10-01", "cannot be set"),
        ("confirm --utility oncor --through 2026-06-30", "already known through 2026-06-30"),
    ],
)
def test_what_has_no_effect_is_not_applied(cli, command, why):
    bill(cli, "2026-10-06")
    set_tcrf(cli, "2026-10-04", "0.02", "--yes")
    ran = cli("rates", *command.split(), "--yes")
    assert (why in ran.err, "Applied" in ran.err) == (True, False)
    assert cli("verify", "--json").json["journal_entries"] == 4  # the book, the read, one change and its replay


def test_a_factor_that_the_book_lacks_can_be_given(cli):
    bill(cli, "2026-08-15", utility="aep_north")
    assert "its sources conflict" in cli("events").out
    factor = ["residential=-0.00449", "--unit", "residential=kwh", "--effective", "2026-07-30"]
    assert cli("rates", "set", "ITR", *factor, "--yes", "--json").json["impact"]["amount"] == "-4.49"
