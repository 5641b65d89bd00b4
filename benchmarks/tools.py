"""Writing events to a file, and timing a command."""

import os
import subprocess
import sys
from typing import NamedTuple

import orjson

RIDERFLOW = [sys.executable, "-m", "riderflow"]
# A process of its own, because a child's peak memory starts at its parent's.
STOPWATCH = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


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
