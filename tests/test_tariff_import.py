"""`rates import`: the factor tables in a utility's own tariff."""

import io
from importlib.metadata import requires

import pytest
from pypdf import PdfWriter
from reportlab.pdfgen.canvas import Canvas

from tests.market import jsonl, read

# Made up, in the layout of Oncor's sheet.
TABLE = """Distribution Cost Recovery Factor (DCRF)
Effective Date ($/kWh) ($/kWh) ($/Billing kW) ($/kWh) ($/Billing kW) ($/Billing kW) ($/Billing kW) ($/kWh)
Nov. 1, 2026 {}
"""
ROW = "0 .018410 0.0020 00 3.000000 0.004000 5.000000 6.000000 0.007000 0.008000"


def imported(cli, content, *options):
    return cli("rates", "import", "-", "--utility", "oncor", "--json", *options, stdin=content.encode())


@pytest.mark.parametrize(
    ("file", "least"),
    [
        ("oncor-2018-tariff.pdf", {"TCRF": 30, "EECRF": 11, "DCRF": 1}),
        ("oncor-2025-chapter-6.txt", {"TCRF": 50, "DCRF": 10}),
    ],
)
@pytest.mark.slow
def test_either_edition_proposes_no_row_to_a_current_book(cli, shared, file, least):
    found = cli("rates", "import", shared / "tariffs" / file, "--utility", "oncor", "--json").json
    assert found["changes"] == []
    assert all(found["read"][rider] >= count for rider, count in least.items())


def test_a_new_row_is_previewed_and_then_billed(cli):
    cli("run", "-", stdin=jsonl(read(end="2026-11-14", kwh="1000")))
    [change] = imported(cli, TABLE.format(ROW)).json["changes"]
    assert (change["effective"], change["factors"]["residential"]) == ("2026-11-01", "0.018410")
    assert change["factors"]["secondary_small"] == "0.002000"
    assert len(cli("events", "--type", "charge").lines) == 1
    assert imported(cli, TABLE.format(ROW), "--yes").json["applied"]
    rebill = cli("events", "--type", "charge").lines[-1]
    assert {line["rider"]: line["amount"] for line in rebill["lines"]}["DCRF"] == "18.41"
    assert imported(cli, TABLE.format(ROW)).json["changes"] == []


@pytest.mark.parametrize(
    ("row", "said"),
    [
        (ROW[:-9], "it has 7 figures, and the table has 8 columns"),
        (f"{ROW} 0.009000", "it has 9 figures"),
        (ROW.replace("5.000000", "5.0O0000"), "something that is not a figure"),
        (ROW.replace("5.000000", "5.00000"), "so one is damaged"),
    ],
)
def test_a_doubtful_row_is_named_and_left_out(cli, row, said):
    found = imported(cli, TABLE.format(ROW) + f"Oct. 20, 2026 {row}\n").json
    assert [change["effective"] for change in found["changes"]] == ["2026-11-01"]
    assert said in found["left_out"][0] and "line 4" in found["left_out"][0]


def test_a_table_that_the_book_does_not_know_is_named(cli):
    ran = imported(cli, TABLE.replace("Distribution Cost Recovery Factor (DCRF)", "Made Up Factor (MUF)").format(ROW))
    assert (ran.code, '"Made Up Factor (MUF)" is not one that the book knows' in ran.err) == (2, True)


def test_a_pdf_that_is_secured_with_aes_and_no_password_is_read(cli):
    page = Canvas(plain := io.BytesIO())
    for number, line in enumerate(TABLE.format(ROW).splitlines()):
        page.drawString(20, 800 - 14 * number, line)
    page.save()
    writer = PdfWriter(clone_from=plain)
    writer.encrypt("", "the owner's", algorithm="AES-256")
    writer.write(secured := io.BytesIO())
    assert cli("rates", "import", "-", "--utility", "oncor", "--json", stdin=secured.getvalue()).json["read"] == {
        "DCRF": 1
    }
    assert any(needed.startswith("pypdf[crypto]") and "extra" not in needed for needed in requires("riderflow"))
