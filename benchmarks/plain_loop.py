"""What `run` is measured against: the least that checks a read, prices it and stores both durably.

It has eight made-up factors, a new database each time, and no look-up, premise, ledger or feed order.
Usage: python -m benchmarks.plain_loop READS.jsonl NEW.db. It prints reads a second, without its start-up.
"""

import sqlite3
import sys
import time
from contextlib import closing
from datetime import date
from decimal import ROUND_HALF_UP, Decimal
from itertools import islice
from pathlib import Path

import orjson
from pydantic import BaseModel

CENT, READS_A_COMMIT = Decimal("0.01"), 5000
FACTORS = {f"rider{number}": Decimal(number * 431).scaleb(-6) for number in range(1, 9)}
TABLES = """
PRAGMA journal_mode = wal;
PRAGMA synchronous = full;
CREATE TABLE reads (id TEXT PRIMARY KEY, premise TEXT, read_on TEXT, sent BLOB);
CREATE INDEX reads_of_premise ON reads (premise, read_on);
CREATE TABLE charges (number INTEGER PRIMARY KEY, rep TEXT, told BLOB);
CREATE INDEX charges_of_rep ON charges (rep, number);
"""


class Read(BaseModel):
    id: str
    utility: str
    premise: str
    rep: str
    rate_class: str
    period_start: date
    period_end: date
    kwh: Decimal


def charge_for(read):
    lines, total, kwh = [], 0, str(read.kwh)
    for rider, factor in FACTORS.items():
        total += (amount := (read.kwh * factor).quantize(CENT, ROUND_HALF_UP))
        lines.append({"rider": rider, "quantity": kwh, "unit": "kwh", "factor": str(factor), "amount": str(amount)})
    whose = {"read": read.id, "rep": read.rep, "premise": read.premise, "billed_on": read.period_end}
    return orjson.dumps({"type": "charge", **whose, "lines": lines, "total": str(total)})


def reads_a_second(file, location):
    with closing(sqlite3.connect(location)) as db, Path(file).open("rb") as lines:
        db.executescript(TABLES)
        done, began = 0, time.perf_counter()
        while sent := list(islice(lines, READS_A_COMMIT)):
            reads = list(map(Read.model_validate_json, sent))
            rows = [(read.id, read.premise, str(read.period_end), raw) for read, raw in zip(reads, sent, strict=True)]
            db.executemany("INSERT INTO reads VALUES (?, ?, ?, ?)", rows)
            db.executemany("INSERT INTO charges (rep, told) VALUES (?, ?)", [(r.rep, charge_for(r)) for r in reads])
            db.commit()
            done += len(sent)
        return round(done / (time.perf_counter() - began))


if __name__ == "__main__":
    print(reads_a_second(*sys.argv[1:]))
