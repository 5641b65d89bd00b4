"""A day's work at the demo's console, in a real headless browser."""

from datetime import date
from decimal import Decimal

from playwright.sync_api import expect
from pypdf import PdfReader

from tests import downloads
from tests.market import jsonl, read
from tests.test_tariff_import import ROW, TABLE


def test_a_default_is_noticed_and_cured_by_keyboard_alone(desk):
    page, owed = desk.page, desk.account("DEMO-C")
    expect(page.locator("#today .task").first).to_contain_text("DEMO-C")
    desk.check("board")
    desk.enter("Notice of default")
    expect(desk.main).to_contain_text("under paragraph 4.6 of the tariff")
    desk.check("notice-of-default")
    assert "Notice of default" in PdfReader(desk.download("Download as PDF")).pages[0].extract_text()
    desk.enter("Back to DEMO-C")
    desk.check("rep")

    desk.enter("Select a remedy")
    desk.tab_to("Option")
    page.keyboard.type("L")
    desk.enter("Preview")
    expect(desk.main).to_contain_text("Option (A), a lock-box, is in place")
    desk.enter("Confirm")

    desk.enter("Payment")
    desk.tab_to("Amount")
    page.keyboard.type(owed["overdue"])
    desk.tab_to("Received on")
    page.keyboard.type("12012026")
    desk.check("form")
    desk.enter("Preview")
    expect(page.locator(".change tr", has_text="Overdue")).to_contain_text("$0.00")
    assert desk.account("DEMO-C")["paid"] == owed["paid"]
    desk.check("confirm")
    desk.enter("Confirm")

    desk.enter("Record the deposit")
    expect(page.get_by_label("Amount")).to_have_value(owed["credit"]["shortfall"])
    desk.enter("Preview")
    expect(page.locator(".change tr", has_text="Status")).to_contain_text("Current")
    desk.enter("Confirm")
    expect(page.locator("#account .badge")).to_contain_text("Current")
    desk.enter("Credit support")
    desk.enter("Cancel")
    desk.enter("Remedy selected")
    expect(desk.main).to_contain_text("desk (token")
    desk.check("event")


def test_a_form_warns_of_what_the_terms_forbid_and_keeps_what_was_typed(desk):
    page = desk.page
    page.get_by_label("Utility").select_option("tnmp")
    desk.press("Show")
    expect(page.locator("#board .scroll tbody tr")).to_have_count(1)
    desk.follow("DEMO-D")
    desk.follow("Refund")
    page.get_by_label("Amount").fill("ten")
    page.get_by_label("Note").fill("<b>asked for</b>")
    desk.press("Preview")
    expect(page.get_by_role("alert")).to_contain_text("'ten' is not a number")
    page.get_by_label("Amount").fill("10")
    desk.press("Preview")
    expect(page.get_by_role("alert")).to_contain_text("the account held only $0.00 of credit")
    expect(desk.main).to_contain_text("<b>asked for</b>")
    desk.follow("Change it")
    expect(page.get_by_label("Amount")).to_have_value("10")

    desk.follow("Board")
    desk.follow("Register a REP")
    page.get_by_label("Utility").select_option("lubbock")
    for label, value in (("REP", "NEW"), ("Name (optional)", "Made-Up Power")):
        page.get_by_label(label, exact=True).fill(value)
    desk.press("Preview")
    desk.press("Confirm")
    expect(page.locator("h1")).to_contain_text("Made-Up Power, at lubbock")


def test_a_late_rep_gets_a_notice_and_pays_over_two_invoices(desk):
    page = desk.page
    page.locator(".task", has_text="DEMO-B").get_by_role("link", name="Notice of delinquency").click()
    expect(desk.main).to_contain_text("The grace period ended on December 3, 2026")
    desk.check("notice-of-delinquency")
    desk.follow("Back to DEMO-B")
    desk.press("Open the statement")
    desk.check("statement")
    desk.follow("Back to DEMO-B")
    desk.follow("2026-10-17")
    desk.check("invoice")
    desk.follow("Printable invoice")
    desk.check("printable-invoice")
    page.go_back()
    desk.follow("Explain")
    expect(desk.main).to_contain_text("secondary source")
    desk.check("charge")

    page.goto(f"{desk.site.url}/reps/oncor/DEMO-B/enter/payment")
    page.get_by_label("Amount").fill("30.00")
    page.get_by_text("Allocate it over invoices").click()
    page.get_by_label("Invoice of 2026-10-17").fill("10")
    page.get_by_label("Invoice of 2026-11-17").fill("20")
    desk.press("Preview")
    desk.press("Confirm")
    desk.follow("Board")
    desk.follow("DEMO-B")
    page.get_by_role("row").get_by_role("link", name="Payment").first.click()
    expect(desk.main).to_contain_text("$20.00 to the invoice of 2026-11-17")

    desk.follow("Board")
    expect(page.locator("#board .badge.late")).to_have_count(1)
    payment = {"type": "payment", "id": "p", "utility": "oncor", "rep": "DEMO-B", "method": "eft"}
    desk.market.send(payment | {"amount": "99999", "received_on": "2026-12-01"})
    expect(page.locator("#board .badge.late")).to_have_count(0)  # with no reload


