"""Events from spreadsheets, as people save them."""

from datetime import date

import pytest

from tests.market import jsonl, read, xlsx

CLEAN = (
    "id,utility,premise,rep,rate_class,period_start,period_end,kwh,sesco\n"
    "ré1,oncor,10443720000000001,REP-A,secondary_small,2010-05-14,2010-06-14,1200.5,false\n"
)
EVENT = read("ré1", premise="10443720000000001", rate_class="secondary_small", kwh="1200.5")
HEADER, ROW = (line.split(",") for line in CLEAN.splitlines())
PAYMENT = "id;utility;rep;method;received_on;amount\np1;oncor;REP-A;EFT;{};{}\n"


def cells(**changes):
    return [changes.get(name, cell) for name, cell in zip(HEADER, ROW, strict=True)]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace(",", ";").replace("1200.5", "1.200,50").encode(),
        CLEAN.replace(",", " , ").replace("\n", "\r").encode(),
        f"Reads for June\r\n\r\n{CLEAN},,,\n\n".encode(),
        CLEAN.replace("period_start", "Period Start").replace("kwh", "kWh").replace("premise", "ESI ID").encode(),
        CLEAN.replace("secondary_small", "Secondary Small").replace("oncor", "ONCOR").replace("false", "No").encode(),
        CLEAN.replace("2010-05-14", "5/14/2010").replace("2010-06-14", '"Jun 14, 2010"').encode(),
        CLEAN.replace("2010-05-14", "14/05/2010").replace("2010-06-14", "14-Jun-10 0:00").encode(),
        CLEAN.replace("1200.5", '"1,200.50"').replace("1044", "'1044").encode(),
        xlsx([["Notes"]], [["Title"], [], HEADER, cells(kwh=1200.5, period_end=date(2010, 6, 14), sesco=False)]),
        jsonl(EVENT).decode().replace("\n", "\r\n\r\n").encode("utf-16"),
    ],
    ids=lambda content: "",
)
def test_a_file_as_saved_is_the_same_event(cli, content):
    assert cli("run", "-", "--json", stdin=content).json["accepted"] == 1
    assert cli("run", "-", "--json", stdin=jsonl(EVENT)).json["duplicates"] == 1


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (
            CLEAN.replace("10443720000000001", "1.04437E+16").encode(),
            "line 2: column premise: a spreadsheet has turned",
        ),
        (CLEAN.replace("10443720000000001", '"10,443,720,000,000,000"').encode(), "column premise: a spreadsheet"),
        (CLEAN.replace("10443720000000001", "10443720000000000.00").encode(), "column premise: a spreadsheet"),
        (xlsx([HEADER, cells(premise=10443720000000001)]), "sheet Sheet, row 2: column premise: a spreadsheet"),
        (xlsx([HEADER, cells(sesco="=A1>1")]), "column sesco: its formula has no stored result"),
        (CLEAN.replace("1200.5", "1,200.5").encode(), "a cell under no heading"),
        (CLEAN.replace("2010-06-14", "403").encode(), "column period_end: '403' is not a date"),
        (CLEAN.replace("sesco", "sesko").encode(), "Did you mean sesco?"),
        (PAYMENT.format("2010-07-19", "1,234").encode(), "line 2: column amount: 1,234 could be 1234 or 1.234"),
        (PAYMENT.format("1/2/2010", "5").encode(), "column received_on: 1/2/2010 could be month first or day first"),
        (PAYMENT.format("2010-07-19", "(5.00)").encode(), "amount: -5.00 is negative"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_ruined_or_ambiguous_is_rejected_with_row_and_column(cli, content, said):
    ran = cli("run", "-", stdin=content)
    assert (ran.code, said in ran.err) == (1, True), ran.err
    assert cli("rejected", "retry", "--json").json["accepted"] == 0


@pytest.mark.parametrize(
    ("day", "amount", "options", "meant"),
    [
        ("7/19/2010", "$1,234.50", [], ("2010-07-19", "1234.50")),
        ("1/2/2010", "1,234", ["--dates", "dmy", "--decimal", "point"], ("2010-02-01", "1234.00")),
    ],
)
def test_payments(cli, day, amount, options, meant):
    assert cli("run", "-", "--as-of", "2010-08-01", *options, stdin=PAYMENT.format(day, amount).encode()).code == 0
    assert [(event["date"], event["amount"]) for event in cli("events").lines[:-1]] == [meant]


def test_an_open_quote_is_refused_and_the_rows_before_it_count(cli):
    ran = cli("run", "-", stdin=f'{CLEAN}"{",".join(ROW)}\n{",".join(ROW)}\n'.encode())
    assert (ran.code, "line 3" in ran.err, "quotation mark" in ran.err) == (2, True, True)


def test_each_template_runs_once_filled_in(cli):
    rows = {
        "reads": "r1,oncor,P1,REP-A,residential,5/14/2010,6/14/2010,1200",
        "rate-changes": "c1,oncor,tcrf,2010-03-01,2010-06-14,,,(0.0005)",
        "payments": "p1,oncor,REP-A,$5.27,wire,2010-06-20",
    }
    for name, row in rows.items():
        assert cli("run", "-", stdin=f"{cli('template', name).out}{row}\n".encode()).code == 0
    (account,) = cli("status", "--json").json
    assert (account["billed"], account["balance"]) == ("5.27", "0.00")  # TCRF is −0.60 instead of 0.62


def test_a_column_of_ones_own_is_left_out_and_named_once(cli):
    content = (
        CLEAN.replace("sesco", "sesco,Notes").replace("false", "false,call them") + CLEAN.splitlines()[1] + ",later"
    )
    ran = cli("run", "-", "--json", stdin=content.encode())
    assert (ran.json["accepted"], ran.json["duplicates"], ran.err.count("Notes is no field")) == (1, 1, 1)


@pytest.mark.parametrize("column", ["kwhh", "estimatd", "ncp kv", "replace", "ncp_kva"])
def test_a_column_that_looks_like_a_field_is_refused(cli, column):
    content = CLEAN.replace("sesco", f"sesco,{column}").replace("false", "false,1")
    assert column in cli("run", "-", "--json", stdin=content.encode()).json["rejections"][0]["reason"]


@pytest.mark.parametrize(
    ("foot", "warned"), [("Total,,,,,,,1200.5,", False), (",,,,,,,1200.50,", False), (",,,,,,Grand Total,1300,", True)]
)
def test_a_totals_row_is_skipped_and_checked(cli, foot, warned):
    ran = cli("run", "-", "--json", stdin=(CLEAN + foot).encode())
    assert (ran.code, ran.json["accepted"], "they add up to 1,200.5" in ran.err) == (0, 1, warned)


@pytest.mark.parametrize(
    "content",
    [CLEAN.replace("2010-06-14", "40343").encode(), xlsx([HEADER, cells(period_end=40343)])],
    ids=["csv", "xlsx"],
)
def test_a_date_saved_as_a_serial_number(cli, content):
    assert cli("run", "-", "--json", stdin=content).json["accepted"] == 1
    assert cli("run", "-", "--json", stdin=jsonl(EVENT)).json["duplicates"] == 1


def test_a_table_has_the_columns_that_its_book_declares(cli):
    content = "id,utility,premise,rep,rate_class,period_start,period_end,kwh,NCP kVA\n"
    content += "r,centerpoint,P,A,secondary_large,2026-10-14,2026-11-14,9000,40\n"
    assert cli("run", "-", stdin=content.encode()).code == 0
    assert cli("events").lines[0]["ncp_kva"] == "40"


ADVICE = "id,utility,rep,method,received_on,trace,invoice,amount\n" + "".join(
    f"{name},oncor,REP-A,eft,2010-07-20,T{name},oncor:REP-A:2010-{day},{amount}\n"
    for name, day, amount in (("p1", "07-14", "6.00"), ("p2", "06-14", "1.00"), ("p1", "06-14", "2.00"))
)


def test_a_payment_may_have_a_row_for_each_invoice(cli):
    cli("run", "-", stdin=jsonl(read(), read("r2", "2010-07-14")))
    assert cli("run", "-", "--json", "--as-of", "2010-07-20", stdin=ADVICE.encode()).json["rejected"] == 0
    paid = [(e["trace"], e["invoice"][-5:], e["amount"]) for e in cli("events", "--type", "payment_applied").lines]
    assert paid == [("Tp1", "07-14", "6.00"), ("Tp1", "06-14", "2.00"), ("Tp2", "06-14", "1.00")]
    assert cli("run", "-", "--json", stdin=ADVICE.encode()).json["duplicates"] == 2


@pytest.mark.parametrize(
    ("old", "new"), [("2.00", "2.0.0"), ("20,Tp1,oncor:REP-A:2010-06", "21,Tp1,oncor:REP-A:2010-06")]
)
def test_one_bad_row_rejects_its_whole_payment(cli, old, new):
    ran = cli("run", "-", "--json", stdin=ADVICE.replace(old, new).encode()).json
    assert (ran["accepted"], ran["rejected"]) == (1, 2)
