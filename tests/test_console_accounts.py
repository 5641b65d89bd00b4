"""The console's pages show what is booked: now, on a chosen day, and with all of its history."""

import re
from decimal import Decimal

import pytest
from playwright.sync_api import expect

from riderflow import demo_market
from riderflow.store.database import Database
from tests import services
from tests.cluster import Cluster
from tests.console import Desk, at_the_console
from tests.market import Market
from tests.services import wait_for

SEPTEMBER = "oncor:DEMO-C:2026-09-17"


def dollars(locator):
    return Decimal(re.sub("[$,]", "", locator.inner_text()))


def pay_late_and_look(desk):
    page = desk.page
    desk.record("DEMO-C", "payment", amount="4,000.00", received_on="2026-12-01", invoice=SEPTEMBER)
    expect(page.get_by_role("status")).to_have_text("It is applied.")
    desk.follow("2026-09-17")
    expect(desk.figure("Unpaid")).to_have_text("$0.00")
    expect(desk.main).to_contain_text("Payment to charges, late")
    desk.record("DEMO-C", "penalty_waived", invoice=SEPTEMBER, date="2026-12-02")
    desk.follow("2026-09-17")
    expect(desk.figure("Paid")).to_have_text("$3,654.72")
    expect(page.locator("svg .mark.waiver")).to_have_count(1)


def test_every_event_counts_and_a_chosen_day_follows_its_links(desk):
    page = desk.page
    pay_late_and_look(desk)
    desk.check("invoice-waived")
    desk.record("DEMO-B", "notice_sent", notice="delinquency", date="2026-12-10")
    expect(page.locator("#dateline")).to_contain_text(
        "every event through 2026-12-10. Days are closed through 2026-11-30"
    )
    expect(desk.main).not_to_contain_text("A notice of delinquency is due")
    expect(desk.figure("Penalties assessed")).to_have_text("$233.08")
    expect(desk.figure("Status")).to_contain_text("Late")

    desk.open("/?as_of=2026-10-30")
    expect(desk.main.get_by_role("link", name="Notice of")).to_have_count(0)
    desk.follow("DEMO-C")
    desk.follow("2026-10-03")
    expect(page.locator("#dateline")).to_have_text("At the end of 2026-10-30.")
    expect(desk.main).to_contain_text("No payment or penalty yet")
    page.get_by_role("row", name="residential").get_by_role("link", name="Explain").first.click()
    expect(page.locator("#dateline")).to_have_text("At the end of 2026-10-30.")
    desk.follow("Rates")
    expect(page.locator("#dateline")).to_have_text("The factors in force on 2026-10-30.")


def test_a_returned_payment_is_seen_with_its_return_and_all_events_are_paged_live(desk):
    page = desk.page
    desk.record("DEMO-B", "payment", amount="4661.66", received_on="2026-11-23")
    page.locator("#events").get_by_role("link", name="Payment").first.click()
    desk.follow("It was returned")
    desk.press("Preview")
    desk.press("Confirm")
    expect(page.locator("#events .badge")).to_have_text("Returned")
    desk.follow("2026-10-17")
    expect(desk.main).to_contain_text("The bank returned the payment of 2026-11-23")
    desk.check("invoice-returned")
    desk.record("DEMO-B", "payment", amount="5", method="check")
    expect(page.get_by_role("status")).to_contain_text("a check counts only once it clears")
    expect(page.locator("#events .badge").first).to_have_text("Not cleared")

    desk.follow("All events")
    own = {"utility": "oncor", "rep": "DEMO-B", "date": "2026-12-02"}
    desk.market.send(*({"type": "notice_sent", "id": f"n{n}", **own} for n in range(55)))
    desk.market.send({"type": "voided", "id": "v", "event": "n54", **own})
    expect(page.locator("#events .badge.voided")).to_have_count(1)  # with no reload
    desk.check("events")
    desk.follow("Older events →")
    expect(page.locator("#events tbody tr").last).to_contain_text("REP registered")


def test_the_page_and_the_statement_say_what_came_after_a_lock(desk):
    desk.market.send({"type": "period_closed", "id": "november", "utility": "oncor", "date": "2026-11-30"})
    desk.record("DEMO-B", "payment", amount="4661.66", received_on="2026-11-23")
    late = "came after the lock, and are posted on 2026-12-01: payment (eft) of 2026-11-23, -$4,661.66"
    expect(desk.figure("Status")).to_contain_text("Current")
    expect(desk.main).to_contain_text(late)
    desk.press("Open the statement")
    expect(desk.main).to_contain_text(late)
    expect(desk.main).to_contain_text("of which $0.00 is past due")
    assert (
        desk.site.operator.get(f"{desk.page.url}&format=pdf")
        .headers["content-disposition"]
        .endswith('statement-oncor-DEMO-B-2026-09-01-to-2026-12-01.pdf"')
    )

    desk.open("/reps/oncor/DEMO-C")
    expect(desk.main).to_contain_text("A notice of delinquency is due: $10,530.32 is past due")
    desk.follow("Notice of delinquency")
    desk.page.get_by_label("Cure by").fill("2099-01-05")
    desk.press("Set the cure date")
    expect(desk.main).to_contain_text("received by January 5, 2099")


