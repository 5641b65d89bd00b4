"""Made-up reads, and timing a command."""

import os
import random
import subprocess
import sys
from typing import NamedTuple

import orjson

from tests.market import read

RIDERFLOW = [sys.executable, "-m", "riderflow"]
REPS = 20
# A process of its own, because a child's peak memory starts at its parent's.
STOPWATCH = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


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
    seconds, peak_kb = subprocess.check_output([sys.executable, "-c", STOPWATCH, *RIDERFLOW, *map(str, args)]).split()
    return Timed(float(seconds), int(peak_kb) // 1024)
