"""With no policy, a read keeps the flags that it first came with. 1,000 kWh is 72.74 with base charges."""

from tests.market import jsonl, read

FIRST = read(end="2026-10-06", kwh="1000")
ONE_MORE = read("r2", "2026-10-06", kwh="1001", replaces="r1", billed_on="2026-10-20")


def totals(cli):
    return [charge["total"] for charge in cli("events", "--type", "charge").lines]


def test_a_replacement_keeps_its_base_charges(cli):
    cli("run", "-", "--with-base", stdin=jsonl(FIRST))
    assert "first came" not in cli("run", "-", stdin=jsonl(ONE_MORE)).err
    assert (totals(cli), cli("verify").code) == (["72.74", "-72.74", "72.81"], 0)


def test_a_flag_does_not_add_them_and_says_so(cli):
    cli("run", "-", stdin=jsonl(FIRST))
    assert "1 read first came without --with-base" in cli("run", "-", "--with-base", stdin=jsonl(ONE_MORE)).err
    assert totals(cli) == ["32.64", "-32.64", "32.67"]


def test_a_replacement_that_waited_keeps_those_of_the_read(cli):
    cli("run", "-", stdin=jsonl(ONE_MORE))
    cli("run", "-", "--with-base", stdin=jsonl(FIRST))
    assert (totals(cli), cli("verify").code) == (["72.74", "-72.74", "72.81"], 0)


def test_a_retry_keeps_them_also_in_a_rebuilt_store(cli):
    registered = {"type": "rep_registered", "id": "new", "utility": "oncor", "rep": "REP-A", "date": "2026-10-01"}
    cli("run", "-", "--with-base", stdin=jsonl(read("r0", "2026-10-06", premise="P0", rep="rep_a", kwh="0"), FIRST))
    cli("run", "-", stdin=jsonl(registered))
    assert cli("rebuild", "new.db").code == 0
    for db in ("riderflow.db", "new.db"):
        assert cli("rejected", "retry", "--db", db).code == 0
        assert cli("events", "--type", "charge", "--db", db).lines[-1]["total"] == "72.74"
