"""The console in a real headless browser. With SCREENSHOTS=folder, it saves a picture of each page."""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from riderflow.engine import demo
from riderflow.store.database import Database
from tests.conftest import unavailable
from tests.market import Market, cancel, pay, read
from tests.server import serving

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture
def page():
    found = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if not found:
        unavailable("no Chromium or Chrome is on PATH or named in CHROMIUM")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=found, args=QUIET) as browser:
        expect.set_options(timeout=20_000)
        yield browser.new_page(viewport={"width": 1280, "height": 700})


def test_a_day_at_the_desk(page, tmp_path):
    def picture(name):
        page.locator("main h1").wait_for()
        page.wait_for_load_state()
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), f"{name} is too wide"
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)

    def follow(name):
        page.get_by_role("link", name=name, exact=True).first.click()

    market, errors = Market(Database(str(tmp_path / "demo.db"))), []
    demo.generate(market.engine)
    with serving(market) as site:
        page.goto(site.url)
        picture("sign-in")
        page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
        page.keyboard.type(site.operator.headers["Authorization"][7:])
        page.keyboard.press("Enter")

        rows = page.locator("#board tbody tr")
        expect(rows.first).to_contain_text("DEMO-C")
        expect(rows.first).to_contain_text("Default")
        expect(rows.nth(1)).to_contain_text("Defaults in 4 days unless $")
        picture("board")
        follow("DEMO-C")
        picture("rep")
        page.get_by_label("Amount").fill(market.account(rep="DEMO-C")["overdue"])
        page.get_by_role("button", name="Record payment").click()
        expect(page.locator("#standing .badge")).to_contain_text("Current")

        follow("2010-05-07")
        picture("invoice")
        follow("Explain")
        expect(page.locator("main")).to_contain_text("to the cent")
        picture("charge")
        page.keyboard.press("/")
        page.keyboard.type("DEMO00000\n")
        expect(page.locator("h1")).to_have_text("Premise DEMO00000")
        picture("search")

        follow("Board")
        expect(rows.first).to_contain_text("Late")
        market.send(pay(72, "99999", rep="DEMO-B"))
        expect(page.locator("#board .badge.late")).to_have_count(0)  # with no reload
        page.get_by_label("Show the end of").fill("2010-04-25")
        page.get_by_role("button", name="Show").click()
        expect(rows.first).to_contain_text("DEMO-D")

        follow("Rates")
        picture("rates")
        follow("TCRF")
        picture("rider")
        page.get_by_label("Effective").fill("2010-03-01")
        page.get_by_label("Issued on").fill("2010-08-26")
        page.get_by_label("residential").last.fill("0.006")
        before = len(market.events("charge"))
        page.get_by_role("button", name="Preview the impact").click()
        expect(page.get_by_role("alert")).to_contain_text("more than 5×")
        reads = int(page.locator(".figures dd").first.inner_text().replace(",", ""))
        assert len(market.events("charge")) == before
        picture("preview")
        page.get_by_role("button", name="Confirm and apply").click()
        expect(page.locator("#replays tbody tr").first).to_contain_text("Done")
        assert len(market.events("charge")) == before + 2 * reads > before
        picture("replays")

        market.offer(cancel("x", "r1", "2010-08-26"), read(), read("r2", premise="P2", kwh="<b>12</b>"))
        follow("Rejected")
        expect(page.locator("tbody")).to_contain_text("'<b>12</b>' is not a number")
        picture("rejected")
        page.get_by_role("button", name="Retry").first.click()
        expect(page.get_by_role("status")).to_have_text("Accepted.")
    assert [error for error in errors if "ERR_CONNECTION" not in error] == []
    assert market.differences() == []
