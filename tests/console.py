"""An operator at the console, in a real headless browser. With SCREENSHOTS=folder, it saves pictures of each page."""

import os
from contextlib import contextmanager
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.server import serving

WIDTHS = {"phone": 375, "laptop": 1280}
OUT_OF_VIEW = """innerWidth > 640 ? [] : [...document.querySelectorAll("td.n, td .button, td button")]
    .filter(each => each.getBoundingClientRect().right > innerWidth).map(each => each.outerHTML)"""


class Desk:
    """An operator at the demo's console."""

    def __init__(self, page, site):
        self.page, self.site, self.market, self.main = page, site, site.market, page.locator("main")

    def check(self, name):
        """The page fits each width, and axe-core finds nothing wrong with it."""
        self.page.locator("main h1").wait_for()
        self.page.wait_for_load_state()
        for device, width in WIDTHS.items():
            self.page.set_viewport_size({"width": width, "height": 720})
            assert self.page.evaluate("document.documentElement.scrollWidth <= innerWidth"), f"{name} on a {device}"
            assert self.page.evaluate(OUT_OF_VIEW) == [], f"{name} on a {device}"
            if folder := os.environ.get("SCREENSHOTS"):
                self.page.screenshot(path=Path(folder, f"{name}-{device}.png"), full_page=True)
        found = Axe().run(self.page).response["violations"]
        assert [(each["id"], each["nodes"][0]["html"][:200]) for each in found] == [], name

    def follow(self, name):
        self.page.get_by_role("link", name=name, exact=True).first.click()
        self.page.wait_for_load_state()

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).first.click()

    def tab_to(self, text):
        """Presses Tab until the control with this text or label has the focus."""
        named = "(e => (e.labels?.[0] ?? e).innerText.trim())(document.activeElement)"
        self.page.wait_for_load_state()
        for _ in range(120):
            self.page.keyboard.press("Tab")
            if self.page.evaluate(named).removesuffix(" (optional)") == text:
                return
        raise AssertionError(f"the keyboard cannot reach {text}")

    def enter(self, text):
        self.tab_to(text)
        with self.page.expect_event("load"):
            self.page.keyboard.press("Enter")

    def upload(self, title, name, content, button, **fields):
        self.follow("Upload")
        form = self.page.get_by_role("form", name=title)
        form.locator("[type=file]").set_input_files({"name": name, "mimeType": "text/plain", "buffer": content})
        for field, value in fields.items():
            form.locator(f"[name={field}]").fill(value)
        form.get_by_role("button", name=button).focus()
        self.page.keyboard.press("Enter")

    def download(self, name, role="link"):
        with self.page.expect_download() as saved:
            self.page.get_by_role(role, name=name).first.click()
        return saved.value.path()

    def open(self, path):
        self.page.goto(f"{self.site.url}{path}")

    def sign_in(self):
        expect(self.page.locator("[name=token]")).to_be_focused()
        self.page.keyboard.type(self.site.operator.headers["Authorization"][7:] + "\n")

    def figure(self, name):
        return self.page.locator(".figures > div", has=self.page.get_by_text(name, exact=True)).locator("dd")

    def record(self, rep, kind, **fields):
        """Enters an account event, and confirms it."""
        self.open(f"/reps/oncor/{rep}/enter/{kind}")
        for name, value in fields.items():
            field = self.page.locator(f"main [name={name}]")
            (field.select_option if field.evaluate("each => each.tagName") == "SELECT" else field.fill)(value)
        self.press("Preview")
        self.press("Confirm")
        self.page.get_by_role("status").wait_for()

    def account(self, rep):
        return self.site.operator.get(f"/v1/reps/{rep}/account?utility=oncor").json()


@contextmanager
def at_the_console(browser, market):
    errors = []
    with serving(market) as site, browser.new_context(viewport={"width": 1280, "height": 720}) as context:
        desk = Desk(context.new_page(), site)
        desk.open("/")
        desk.page.on("console", lambda message: errors.append(message.text) if message.type == "error" else None)
        desk.sign_in()
        expect(desk.page.locator("h1")).to_have_text("Board")
        yield desk
    expected = ("status of 400", "status of 401", "status of 409", "favicon")
    assert [error for error in errors if not any(words in error for words in expected)] == []
    assert market.differences() == []
