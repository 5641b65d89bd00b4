"""worker and publish. Kafka's libraries are imported only when one of them runs."""

import os
from typing import Annotated

from typer import Exit, Option

from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.cli.billing import Files, messages_of
from riderflow.files.books import load_books
from riderflow.files.sources import check_readable

DEFAULT_BROKER = "localhost:9092"


def worker(
    broker: o.Broker = DEFAULT_BROKER,
    db: o.Db = o.DEFAULT_DB,
    no_clock: Annotated[bool, Option("--no-clock", help="Close no days; leave that to day_closed events.")] = False,
    carry_forward: o.CarryForward = False,
    rates: o.Rates = None,
    metrics_port: Annotated[
        int | None,
        Option(envvar="RIDERFLOW_METRICS_PORT", min=1, max=65535, help="Serve /metrics, /healthz and /readyz."),
    ] = None,
    metrics_host: Annotated[str, Option(envvar="RIDERFLOW_METRICS_HOST", help="Where to serve them.")] = "127.0.0.1",
) -> None:
    """Bill from Kafka, and publish each REP's feed."""
    from riderflow.kafka.settings import Settings
    from riderflow.kafka.worker import work

    settings = Settings.of(broker, os.environ)
    engine = o.billing(db, rates, carry_forward, drift=False)
    engine.store.claim_for_worker()
    work(engine, settings, not no_clock, metrics_host, metrics_port)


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
        sent = send(
            messages_of(files, load_books(rates), o.habits(encoding, dates, decimal), show), settings, output.note
        )
    if json:
        output.as_json({"published": sent.topics.total(), "topics": sent.topics, "invalid": sent.invalid})
    else:
        rows = [{"topic": topic, "events": count} for topic, count in sent.topics.items()]
        output.table(rows, ["topic", "events"], empty="Nothing was published.")
    raise Exit(1 if sent.invalid else 0)
