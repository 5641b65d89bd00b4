"""Made-up reads, and timing a command."""

import os
import random
import subprocess
import sys
import uuid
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


class Shape(NamedTuple):
    whole: bool = False  # otherwise hardly two reads have the same kWh
    uuids: bool = False  # otherwise the ids count up

    def __str__(self):
        return f"{'whole' if self.whole else 'fractional'} kWh, {'UUIDs' if self.uuids else 'counting ids'}"


SHAPES = [Shape(whole, uuids) for whole in (False, True) for uuids in (False, True)]


def reads(count, end="2010-06-14", shape=SHAPES[0]):
    """Residential, so eight riders each, as the baseline has. Premises come in no order."""
    dice, usual = random.Random(end), read(end=end)
    for n in range(count):
        name = str(uuid.UUID(int=dice.getrandbits(128), version=4)) if shape.uuids else f"{end}-{n}"
        own = {"id": name, "premise": f"1044372{n * 2654435761 % 10**10:010}", "rep": f"REP-{n % REPS}"}
        kwh = f"{dice.randrange(200, 3000)}.{dice.randrange(1000):03}"
        yield {**usual, **own, "kwh": kwh[:-4] if shape.whole else kwh}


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
