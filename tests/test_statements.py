"""Reading a bank's statement. All of it is made up."""

import io
from datetime import date

import pytest

from riderflow.errors import Refused
from riderflow.files.bank import statements
from riderflow.files.sources import ReadOptions, Source
from tests.statements import as_ofx, bai2

DAY = date(2026, 11, 9)
OFX = as_ofx([(DAY, 1050, "AT&amp;T"), (DAY, -200, "RETURNED ITEM")], [DAY])


def read(written, columns=None):
    data = written.encode() if isinstance(written, str) else written
    return statements.read(Source("x", io.BytesIO(data)), ReadOptions(), columns)


def lines(statement):
    return [(line.kind, f"{line.amount:.2f}") for line in statement.lines]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (
            "Date,Amount,Type\n2026-11-09,5,ACH_CREDIT\n2026-11-09,6,Detail Debits",
            [("credit", "5.00"), ("debit", "6.00")],
        ),
        ("Date,Amount,Type\n2026-11-09,5,ODD\n2026-11-09,-6,ODD", [("credit", "5.00"), ("debit", "6.00")]),
        (
            "Date,Amount,BAI Code\n2026-11-09,9,015\n2026-11-09,5,555\n2026-11-09,6,354",
            [("return", "5.00"), ("other_credit", "6.00")],
        ),
        ("Date,Text,Amount\n2026-11-09,Closing Ledger,9\n2026-11-09,A PAYS ENDING BALANCE,5", [("credit", "5.00")]),
        ("Date,Text,Amount\n2026-11-09 14:30,A,5\n2026-11-09 14:30,A,5", [("credit", "5.00")] * 2),
        ("Date,Text,Amount\n2026-11-09,A,5\n" * 2, [("credit", "5.00")]),
        ("Date,Text,Amount\n" + "2026-11-09,A,5\n2026-11-09,B,6\n" * 2, [("credit", "5.00"), ("credit", "6.00")]),
        (
            "Date,Amount\n2026-11-08,-1\n" + "2026-11-09,5\n2026-11-09,6\n" * 2,
            [("debit", "1.00"), ("credit", "5.00"), ("credit", "6.00")],
        ),
        ("Date,Amount\n2026-11-09,5\n2026-11-10,6\n2026-11-09,5", [("credit", "5.00"), ("credit", "6.00")]),
    ],
)
def test_a_row_is_a_credit_only_if_the_file_shows_it(table, expected):
    assert lines(read(table)) == expected


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("Date,Amount,Type\n2026-11-09,5,Credit\n2026-11-09,6,ACH", "line 3: its type, 'ACH'"),
        ("Date,Text,Amount\n2026-11-09,PAYROLL,700", "'PAYROLL'"),
        ("Date,Amount,Status\n2026-11-09,5,Odd", "its status, 'Odd'"),
        ("2026-11-09,5,A", "--columns"),
        (OFX[:-30], "cut"),
        (OFX.replace(b"</STMTTRN>", b"", 1), "tag"),
        (OFX.replace(b"10.50", b"1,050"), "transaction 1: its amount"),
    ],
)
def test_what_a_file_does_not_show_is_refused_by_name(table, words):
    with pytest.raises(Refused, match=words):
        read(table)


def test_pending_and_failed_rows_are_counted():
    statement = read("Date,Amount,Status\nPending,1,\n2026-11-09,2,Pending\n2026-11-09,3,Failed\n2026-11-09,4,Posted")
    assert lines(statement) == [("credit", "4.00")]
    assert statement.remarks == ["2 rows left out as pending", "1 row left out as failed"]


@pytest.mark.parametrize(
    ("rows", "adds_up"),
    [
        (["09,5,105", "09,-2,103", "10,7,110"], True),
        (["10,7,110", "09,-2,103", "09,5,105"], True),
        (["09,5,", "09,-2,103", "10,7,110"], True),
        (["09,5,103", "09,-2,103", "10,7,110"], True),
        (["09,5,105", "09,2,103"], False),
        (["09,5,105", "10,7,110"], False),
        (["09,5,", "09,-2,103", "10,7,111"], False),
    ],
)
def test_rows_are_checked_against_a_running_balance(rows, adds_up):
    statement = read("\n".join(["Date,Amount,Balance", *(f"2026-11-{row}" for row in rows)]))
    assert (not statement.problems, not statement.doubt) == (adds_up, adds_up)


def test_a_file_with_no_header_is_read_by_its_columns():
    statement = read('"11/19/2026";"5.00";"*";"";"A, B"\n', "date,amount,-,-,description")
    assert [(line.day.day, line.amount, line.text) for line in statement.lines] == [(19, 5, "A, B")]


