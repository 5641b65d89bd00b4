"""worker, monitor, publish and tail. Kafka's libraries are imported only when one of them runs."""

import os
import signal
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any

from typer import Exit, Option

from riderflow.amounts import dollars
from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.cli.billing import Files, messages_of
from riderflow.deciding.arrivals import KAFKA, Item, decoded
from riderflow.errors import Refused
from riderflow.events.reads import MeterRead
from riderflow.files.books import load_books
from riderflow.files.sources import check_readable
from riderflow.rating.rater import check_declared
from riderflow.rating.selection import Options
from riderflow.tariff.book import Book
from riderflow.web.tokens import check_rep

DEFAULT_BROKER = "localhost:9092"
MetricsPort = Annotated[
    int | None, Option(envvar="RIDERFLOW_METRICS_PORT", min=1, max=65535, help="Serve /metrics, /healthz and /readyz.")
]
MetricsHost = Annotated[str, Option(envvar="RIDERFLOW_METRICS_HOST", help="Where to serve them.")]


def worker(
    broker: o.Broker = DEFAULT_BROKER,
    db: o.Db = o.DEFAULT_DB,
    no_clock: Annotated[bool, Option("--no-clock", help="Close no days; leave that to day_closed events.")] = False,
    republish: Annotated[
        bool, Option("--republish", help="If the topics were made again, send every feed from seq 1.")
    ] = False,
    move_to_cluster: Annotated[
        str | None, Option(metavar="ID", help="Move the store to the Kafka cluster with this id, on purpose.")
    ] = None,
    clear_stopped: Annotated[
        bool, Option("--clear-stopped", help="Publish again after a stop, if the store has all that was published.")
    ] = False,
    with_base: o.WithBase = False,
    carry_forward: o.CarryForward = None,
    hold_suspect: o.HoldSuspect = False,
    rates: o.Rates = None,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
) -> None:
    """Bill from Kafka, and publish each REP's feed."""
    from riderflow.kafka.settings import Settings
    from riderflow.kafka.starting import Job
    from riderflow.kafka.worker import work

    settings = Settings.of(broker, os.environ)
    engine = o.billing(db, rates, Options.chosen(carry_forward, with_base, hold_suspect), drift=False, writer=True)
    engine.by = KAFKA
    engine.start_serving()
    engine.store.claim_for_worker()
    work(engine, settings, Job(not no_clock, republish, metrics_host, metrics_port, move_to_cluster, clear_stopped))


def monitor(
    broker: o.Broker = DEFAULT_BROKER,
    due_days: Annotated[int, Option(min=0, max=60, help="Alert when a sum is unpaid and due within so many days.")] = 5,
    quiet_days: Annotated[
        int, Option(min=1, help="Alert when no close has moved an account at a utility for over so many days.")
    ] = 4,
    rates: o.Rates = None,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
) -> None:
    """Watch every account from Kafka alone, and write alerts. With --metrics-port, /accounts has its table."""
    from riderflow.kafka.monitor import Job, watch
    from riderflow.kafka.settings import Settings

    books = load_books(rates, o.read_options())
    watch(Settings.of(broker, os.environ), Job(metrics_host, metrics_port, due_days, quiet_days, books))


def publish(
    files: Files,
    broker: o.Broker = DEFAULT_BROKER,
    rates: o.Rates = None,
    encoding: o.Encoding = None,
    dates: o.Dates = None,
    decimal: o.Mark = None,
    json: o.Json = False,
) -> None:
    """Send the events in the files to the input topics."""
    from riderflow.kafka.publishing import send
    from riderflow.kafka.settings import Settings

    for path in files:
        check_readable(path)
    settings = Settings.of(broker, os.environ)
    with output.progress() as show:
        books = load_books(rates)
        messages = messages_of(files, books, o.read_options(encoding, dates, decimal), show)
        sent = send((_checked(decoded(message), books) for message in messages), settings, output.note)
    if json:
        output.as_json({"published": sent.topics.total(), "topics": sent.topics, "invalid": sent.invalid})
    else:
        rows = [{"topic": topic, "events": count} for topic, count in sent.topics.items()]
        output.table(rows, ["topic", "events"], empty="Nothing was published.")
    raise Exit(1 if sent.invalid else 0)


def _checked(item: Item, books: Mapping[str, Book]) -> Item:
    """Only a book can tell a misspelled field from one of its own."""
    if type(read := item.event) is MeterRead and read.declared and read.utility in books:
        try:
            check_declared(read, books[read.utility])
        except Refused as why:
            return Item(item.message, str(why))
    return item


def tail(
    rep: Annotated[str, Option(help="Whose feed.")],
    from_start: Annotated[bool, Option("--from-start", help="Begin with the oldest event that Kafka keeps.")] = False,
    to_end: Annotated[bool, Option("--to-end", help="Stop at the last event there now, instead of following.")] = False,
    broker: o.Broker = DEFAULT_BROKER,
    json: Annotated[bool, Option("--json", help="Print the events as JSON Lines.")] = False,
) -> None:
    """Follow a REP's feed from Kafka, and report any gap in seq. Ctrl-C stops it."""
    from riderflow.kafka.settings import Settings
    from riderflow.kafka.tailing import Tail

    def show(event: dict[str, Any], raw: bytes) -> None:
        if json:
            output.write(raw + b"\n")
        else:
            output.say(f" {in_a_line(event)}")
        sys.stdout.flush()

    check_rep(rep)
    follower = Tail(show, output.warn)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        follower.follow(Settings.of(broker, os.environ), rep, from_start, to_end)
    raise Exit(1 if follower.faults else 0)


def in_a_line(event: Mapping[str, Any]) -> str:
    amount = event.get("total") or event.get("amount") or event.get("balance")
    about = next((event[name] for name in ("premise", "status", "invoice", "reason", "rider") if event.get(name)), "")
    day, what = event.get("billed_on") or event.get("date"), event.get("kind") or event.get("type")
    return f"{event['utility']:<12}{event['seq']:>6}  {day}  {what:<17}{dollars(amount) if amount else '':>12}  {about}"
