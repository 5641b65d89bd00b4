"""What an account's age and its corrections cost. Each is a ratio of CPU times, on made-up accounts."""

import gc
import shutil
import time
from datetime import date, timedelta
from decimal import Decimal
from statistics import median

import psutil

from benchmarks import market
from benchmarks.embedded import FACTORS
from riderflow import api
from riderflow.store.database import Database
from tests.market import Market, change, read
from tests.server import serving

LAST = date(2022, 6, 20)
TRIES = 3


def _cpu(work, *args):
    gc.collect()
    began = time.process_time()
    work(*args)
    return time.process_time() - began


def _event(type, id, **fields):
    return {"type": type, "id": id, "utility": "oncor", **fields}


def _account(years, pays):
    """Billed every day, and paying on day 30. Each tenth payment is a check, which clears two days later."""
    for number in range(365 * years, -1, -1):
        day = LAST - timedelta(number)
        yield read(f"read-{number}", day, premise=f"P{number}")
        if pays and number >= 32:
            paid = {"rep": "REP-A", "amount": api.rate(read(end=day))["total"], "received_on": day + timedelta(30)}
            yield _event("payment", f"paid-{number}", method="eft" if number % 10 else "check", **paid)
            if number % 10 == 0:
                cleared = {"rep": "REP-A", "payment": f"paid-{number}", "date": day + timedelta(32)}
                yield _event("payment_cleared", f"cleared-{number}", **cleared)
    yield _event("day_closed", "closed", date=LAST)


def _five_years_against_one(folder, what, work, pays=True):
    took = {1: [], 5: []}
    for years in took:
        Market(store := Database(str(folder / f"{years}-{pays}.db"))).send(*_account(years, pays))
        store.close()
    for attempt in range(TRIES):
        for years, times in took.items():
            copy = shutil.copy(folder / f"{years}-{pays}.db", folder / f"{years}-{pays}-{attempt}.db")
            stored = Market(Database(str(copy)))
            stored.account()  # loads the book
            times.append(_cpu(work, stored))
    one, five = map(median, took.values())
    print(f"{what}: {one:.2f} s with one year, {five:.2f} s with five; ratio {five / one:.2f}")


def voids(folder):
    def one_by_one(stored):
        for number in range(32, 52):
            stored.send(_event("voided", f"void-{number}", rep="REP-A", event=f"paid-{number}", date=LAST))

    _five_years_against_one(folder, "20 voids of recent payments", one_by_one)


def lock(folder):
    def all_days(stored):
        stored.send(_event("period_closed", "locked", date=LAST))

    _five_years_against_one(folder, "a first lock", all_days)
    _five_years_against_one(folder, "a first lock, with nothing paid", all_days, pays=False)


def board(folder):
    """An account is its invoices, and 120 REPs have nearly as many from 10,000 premises as from more."""
    stored, premises = Market(Database(str(folder / "store.db")), with_base=True), 10_000
    for month in range(1, 6):
        stored.send(*market.reads(premises, month), *market.payments_and_close(premises, month))
    lower = {name: str(Decimal(factor) / 2) for name, factor in FACTORS.items()}
    with serving(stored) as site:
        (server,) = (each for each in psutil.Process().children() if "serve" in each.cmdline())

        def look():
            began = sum(server.cpu_times()[:2])
            site.operator.get("/").raise_for_status()
            return sum(server.cpu_times()[:2]) - began

        look()
        before = median(look() for _ in range(TRIES))
        rebilling = 0
        for month in (5, 4, 3):  # latest first, so that each change ends where the one after it begins
            dates = {"effective": market.first_day(month), "issued_on": market.first_day(6)}
            rebilling += _cpu(stored.send, change(f"c{month}", **dates, factors=lower))
        first, *later = (look() for _ in range(1 + TRIES))
    print(f"three months rebilled in {rebilling:.1f} s")
    print(f"the board: {before:.2f} s before, then {first:.2f} s at the first look and {median(later):.2f} s at others")
    print(f"after ÷ before: {first / before:.2f} at the first look, {median(later) / before:.2f} at others")