def test_ofx_keeps_the_banks_own_date_in_sgml_and_xml():
    xml = (
        '<?xml version="1.0"?><?OFX OFXHEADER="200"?><OFX><BANKMSGSRSV1><STMTTRNRS><STMTRS><BANKTRANLIST><STMTTRN>'
        "<TRNTYPE>DEP</TRNTYPE><DTPOSTED>20261109230000[-6:CST]</DTPOSTED><TRNAMT>10.50</TRNAMT><NAME/>"
        "<MEMO>ITEM AT&amp;T</MEMO></STMTTRN></BANKTRANLIST></STMTRS></STMTTRNRS></BANKMSGSRSV1></OFX>"
    )
    for written in (OFX, OFX.replace(b"<NAME>", b"<CHECKNUM>\n<NAME>"), xml):
        first = read(written).lines[0]
        assert (first.day, f"{first.amount}", first.text) == (DAY, "10.50", "ITEM AT&T")
    assert lines(read(OFX * 2)) == [("credit", "10.50"), ("return", "2.00")]


@pytest.mark.parametrize(
    ("written", "text"),
    [
        ("OF 10/02, 10/16,17 AND 1/88,2", "OF 10/02, 10/16,17 AND 1/88,2"),
        ("TRN*1*T\n88,R90\n88,01*1", "TRN*1*TR9001*1"),
        ("TRN*1*TR90 \n88,01 NO 1 \n88,2", "TRN*1*TR9001 NO 1 2"),
        ("ACCT 98765\n88,4321", "ACCT 987654321"),
        ("TRACE#:12345\n88,ACORN POWER\n88,EREF: 7", "TRACE#:12345 ACORN POWER EREF: 7"),
        ("ONE 1/\n88,2 TWO/", "ONE 1 2 TWO"),
    ],
)
def test_a_bai2_text_keeps_its_slashes_and_runs_on(written, text):
    statement = read(bai2((165, 100, written)))
    assert ([line.text for line in statement.lines], statement.problems) == ([text], [])


def test_bai2_records_of_a_fixed_length_need_no_line_ends():
    records = bai2((165, 100, "A/B")).replace(b"1,,,2/", b"1,70,,2/", 1).splitlines()
    assert [line.text for line in read(b"".join(record.ljust(70) for record in records)).lines] == ["A/B"]


@pytest.mark.parametrize(
    ("written", "words"),
    [(bai2(summary="100,900,1,"), "no detail for $9.00"), (bai2((165, 100, "X"), modifier="3"), "interim")],
)
def test_an_interim_file_or_one_with_no_detail_proves_nothing(written, words):
    statement = read(written)
    assert (statement.covered, statement.lines, words in statement.remarks[0]) == (set(), [], True)


def test_currency_is_by_account():
    statement = read(bai2((165, 100, "X")) + bai2((165, 200, "Y")).replace(b"9988776655,USD", b"1234,CAD"))
    assert (lines(statement), statement.remarks) == ([("credit", "1.00")], ["1 row left out as in CAD"])


def test_an_amount_may_be_marked_cr_or_dr():
    table = 'Date,Amount,Balance\n2026-11-09,"1,000.00 CR",990.00 CR\n2026-11-10,995.00DR,5.00 DR\n2026-11-11,7 cr,2.00'
    assert (lines(read(table)), read(table).problems) == (
        [("credit", "1000.00"), ("debit", "995.00"), ("credit", "7.00")],
        [],
    )


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (["A,5.00 CR,", "B,6.00,"], "line 3: other amounts are marked CR"),
        (["A,-5.00 CR,"], "both negative and a credit"),
        (["A,-5,Credit", "B,6,Debit"], "line 2: its type says credit and its amount is negative"),
    ],
)
def test_signs_that_contradict_themselves_are_refused(rows, words):
    with pytest.raises(Refused, match=words):
        read("\n".join(["Date,Text,Amount,Type", *(f"2026-11-09,{row}" for row in rows)]))


def test_a_negative_credit_that_says_it_is_reversed_is_a_return():
    assert lines(read("Date,Text,Amount,Type\n2026-11-09,REVERSAL,-5,Credit")) == [("return", "5.00")]


@pytest.mark.parametrize("text", ["ACH HOLD ACORN", "Memo Post ACORN", "ACORN (Pending)", "ACORN - PENDING"])
def test_a_text_may_show_that_a_row_is_pending(text):
    statement = read(f"Date,Text,Amount\n2026-11-09,{text},5\n2026-11-09,ACH HOLDINGS PENDING CO,6")
    assert (lines(statement), statement.remarks) == ([("credit", "6.00")], ["1 row left out as pending"])
