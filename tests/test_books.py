"""The books against the tariff texts, and users' own books."""

import re
import shutil
from datetime import date, datetime
from decimal import Decimal

import pytest

from riderflow.files.books import SHIPPED
from tests.market import books, jsonl, read

FIGURE = re.compile(r"\(?\d*\.\d+\)?")


def value(text):
    return -Decimal(text.strip("()")) if text.startswith("(") else Decimal(text)


def between(shared, file, start, end=None):
    text = (shared / "tariffs" / file).read_text()
    text = text[text.index(start) :]
    return text[: text.index(end)] if end else text


def book_rows(rider, utility="oncor", through=date(2010, 12, 29), columns=None):
    found = books()[utility].riders[rider]
    rows = (row for row in found.rows if not row.ends and (row.effective or date.min) <= through)
    return {row.effective: [row.factors[column] for column in columns or found.columns] for row in rows}


@pytest.mark.parametrize(
    ("rider", "file", "start", "end"),
    [
        ("TC1", "oncor-2010-riders.txt", "Transition Charge Factor 1", "6.1.1.2.2"),
        ("TC2", "oncor-2010-riders.txt", "May 28, 2010", "6.1.1.3 CTC"),
        ("TCRF", "oncor-2022-tcrf.txt", "Sept. 1, 2022", None),
        ("DCRF", "oncor-2025-chapter-6.txt", "May 10, 2025 0.005772", "Per settlement"),
    ],
)
def test_every_dated_row_is_the_sheets(shared, rider, file, start, end):
    text, sheet = between(shared, file, start, end), {}
    for month, day, year, rest in re.findall(
        r"^ *([A-Z][a-z]{2})[a-z]*\.? (\d+), (\d{4})[ \t]+([\d(.].*)$", text, re.M
    ):
        when = datetime.strptime(f"{month} {day} {year} +0000", "%b %d %Y %z").date()
        sheet[when] = [value(figure) for figure in FIGURE.findall(rest)]
    if rider == "TC2":  # two rows are interleaved, a figure of each in turn
        woven = [
            value(figure) for figure in FIGURE.findall(text[text.index("May 29, 2009") : text.index("May 28, 2008")])
        ]
        sheet |= {date(2009, 12, 30): woven[::2], date(2009, 5, 29): woven[1::2]}
    assert book_rows(rider, through=max(sheet)) == sheet


@pytest.mark.parametrize(
    ("utility", "rider", "file", "start", "end", "sign"),
    [
        ("oncor", "SBF", "oncor-2010-riders.txt", "(SBFCF)", "6.1.1.5", 1),
        ("oncor", "NDC", "oncor-2010-riders.txt", "(NDCF)", "6.1.1.6", 1),
        ("oncor", "CMC", "oncor-2010-riders.txt", "Meter Credit\n", "6.1.1.6.3", -1),
        ("oncor", "AMCRF", "oncor-2010-riders.txt", "The AMCRF for", "HOME AREA", 1),
        ("oncor", "RCE", "oncor-2010-riders.txt", "The RCE amount", None, 1),
        ("oncor", "WDCRF", "oncor-2024-dcrf-wdcrf.txt", "Monthly Surcharge", None, 1),
        ("peco", "TSC", "peco-tsc-nbt.txt", "Current Transmission", "NON-BYPASSABLE", 1),
        ("peco", "NBT", "peco-tsc-nbt.txt", "Current Non-Bypassable", None, 1),
    ],
)
def test_every_single_row_is_the_sheets(shared, utility, rider, file, start, end, sign):
    figures = re.findall(r"\$ ?(\d*\.\d+)", between(shared, file, start, end))
    assert list(book_rows(rider, utility, date(2024, 12, 31) if rider == "WDCRF" else date(2010, 1, 1)).values()) == [
        [sign * Decimal(figure) for figure in figures]
    ]


def test_check_passes_and_says_what_is_covered(cli):
    ran = cli("rates", "check", "--json")
    covered = {row["rider"]: row["known_through"] for row in ran.json["riders"] if row["utility"] == "oncor"}
    assert (ran.code, ran.json["problems"]) == (0, [])
    assert (covered["TC1"], covered["RCE"], covered["CTC"]) == (
        "ends 2017-11-26",
        "2026-12-31, assumed",
        "not applicable",
    )


