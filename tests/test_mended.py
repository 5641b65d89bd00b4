"""A rejection leaves the open list when the event that it was meant to be is accepted, by any way in."""

import pytest

from riderflow.reports import work_lists
from tests.edi import interchange, transaction, usage
from tests.market import Market, jsonl, pay, read


def still_open(market):
    with market.engine.reading() as db:
        return len(work_lists.rejections(db))


@pytest.mark.parametrize(
    ("bad", "mended"),
    [
        (read("x", premise="P3", kwh="lots"), read("x", premise="P3")),
        (read("x", premise="P3", utility="onkor"), read("x", premise="P3")),
        (jsonl(read("x", premise="P3"))[:-3], read("x", premise="P3")),
        (read("r1", premise="P3"), read("x", premise="P3")),  # its id was taken
        (pay(1, "5.00", rep="rep-a"), pay(1, "5.00")),
        (pay(1, "5.00", "trace:rep-a:T", rep="rep-a", trace="T"), pay(1, "5.00", "trace:REP-A:T", trace="T")),
    ],
)
def test_it_leaves_the_list(bad, mended):
    market = Market().send(read())
    assert len(market.offer(bad)) == 1
    assert still_open(market.send(read("other", premise="P2"), pay(2, "1.00"))) == 1
    assert (still_open(market.send(mended)), market.differences()) == (0, [])


def test_another_senders_id_or_an_earlier_event_mends_nothing(market):
    market.send(read(), read("b", premise="P2", rep="REP-B"))
    market.offer(pay(1, "five"), pay(2, "1.00"), pay(2, "two"))
    assert still_open(market.send(pay(1, "5.00", rep="REP-B"))) == 2
    market.offer(pay(3, "three"), pay(3, "3.00"))
    assert (still_open(market), market.differences()) == (2, [])


def test_import_can_keep_a_refused_867_for_the_list(cli):
    def run(purpose):
        text = interchange(transaction(usage(), purpose=purpose)).encode()
        events = cli("import", "-", "--rep", "A", "--rate-class", "residential", "--keep-refused", stdin=text).out
        cli("run", "-", stdin=events.encode())
        return len(cli("rejected", "list", "--json").json)

    assert [run("99"), run("00")] == [1, 0]


def test_a_row_with_no_id_is_known_by_its_trace_unless_that_has_come_round_again(cli, tmp_path):
    def run(*rows):
        (tmp_path / "paid.csv").write_text("\n".join(["utility,rep,amount,method,received_on,trace", *rows]))
        cli("run", "paid.csv")
        return len(cli("rejected", "list", "--json").json)

    assert run("oncor,A,1O0.00,ACH,6/15/2010,T1", 'oncor,A,"$1,000",ACH,2010-13-45,T2') == 2
    assert run("oncor,A,55.00,ACH,7/15/2010,T1") == 2
    assert run("oncor,A,100.00,ACH,6/15/2010,T1", "oncor,A,1000.00,ACH,6/16/2010,T2") == 0
