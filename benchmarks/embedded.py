"""`riderflow run` and what follows it, on SQLite."""

import os
import subprocess
import sys
import time
from datetime import date, timedelta
from statistics import median

from benchmarks import market
from benchmarks.tools import timed, written
from riderflow import api
from riderflow.store.database import Database
from tests.market import Market, change, messages, read
from tests.server import serving

PREMISES = 100_000
FACTORS = {"residential": "0.021", "secondary_small": "0.018", "secondary_large": "4.9"}  # a made-up TCRF


def _month(folder, db, month, premises=PREMISES):
    """Bills a month of the market, with its payments and its close."""
    files = [
        written(folder / f"{events.__name__}.jsonl", events(premises, month))
        for events in (market.reads, market.payments_and_close)
    ]
    return timed("run", *files, "--with-base", "--db", db)


def _plain_loop(folder):
    os.sync()
    rate = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.plain_loop", folder / "reads.jsonl", folder / "loop.db"]
    )
    (folder / "loop.db").unlink()
    return int(rate)


def years(folder):
    db, ratios, took = folder / "store.db", {}, {}
    for month in range(1, 37):
        took[month], peak_mb = _month(folder, db, month)
        if month in (2, 3, 4, 14, 15, 16, 34, 35, 36):
            ours, theirs, size = PREMISES / took[month], _plain_loop(folder), db.stat().st_size // (PREMISES * month)
            ratios[month] = ours / theirs
            print(
                f"month {month}: {ours:,.0f} reads/s, the loop {theirs:,}; {size} bytes a read, {peak_mb} MB",
                flush=True,
            )
    first, second, third = (median(ratios[month + n] for n in range(3)) for month in (2, 14, 34))
    print(f"run ÷ the loop: {first:.2f} in months 2 to 4, {second:.2f} in 14 to 16, {third:.2f} in 34 to 36")
    print(f"against months 2 to 4: {second / first:.2f} in the second year, {third / first:.2f} in the third")
    # Latest first, so that each change ends where the one after it begins.
    speeds = [_correct(folder, db, month, PREMISES, took[month]) for month in (36, 35, 34)]
    previews, rebills = map(median, zip(*speeds, strict=True))
    print(f"against run: a preview {previews:.2f}, rebilling {rebills:.2f}")
    _pages(Market(Database(str(db))))


def _correct(folder, db, month, premises, billed_in):
    event = change(
        f"c{month}", effective=market.first_day(month), issued_on=market.first_day(month + 1), factors=FACTORS
    )
    file = written(folder / "change.jsonl", [event])
    preview, applied = timed("run", file, "--dry-run", "--db", db), timed("run", file, "--db", db)
    for what, (seconds, peak_mb) in (("previewed", preview), ("rebilled", applied)):
        print(
            f"{premises:,} reads {what} in {seconds:,.1f} s, {peak_mb} MB: {billed_in / seconds:.2f}× run's speed",
            flush=True,
        )
    return billed_in / preview.seconds, billed_in / applied.seconds


def oncor(folder):
    db, premises = folder / "store.db", 4_000_000
    for month in (1, 2, 3):
        seconds, peak_mb = _month(folder, db, month, premises)
        print(
            f"month {month}: {seconds:,.0f} s, {peak_mb} MB at peak, {db.stat().st_size // 10**6:,} MB stored",
            flush=True,
        )
    _correct(folder, db, 3, premises, seconds)


def unpaid(folder):
    """An account is its invoices, and 120 REPs have as many from 20,000 premises as from more."""
    paid, open_ = folder / "paid.db", folder / "open.db"
    for month in range(1, 15):
        _month(folder, paid, month, 20_000)
        timed("run", folder / "reads.jsonl", "--with-base", "--db", open_)
    pairs = [[timed("status", "--db", db).seconds for db in (paid, open_)] for _ in range(7)]
    few, many = map(median, zip(*pairs, strict=True))
    print(f"status: {few:.2f} s with 14 months paid and closed, {many:.2f} s with neither; ratio {many / few:.2f}")


def _pages(stored):
    invoice = "/reps/oncor/REP-1/invoices/2025-12-01"
    with serving(stored) as site:
        for path in ("/", "/reps/oncor/REP-1", invoice, "/search?premise=10443720000000000"):
            first, *later = (
                site.operator.get(path).raise_for_status().elapsed.total_seconds() * 1000 for _ in range(6)
            )
            print(f"console on that store: first {first:.0f} ms, then at most {max(later):.0f} ms, for {path}")


def _years(years, last):
    """150 REPs, each billed every day and paying on day 30."""
    for day in (last - timedelta(n) for n in range(365 * years, -1, -1)):
        paid_on, total = day + timedelta(30), api.rate(read(end=day))["total"]
        for rep in (f"REP-{n}" for n in range(150)):
            yield read(f"{rep}-{day}", day, premise=f"{rep}-{day}", rep=rep)
            fields = {"utility": "oncor", "rep": rep, "amount": total, "method": "eft", "received_on": paid_on}
            yield {"type": "payment", "id": f"paid-{rep}-{day}", **fields}


def close(folder):
    last, found = date(2022, 6, 20), {}
    for years in (1, 10):
        db, start = folder / f"{years}.db", last - timedelta(5)
        timed("run", written(folder / "events.jsonl", _years(years, last)), "--db", db, "--as-of", start)
        found[years] = Market(Database(str(db))), [], []
    for day in (start + timedelta(n) for n in range(1, 6)):
        for stored, closes, statuses in found.values():
            began = time.perf_counter()
            stored.engine.process(messages([{"type": "day_closed", "id": str(day), "utility": "oncor", "date": day}]))
            closes.append(time.perf_counter() - began)
            statuses.append(timed("status", "--json", "--db", stored.store.location).seconds)
    for name, at in (("closing a day", 1), ("status", 2)):
        one, ten = (median(found[years][at]) for years in (1, 10))
        print(f"{name}: {one:.2f} s with one year, {ten:.2f} s with ten; ratio {ten / one:.2f}")


def backward(folder):
    """One premise with a demand, whose reads come newest first. Each moves the ratchet of those after it."""
    seconds = {}
    for count in (200, 800):
        ends = [date(2026, 6, 1) - timedelta(3 * n) for n in range(count)]
        demand = {"rate_class": "secondary_large", "billed_on": ends[0]}
        reads = (
            read(
                f"r{n}", end, period_start=end - timedelta(3), ncp_kw=50 + n * 37 % 100, past_limit="History", **demand
            )
            for n, end in enumerate(ends)
        )
        seconds[count] = timed("run", written(folder / "reads.jsonl", reads), "--db", folder / f"{count}.db").seconds
    print(f"{seconds[200]:.1f} s for 200 reads, {seconds[800]:.1f} s for 800; ratio {seconds[800] / seconds[200]:.1f}")


def imports(folder):
    from tests.test_import import HEADER, texas_rows

    for premises in (2, 20):
        with (file := folder / "usage.csv").open("w") as out:
            out.write(HEADER)
            for n in range(premises):
                out.writelines(texas_rows("2021-01-01", 730, premise=f"1044372{n:010}"))
        seconds, peak_mb = timed("import", file, "--rep", "R", "--rate-class", "residential")
        size = file.stat().st_size // 10**6
        print(f"{premises} premises of two years, {size} MB: {seconds:.1f} s, {peak_mb} MB at peak")
