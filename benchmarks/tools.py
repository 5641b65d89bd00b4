"""Made-up reads, and timing a command."""

import os
import random
import subprocess
import sys
import time
from typing import NamedTuple

import orjson

from tests.market import read

RIDERFLOW = [sys.executable, "-m", "riderflow"]
REPS = 20


def reads(count, end="2010-06-14", whole=False):
    """Residential, so eight riders each. Premises come in no order. Unless `whole`, hardly two have the same kWh."""
    dice, usual = random.Random(end), read(end=end)
    for n in range(count):
        own = {"id": f"{end}-{n}", "premise": f"1044372{n * 2654435761 % 10**10:010}", "rep": f"REP-{n % REPS}"}
        kwh = f"{dice.randrange(200, 3000)}.{dice.randrange(1000):03}"
        yield {**usual, **own, "kwh": kwh[:-4] if whole else kwh}


def written(path, events):
    with path.open("wb") as file:
        file.writelines(orjson.dumps(event) + b"\n" for event in events)
    return path


class Timed(NamedTuple):
    seconds: float
    peak_mb: int


def timed(*args):
    """One riderflow command, start-up included."""
    os.sync()
    began = time.perf_counter()
    process = subprocess.Popen([*RIDERFLOW, *map(str, args)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"riderflow {args} failed")
    return Timed(time.perf_counter() - began, used.ru_maxrss // 1024)
