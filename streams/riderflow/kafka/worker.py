"""The Faust app: its services, its health pages and its logs."""

import asyncio
import gc
import logging
import signal
import sys
from datetime import UTC, datetime
from tempfile import TemporaryDirectory
from typing import Any

import faust
import orjson
from faust.app import BootStrategy as FaustBoot
from prometheus_client import generate_latest

from riderflow.engine.core import Engine
from riderflow.kafka.clients import prepare
from riderflow.kafka.clock import Clock, Replays
from riderflow.kafka.consuming import Intake
from riderflow.kafka.duty import Shared, log
from riderflow.kafka.metrics import Metrics
from riderflow.kafka.relay import Relay
from riderflow.kafka.settings import INPUTS, REJECTED, RELAY, STATUS, Settings

_STANDARD = {*vars(logging.makeLogRecord({})), "message"}


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD},
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return orjson.dumps(line, default=str).decode()


class _App(faust.App):
    """Faust runs the services and the pages. It has no consumer or tables of its own: see `consuming`."""

    class BootStrategy(FaustBoot):
        enable_kafka = False

    async def _wait_for_table_recovery_completed(self) -> bool:
        return False


def _add_pages(app: faust.App, shared: Shared) -> None:
    @app.page("/metrics")
    async def metrics(view: Any, request: Any) -> Any:
        return view.text((await asyncio.to_thread(generate_latest, shared.metrics.registry)).decode())

    @app.page("/healthz")
    async def healthz(view: Any, request: Any) -> Any:
        return view.json({"status": "ok"})

    @app.page("/readyz")
    async def readyz(view: Any, request: Any) -> Any:
        ready = shared.joined and not shared.failing and not shared.ending.is_set()
        said = {"ready": ready, "leading": shared.leading, "failing": sorted(shared.failing)}
        return view.json(said, status=200 if ready else 503)


def work(engine: Engine, settings: Settings, closes_days: bool, host: str, port: int | None) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(logging.INFO)
    logging.getLogger("aiokafka").setLevel(logging.ERROR)
    with engine.reading() as db:
        for note in engine.shelf.drift(db):
            log.warning(note)
    gc.freeze()
    gc.set_threshold(200_000)
    with TemporaryDirectory(prefix="riderflow-worker-") as folder:
        asyncio.run(_work(engine, settings, closes_days, host, port, folder))


async def _work(
    engine: Engine, settings: Settings, closes_days: bool, host: str, port: int | None, folder: str
) -> None:
    shared = Shared(engine, settings, Metrics(engine))
    engine.on_told = shared.metrics.count_told
    engine.on_replay = lambda r: log.info("replaying", extra={"cause": r.cause, "scanned": r.scanned, "total": r.total})
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, shared.ending.set)
    await prepare(settings, (*INPUTS, STATUS, REJECTED, RELAY))
    app = _App(settings.prefix, datadir=folder, web_enabled=port is not None, web_bind=host, web_port=port or 6066)
    _add_pages(app, shared)
    # Faust stops services in reverse, so the batch in hand is billed first and published last.
    for service in (Relay(shared), Replays(shared), Clock(shared, closes_days), Intake(shared)):
        app.service(service)  # type: ignore[arg-type]
    try:
        await app.start()
        log.info("started", extra={"broker": settings.broker, "store": engine.store.name, "prefix": settings.prefix})
        await shared.ending.wait()
    finally:
        await app.stop()
    if shared.fatal:
        raise shared.fatal
    log.info("stopped")
