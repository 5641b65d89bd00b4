"""Writing events to a file, and timing a command."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import NamedTuple

import orjson
import psutil

RIDERFLOW = [sys.executable, "-m", "riderflow"]
SAMPLE_SECONDS = 0.2


def written(path, events):
    with path.open("wb") as file:
        file.writelines(orjson.dumps(event) + b"\n" for event in events)
    return path


class Timed(NamedTuple):
    seconds: float
    peak_mb: int


def timed(*args):
    """One riderflow command, start-up included. Its memory is that of all its processes together."""
    os.sync()
    began, peak, quiet = time.perf_counter(), 0, {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*RIDERFLOW, *map(str, args)], **quiet) as command, ThreadPoolExecutor(1) as pool:
        first = psutil.Process(command.pid)
        ended = pool.submit(lambda: (command.wait(), time.perf_counter()))
        while wait([ended], SAMPLE_SECONDS).not_done:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(each.memory_info().rss for each in (first, *first.children())))
    code, ended_at = ended.result()
    if code:
        raise subprocess.CalledProcessError(code, command.args)
    return Timed(ended_at - began, peak // 2**20)