def test_reads_are_replaced_canceled_and_released_from_the_work_lists(desk):
    page, own = desk.page, {"end": "2026-11-20", "rep": "DEMO-A"}
    desk.market.offer(
        read("held", kwh="900000", **own),
        read("early", premise="P2", replaces="never", **own),
        read("bad", premise="P3", kwh="<b>12</b>", **own),
    )
    desk.follow("1 rejected")
    expect(page.locator("tbody")).to_contain_text("'<b>12</b>' is not a number")
    desk.check("rejected")
    desk.enter("Retry")
    expect(page.get_by_role("status")).to_contain_text("Still rejected")
    desk.enter("Waiting: 1")
    desk.enter("Dismiss")
    expect(desk.main).to_contain_text("Nothing is waiting")
    desk.enter("Suspect: 1, of which 1 held")
    desk.check("suspect")
    desk.enter("Release")
    desk.enter("Preview")
    desk.enter("Confirm")

    desk.check("premise")
    desk.enter("Replace")
    expect(page.get_by_label("kWh", exact=True)).to_have_value("900000")
    desk.tab_to("kWh")
    page.keyboard.type("900")
    desk.check("replace")
    desk.enter("Preview")
    expect(page.locator("td.n", has_text="-$").first).to_be_visible()
    desk.enter("Confirm")
    desk.follow("Board")
    page.keyboard.press("/")
    page.keyboard.type("P1\n")
    expect(page.locator("h1")).to_have_text("Premise P1")
    desk.enter("Cancel")
    desk.enter("Preview")
    desk.enter("Confirm")
    desk.enter("Restore")
    desk.enter("Preview")
    desk.enter("Confirm")
    charges = [(each["kind"], each["kwh"]) for each in desk.market.events("charge") if each["premise"] == "P1"]
    assert charges[:2] == [("original", "900000"), ("cancel", "900000")]
    assert charges[2:] == [("rebill", "900"), ("cancel", "900"), ("rebill", "900")]


def test_a_correction_is_previewed_noticed_and_applied(desk):
    page, before = desk.page, len(desk.market.events("charge"))
    desk.enter("Rates")
    expect(page.locator(".tiles")).not_to_contain_text("TC1")
    desk.check("rates")
    desk.follow("TCRF")
    desk.check("rider")
    page.get_by_label("Effective").fill("2026-10-04")
    page.get_by_label("Issued on").fill("2026-12-01")
    page.get_by_label("residential").last.fill("0.2")
    desk.enter("Preview the impact")
    expect(desk.main).to_contain_text("more than 5×")
    expect(desk.main).to_contain_text("A notice of rebilling is due to DEMO-A")
    reads = int(page.locator(".figures dd").first.inner_text().replace(",", ""))
    desk.check("preview")
    assert (
        "will cancel and rebill" in PdfReader(desk.download("Notice to DEMO-A: PDF", "button")).pages[0].extract_text()
    )
    assert len(desk.market.events("charge")) == before
    desk.enter("Confirm and apply")
    expect(page.locator("#replays tbody tr").first).to_contain_text("Done")
    assert len(desk.market.events("charge")) == before + 2 * reads > before
    desk.check("replays")

    desk.enter("Quote")
    desk.enter("lubbock")
    page.get_by_label("Period start").fill("2026-08-20")
    page.get_by_label("Period end").fill("2026-09-20")
    desk.tab_to("kWh")
    page.keyboard.type("1,000\n")
    expect(page.locator("#quote h2")).to_have_text("$63.12")
    desk.check("quote")


def test_each_kind_of_file_is_uploaded_previewed_and_confirmed(desk, tmp_path):
    page = desk.page

    def confirm(expected):
        before = len(desk.market.events("charge"))
        expect(desk.main).to_contain_text("What would change")
        desk.enter("Confirm and apply")
        expect(page.get_by_role("status")).to_contain_text("It is applied")
        assert expected(len(desk.market.events("charge")) - before)

    events = jsonl(read(end="2026-11-20", rep="DEMO-A"), b"junk")
    desk.upload("Events", "reads.jsonl", events, "Preview the events")
    expect(desk.main).to_contain_text("reads.jsonl, line 2: broken JSON")
    desk.check("upload-events")
    confirm(lambda count: count == 1)

    usage = downloads.texas_daily(downloads.daily(10_000, 31, downloads.midnight(date(2026, 10, 1))))
    desk.upload("A usage download", "usage.csv", usage, "Preview the reads", rep="DEMO-A")
    expect(page.get_by_role("row", name="10443720000000001")).to_contain_text("310")
    confirm(lambda count: count == 1)

    desk.upload("A tariff", "tariff.txt", TABLE.format(ROW).encode(), "Preview the factors", issued_on="2026-12-01")
    expect(desk.main).to_contain_text("0.018410")
    confirm(lambda count: count > 100)

    invoices = b"premise,period_start,period_end,rate_class,kwh,ncp_kw,rider,amount\n"
    invoices += b"P,2020-03-19,2020-04-20,secondary_large,4720,21,TCRF,81.07\n"  # at 3.860599
    desk.upload("An invoice to audit", "810.csv", invoices, "Audit it")
    expect(desk.main).to_contain_text("This is the factor that ended 2020-02-29.")
    desk.check("upload-audit")

    desk.follow("Upload")
    desk.check("uploads")
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(65 * 2**20)
    page.locator("[type=file]").first.set_input_files(tmp_path / "big.csv")
    assert "The limit is 64 MiB" in page.locator("[type=file]").first.evaluate("input => input.validationMessage")


