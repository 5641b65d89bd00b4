"""How quickly `follow` takes in and proves a REP's feed from a local `serve`."""

import os
import subprocess
import time
from contextlib import ExitStack, suppress
from itertools import chain

import httpx

from benchmarks import market
from benchmarks.tools import RIDERFLOW, timed, written
from tests.services import free_port, wait_for

PREMISES, REP = 100_000, "REP-0"


def _bill(folder, store, month):
    """All of the market is one REP's."""
    reads = (read | {"rep": REP} for read in market.reads(PREMISES, month))
    *_, close = market.payments_and_close(0, month)
    timed("run", written(folder / "month.jsonl", chain(reads, [close])), "--with-base", "--db", store)


def _served_alone(url, token):
    """Seconds for a client that only asks for each page's cursor."""
    began, cursor = time.perf_counter(), ""
    with httpx.Client(headers={"Authorization": f"Bearer {token}"}, timeout=60) as client:
        while True:
            page = client.get(f"{url}/v1/reps/{REP}/events", params={"limit": 1000, "cursor": cursor}).content
            if page.startswith(b'{"events":[]'):
                return time.perf_counter() - began
            cursor = page.rpartition(b'"cursor":"')[2][:-2].decode()


def follow(folder):
    store, port, billed = folder / "store.db", free_port(), 0
    url = f"http://127.0.0.1:{port}"
    token = subprocess.check_output([*RIDERFLOW, "token", "create", "--rep", REP, "--db", store], text=True).strip()
    os.environ["RIDERFLOW_TOKEN"] = token

    def answers():
        with suppress(httpx.TransportError):
            return httpx.get(f"{url}/healthz")

    for months in (2, 6):
        for month in range(billed + 1, months + 1):
            _bill(folder, store, month)
        billed, charges, copy = months, months * PREMISES, folder / f"copy-{months}.db"
        with ExitStack() as stack:
            command = [*RIDERFLOW, "serve", "--db", store, "--port", str(port)]
            stack.callback(stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)).terminate)
            wait_for(answers)
            whole = timed("follow", url, "--rep", REP, "--into", copy, "--once")
            again = timed("follow", url, "--rep", REP, "--into", copy, "--once")
            alone = _served_alone(url, token)
        print(f"{charges:,} charges: follow {charges / whole.seconds:,.0f} a second, in {whole.peak_mb} MB")
        print(f"  serve alone {charges / alone:,.0f} a second; {copy.stat().st_size // charges:,} bytes a charge")
        print(f"  with nothing new {again.seconds:.1f} s", flush=True)