def test_show(cli):
    rows = cli("rates", "show", "--on", "2022-09-01", "--utility", "oncor", "--json").json
    residential = {row["rider"]: (row["state"], row["factor"]) for row in rows if row["column"] == "residential"}
    assert residential["TCRF"] == ("priced", "0.020743")
    assert (residential["TC1"], residential["RCE"]) == (("not_in_force", None),) * 2
    assert "0.020743" in cli("rates", "show", "--on", "2022-09-01").out


def made_up_book(folder, rider="FEE", rows="effective,home,known_through\n2020-01-01,0.0125,2020-12-31\n"):
    book = folder / "acme"
    book.mkdir()
    terms = "[[terms]]\ndue_days = 20\npenalty_rate = 0.02\ngrace_days = 5\npenalty_grace_days = 10\n"
    (book / "book.toml").write_text(f'name = "Made up"\nzone = "America/Denver"\nclasses = ["home"]\n{terms}')
    (book / f"{rider}.toml").write_text('title = "Made up"\nsheet = "None"\n[columns]\nhome = { unit = "kwh" }\n')
    (book / f"{rider}.csv").write_text(rows)
    return book


def test_a_third_utility_needs_no_code(cli, tmp_path):
    made_up_book(tmp_path)
    home = read(utility="acme", rate_class="home", end="2020-02-01", kwh="1000")
    assert cli("run", "-", "--rates", ".", "--as-of", "2020-02-26", stdin=jsonl(home)).code == 0
    assert cli("events", "--type", "charge").lines[0]["due_on"] == "2020-02-21"
    (account,) = cli("status", "--json").json
    assert (account["status"], account["balance"], account["penalties"]) == ("late", "12.75", "0.25")
    assert cli("status", "--json", "--as-of", "2020-02-27").json[0]["status"] == "default"


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("TCRF.csv", "0.020743", "0.02O743", "TCRF.csv, line 11: column residential: '0.02O743' is not a number"),
        ("TCRF.csv", "2022-03-01", "2022-09-01", "line 12: there is already a row for 2022-09-01"),
        ("TCRF.csv", "0.020743", "", "TCRF, row 2022-09-01: no factor for residential"),
        ("TCRF.csv", "primary_small", "primary_smal", "Did you mean primary_small?"),
        ("TCRF.toml", "0.4700208665", "0.4700218665", "allocators for tcrf: they sum to 100.00010"),
        ("TC1.toml", "sesco", "sesko", "unknown flag in TC1.toml: 'sesko'. Did you mean sesco?"),
        ("book.toml", "America/Chicago", "Texas", "zone 'Texas'"),
    ],
)
def test_check_finds_a_slip(cli, tmp_path, file, old, new, said):
    path = shutil.copytree(SHIPPED / "oncor", tmp_path / "oncor") / file
    path.write_text(path.read_text().replace(old, new, 1))
    ran = cli("rates", "check", "--rates", "oncor")
    assert ran.code == 1
    assert said in ran.err


def test_a_books_csv_as_a_spreadsheet_saves_it(cli, tmp_path):
    book = made_up_book(tmp_path)
    text = 'Our fee\r\n\r\nEffective Date;Home;Known Through\r\n"Jan 1, 2020";$(0,0125);12/31/2020\r\n;;\r\n'
    (book / "FEE.csv").write_text(text, encoding="utf-16")
    (row,) = cli("rates", "show", "--rates", book, "--utility", "acme", "--on", "2020-12-31", "--json").json
    assert (row["factor"], row["effective"], row["known_through"]) == ("-0.0125", "2020-01-01", "2020-12-31")


def test_calendar(cli):
    rows = cli("rates", "calendar", "--on", "2010-05-01", "--days", "130", "--json").json
    found = {(row["rider"], row["file_by"], row["effective"]) for row in rows}
    assert {
        ("TSC", "2010-05-17", "2010-06-01"),
        ("TC1", "2010-05-29", "2010-08-27"),
        ("TCRF", None, "2010-09-01"),
    } <= found