def test_the_month_is_closed(desk):
    page = desk.page
    desk.enter("Reports")
    owed = page.locator("tfoot td").last.inner_text()
    assert owed == f"${sum(Decimal(each['balance']) for each in desk.site.operator.get('/v1/reps').json()):,}"
    desk.check("aging")
    desk.enter("Revenue")
    page.get_by_label("From").fill("2026-11-01")
    desk.enter("Show")
    desk.check("revenue")
    assert desk.download("CSV").read_text().startswith("utility,rider,rate_class,amount,earlier_periods")
    desk.enter("Journal")
    assert '2026-10-31 * "DEMO-A" "brought forward"' in desk.download("Beancount").read_text()

    desk.enter("Close days")
    page.get_by_label("Utility").select_option("oncor")
    page.get_by_label("Date").fill("2026-12-04")
    desk.enter("Preview")
    expect(page.locator(".change", has_text="Late")).to_contain_text("Default")
    desk.enter("Confirm")
    assert desk.account("DEMO-B")["status"] == "default"
    desk.enter("Sign out")
    desk.check("sign-in")


def test_cash_at_the_bank_is_on_the_board_until_it_is_claimed(desk):
    page, statement = desk.page, b"Date,Description,Amount\n2026-11-23,ACH FROM SOMEONE 123456789,4661.66\n"
    desk.upload("A bank statement", "bank.csv", statement, "Reconcile it")
    expect(desk.main).to_contain_text("A credit with no payment")
    expect(desk.main).not_to_contain_text("123456789")
    desk.check("upload-bank")
    assert "Unclaimed cash" not in desk.site.operator.get("/").text
    desk.press("Confirm and keep")
    expect(page.get_by_role("status")).to_have_text("The statement is kept.")
    desk.follow("Board")
    expect(page.get_by_role("row", name="DEMO-B oncor")).to_contain_text("$4,661.66 came to the bank on 2026-11-23")
    desk.follow("Unclaimed cash")
    desk.check("bank")
    desk.press("No REP's…")
    expect(page.get_by_role("alert")).to_contain_text("about what DEMO-B owes")
    desk.check("no-reps")
    desk.follow("Cancel")
    desk.open("/enter/lock?utility=oncor&date=2026-11-30")
    desk.press("Preview")
    expect(desk.main).to_contain_text("a lock is final")
    expect(desk.main).to_contain_text("unclaimed, in 1 credit: $4,661.66 on 2026-11-23")
    desk.open("/bank")
    desk.press("Payment…")
    desk.press("Confirm")
    desk.follow("Board")
    expect(desk.main).not_to_contain_text("came to the bank")
    expect(page.get_by_role("row", name="DEMO-B oncor")).to_contain_text("Current")


def test_a_period_is_locked_rates_are_confirmed_and_a_change_is_undone(desk):
    page = desk.page
    page.goto(f"{page.url.partition('?')[0].rstrip('/')}/?as_of=2026-12-20")
    expect(desk.main).to_contain_text("After 2026-12-31 nothing is known of")
    expect(desk.main).not_to_contain_text("WDCRF")
    page.goto(page.url.replace("/?as_of=2026-12-20", "/rates?utility=oncor"))
    page.get_by_label("The factors stand through").fill("2027-01-31")
    desk.press("Preview")
    desk.press("Confirm and apply")
    desk.follow("Rates")
    desk.follow("TCRF")
    expect(page.locator("#changes")).to_contain_text("through 2027-01-31")
    expect(desk.main).to_contain_text("Confirmed through 2027-01-31 by desk (token")
    page.get_by_role("button", name="Undo").last.click()
    expect(desk.main).to_contain_text("undo TCRF from 2026-10-04")
    desk.press("Confirm and apply")
    desk.follow("Rates")
    expect(desk.main).to_contain_text("0.021669")
    desk.follow("Reports")
    page.locator("a[href='/enter/lock']").click()
    page.get_by_label("Utility").select_option("oncor")
    page.get_by_label("Date").fill("2026-11-30")
    desk.press("Preview")
    desk.press("Confirm")
    desk.follow("Reports")
    expect(desk.main).to_contain_text("Locked: oncor through 2026-11-30")