def test_a_correction_moves_the_page_by_what_its_last_preview_showed(desk):
    def preview(tab, factor):
        tab.goto(f"{desk.site.url}/rates/oncor/TCRF")
        tab.get_by_label("Effective").fill("2026-10-04")
        tab.get_by_label("Issued on").fill("2026-12-01")
        tab.get_by_label("residential").last.fill(factor)
        tab.get_by_role("button", name="Preview the impact").click()
        tab.get_by_role("button", name="Confirm and apply").wait_for()

    page, other = desk.page, desk.page.context.new_page()
    preview(page, "0.022")
    page.go_back()
    expect(page.get_by_label("residential").last).to_have_value("0.022")
    desk.press("Preview the impact")
    preview(other, "0.025")
    other.get_by_role("button", name="Confirm and apply").click()
    expect(other.get_by_role("status")).to_contain_text("It is applied")
    other.goto(f"{desk.site.url}/reps/oncor/DEMO-A")
    before = dollars(other.locator(".figures dd").nth(2))
    desk.press("Confirm and apply")
    expect(page.get_by_role("alert").first).to_contain_text("Nothing was applied")
    change = dollars(page.get_by_role("row", name="DEMO-A oncor").locator("td.n").nth(1))
    desk.press("Confirm and apply")
    desk.open("/reps/oncor/DEMO-A")
    assert dollars(desk.figure("Balance")) - before == change < 0
    expect(desk.figure("Status")).to_contain_text("Current")


def test_a_sign_in_that_expires_keeps_the_link_and_what_was_typed(desk):
    def expire():
        with desk.market.store.noting() as db:
            db.sql.exec_driver_sql("UPDATE sessions SET expires_at = 0")

    page, paid = desk.page, desk.account("DEMO-B")["paid"]
    expire()
    expect(page.locator("#offline")).to_be_visible()
    desk.open("/reps/oncor/DEMO-B?as_of=2026-10-30")
    desk.sign_in()
    expect(page.locator("#dateline")).to_have_text("At the end of 2026-10-30.")
    desk.follow("Payment")
    page.get_by_label("Amount").fill("12.34")
    for button in ("Preview", "Confirm"):
        expire()
        desk.press(button)
        expect(page.get_by_role("alert")).to_contain_text("that form was not saved")
        desk.sign_in()
        expect(page.get_by_label("Amount")).to_have_value("12.34")
        if button == "Preview":
            desk.press("Preview")
            page.get_by_role("button", name="Confirm").wait_for()
    assert desk.account("DEMO-B")["paid"] == paid


@pytest.fixture
def beside_a_worker(browser, kafka, postgres, tmp_path):
    location = services.new_database(postgres)
    demo_market.generate((market := Market(Database(location))).engine)
    with Cluster(kafka, location, tmp_path) as cluster, at_the_console(browser, market) as desk:
        yield desk, cluster
    market.store.close()


def test_on_postgresql_while_a_worker_closes_the_days(beside_a_worker):
    desk, cluster = beside_a_worker
    page = desk.page
    desk.open("/reps/oncor/DEMO-B/enter/payment?amount=4894.74&received_on=2026-12-05")
    desk.press("Preview")
    expect(page.get_by_role("alert")).to_contain_text("default follows when 2026-12-04 is closed")
    cluster.start(clock=True)
    other_tab = Desk(page.context.new_page(), desk.site)
    other_tab.open("/reps/oncor/DEMO-B")
    expect(other_tab.figure("Status")).to_contain_text("Default", timeout=90_000)  # with no reload
    wait_for(lambda: desk.account("DEMO-B")["as_of"] > "2026-12-09")
    desk.press("Confirm")
    expect(page.get_by_role("alert").first).to_contain_text("Nothing was applied")
    shown = {
        name: page.locator(".change tr", has_text=name).locator("td").last.inner_text()
        for name in ("Balance", "Overdue")
    }
    desk.press("Confirm")
    for name, amount in shown.items():
        expect(desk.figure(name)).to_have_text(amount)
    pay_late_and_look(desk)
    page.get_by_label("Search").fill("oncor-002")
    page.keyboard.press("Enter")
    expect(page.get_by_role("link", name="DEMO-ONCOR-002")).to_have_count(10)
    desk.open("/search?premise=demo-c:2026-09")
    expect(page.get_by_role("link", name="DEMO-C at oncor, 2026-09")).to_have_count(2)
