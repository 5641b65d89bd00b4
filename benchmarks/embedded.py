"""`riderflow run` and what follows it, on SQLite."""

import os
import subprocess
import sys
import time
from datetime import date, timedelta
from itertools import chain
from pathlib import Path
from statistics import median

from benchmarks.tools import SHAPES, reads, timed, written
from riderflow import api
from riderflow.store.database import Database
from tests.market import Market, change, messages, read
from tests.server import serving

BASELINE = Path(os.environ.get("BASELINE", Path(__file__).parents[2] / "shared/bench/baseline.py"))


def run(folder):
    count, db = 200_000, folder / "ours.db"
    for shape in SHAPES:
        file, ours, theirs, verified = written(folder / "reads.jsonl", reads(count, shape=shape)), [], [], []
        for _ in range(3):
            os.sync()
            theirs.append(int(subprocess.check_output([sys.executable, BASELINE, file, folder / "baseline.db"])))
            ours.append(round(count / timed("run", file, "--db", db).seconds))
            verified.append(round(count / timed("verify", "--db", db).seconds))
            size = db.stat().st_size // count
            for each in folder.glob("*.db*"):
                each.unlink()
        print(f"{shape}, reads/s: run {ours}, baseline {theirs}, verify {verified}")
        ratios = median(ours) / median(theirs), median(verified) / median(ours)
        print("  run ÷ baseline {:.2f}; verify ÷ run {:.2f}; {} bytes a read".format(*ratios, size))


def scale(folder):
    small, large, db = 400_000, 4_000_000, folder / "store.db"
    for shape in (SHAPES[1], SHAPES[2]):  # each of the two choices once
        files = {count: written(folder / f"{count}.jsonl", reads(count, shape=shape)) for count in (small, large)}
        rates = {small: [], large: []}
        for count in (small, large, small):
            seconds, peak_mb = timed("run", files[count], "--db", db)
            rates[count].append(rate := count / seconds)
            print(f"{count:,} reads: {rate:,.0f}/s, {peak_mb} MB at peak, {db.stat().st_size // count:,} bytes a read")
            db.unlink()
        print(f"  {shape}: large ÷ small {median(rates[large]) / median(rates[small]):.2f}")


def months(folder):
    """Premises that come back each month, whose earlier reads are looked at."""
    count, db = 100_000, folder / "store.db"
    for month in range(1, 9):
        seconds = timed("run", written(folder / "month.jsonl", reads(count, f"2010-0{month}-14")), "--db", db).seconds
        print(f"month {month}: {count / seconds:,.0f} reads/s")


def replay(folder):
    february = written(folder / "february.jsonl", reads(100_000, "2010-02-14"))
    later = written(folder / "later.jsonl", chain(*(reads(150_000, f"2010-0{month}-14") for month in range(3, 9))))
    small, large = folder / "small.db", folder / "large.db"
    first = median(timed("run", february, "--db", db).seconds for db in (small, large, folder / "third.db"))
    timed("run", later, "--db", large)
    seconds = {small: [], large: []}
    for turn in range(3):
        event = change(f"c{turn}", effective="2009-12-30", factors={"residential": f"0.000{4 + turn}00"})
        for db, own in seconds.items():
            own.append(timed("run", written(folder / "change.jsonl", [event]), "--db", db).seconds)
    alone, among = map(median, seconds.values())
    print(f"100,000 reads: rated in {first:.1f} s; re-rated in {alone:.1f} s alone and {among:.1f} s among 1,000,000")
    print(f"large ÷ small store {among / alone:.2f}; re-rating speed ÷ first-time speed {first / alone:.2f}")
    _pages(Market(Database(str(large))))
    tiny = folder / "tiny.db"
    timed(
        "run",
        written(folder / "tiny.jsonl", chain(*(reads(150, f"2010-0{month}-14") for month in range(2, 9)))),
        "--db",
        tiny,
    )
    for report in ("revenue", "journal"):
        few, many = (
            median(timed("report", report, "--csv", "--db", db).seconds for _ in range(5)) for db in (tiny, large)
        )
        print(f"report {report}: {few:.2f} s on 1,050 charges, {many:.2f} s on 1,600,000; ratio {many / few:.2f}")


def _pages(market):
    invoice = "/reps/oncor/REP-1/invoices/2010-08-14"
    with serving(market) as site:
        for path in ("/", "/reps/oncor/REP-1", invoice, f"{invoice}?after=49000", "/search?premise=10443720000000000"):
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
        for market, closes, statuses in found.values():
            began = time.perf_counter()
            market.engine.process(messages([{"type": "day_closed", "id": str(day), "utility": "oncor", "date": day}]))
            closes.append(time.perf_counter() - began)
            statuses.append(timed("status", "--json", "--db", market.store.location).seconds)
    for name, at in (("closing a day", 1), ("status", 2)):
        one, ten = (median(found[years][at]) for years in (1, 10))
        print(f"{name}: {one:.2f} s with one year, {ten:.2f} s with ten; ratio {ten / one:.2f}")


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
