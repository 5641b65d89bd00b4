"""The demo market through a real Kafka and PostgreSQL, at a pace that can be watched: `make stream`."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from datetime import date
from pathlib import Path
from typing import Any

import orjson

from riderflow import demo_market as demo
from riderflow.deciding.arrivals import decoded
from riderflow.engine.core import Engine
from riderflow.events.codec import Message
from riderflow.files.books import load_books
from riderflow.kafka.publishing import send
from riderflow.kafka.settings import Settings
from riderflow.store.database import Database
from riderflow.web import tokens
from tests import services

ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
READS_AT_ONCE = 30


def say(text: str) -> None:
    print(text, flush=True)


class Stream:
    """Everything that it starts, `stack` stops."""

    def __init__(self, stack: ExitStack, pace: float) -> None:
        self.stack, self.pace, self.running = stack, pace, dict[str, subprocess.Popen[bytes]]()
        self.log = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="riderflow-stream-")), "log")
        say("Starting Kafka and PostgreSQL. The first time, Kafka is fetched.")
        stack.callback((broker := services.kafka()).stop)
        stack.callback((server := services.postgres()).stop)
        self.settings, location = Settings(broker.address), services.new_database(server)
        self.own = {"RIDERFLOW_BROKER": broker.address, "RIDERFLOW_DB": location}
        self.engine = Engine(Database(location), load_books())
        stack.callback(self.engine.store.close)

    def start(self, command: str, *options: str, shown: bool = False) -> None:
        """In a session of its own, so that Ctrl-C comes here alone and things stop in order."""
        environment = {name: value for name, value in os.environ.items() if not name.startswith("RIDERFLOW_")}
        log = self.stack.enter_context(self.log.open("a"))
        process = self.running[command] = subprocess.Popen(
            [sys.executable, "-m", "riderflow", command, *options],
            env=environment | self.own,
            stdout=None if shown else log,
            stderr=log,
            start_new_session=True,
        )
        self.stack.callback(_stop, process)

    def check(self) -> None:
        for command, process in self.running.items():
            if process.poll() is not None:
                raise services.Unavailable(f"riderflow {command} has ended:\n{self.log.read_text()[-1000:]}")

    def publish(self, events: list[dict[str, Any]]) -> None:
        messages = (Message(orjson.dumps(event), "demo, event", number) for number, event in enumerate(events, 1))
        send(map(decoded, messages), self.settings, say)

    def is_closed(self, day: date) -> bool:
        self.check()
        with self.engine.reading() as db:
            closed = [utility.first_open_day > day for utility in self.engine.tariffs.recorded(db).values()]
        return closed == [True] * len(demo.PREMISES)

    def play(self) -> None:
        for day, events in demo.days(self.engine):
            reads = [event for event in events if event["type"] == "meter_read"]
            payments = sum(event["type"] == "payment" for event in events)
            what = [f"{count} {name}" for name, count in (("reads", len(reads)), ("paid", payments)) if count]
            if demo.CORRECTION in events:
                what.append("a correction: a made-up order lowers Oncor's residential TCRF from October 4")
            say(f"\n== {day}" + "".join(f", {words}" for words in what))
            for at in range(0, len(reads), READS_AT_ONCE):
                self.publish(reads[at : at + READS_AT_ONCE])
                time.sleep(self.pace / 4)
            self.publish([event for event in events if event["type"] != "meter_read"])
            services.wait_for(lambda day=day: self.is_closed(day), what=self.log.read_text)
            time.sleep(self.pace)


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(30)
    process.kill()
    process.wait()


def _interrupt(*_: object) -> None:
    for number in ENDINGS:
        signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must not cut the tidying short
    raise KeyboardInterrupt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rep", default="DEMO-D", choices=demo.STORIES, help="whose feed to show")
    parser.add_argument("--pace", type=float, default=2, help="seconds between days")
    parser.add_argument("--port", type=int, default=8000, help="the console's")
    options = parser.parse_args()
    for number in ENDINGS:
        signal.signal(number, _interrupt)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        stream = Stream(stack, options.pace)
        stream.start("worker", "--no-clock")
        stream.start("monitor", "--metrics-port", str(monitor_port := services.free_port()))
        stream.start("serve", "--port", str(options.port))
        stream.start("tail", "--rep", options.rep, "--from-start", shown=True)
        token = tokens.create(stream.engine.store, None, "demo")
        ways_in = f"The console is at http://127.0.0.1:{options.port}/. Sign in with {token}\n"
        ways_in += f"The monitor's table is at http://127.0.0.1:{monitor_port}/accounts\nFor your own commands: "
        ways_in += "export " + " ".join(f"{name}={value}" for name, value in stream.own.items())
        say(f"{ways_in}\nThe market is made up. This is the feed of {options.rep}, who {demo.STORIES[options.rep]}.")
        stream.play()
        say(f"\nThat is all of it. {ways_in}\nCtrl-C stops everything.")
        while True:
            stream.check()
            time.sleep(1)
    say("Stopped. Nothing is left running.")


if __name__ == "__main__":
    try:
        main()
    except services.Unavailable as why:
        sys.exit(f"error: {why}")
