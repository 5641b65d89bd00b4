"""The worker's Faust app: its services and its health pages."""

import asyncio
from tempfile import TemporaryDirectory
from typing import Any

import faust
from faust.app import BootStrategy as FaustBoot
from prometheus_client import generate_latest

from riderflow.engine.core import Engine, collect_seldom
from riderflow.engine.writer import Written
from riderflow.kafka import apps, cursor, starting
from riderflow.kafka.clock import Clock, Replays
from riderflow.kafka.consuming import Intake
from riderflow.kafka.metrics import Metrics
from riderflow.kafka.relay import Relay
from riderflow.kafka.service import WorkerState, log
from riderflow.kafka.settings import Settings
from riderflow.kafka.starting import Job
from riderflow.store import checks as store_checks
from riderflow.store.transaction import Transaction

JUST_COMMITTED = 50_000  # events kept at hand for the relay; it reads any more from the store


class _App(apps.App):
    """Faust runs the services and the pages. It has no consumer or tables of its own: see `consuming`."""

    class BootStrategy(FaustBoot):
        enable_kafka = False

    async def _wait_for_table_recovery_completed(self) -> bool:
        return False


def _add_pages(app: faust.App, worker: WorkerState) -> None:
    @app.page("/metrics")
    async def metrics(view: Any, request: Any) -> Any:
        return view.text((await asyncio.to_thread(generate_latest, worker.metrics.registry)).decode())

    @app.page("/healthz")
    async def healthz(view: Any, request: Any) -> Any:
        return view.json({"status": "ok"})

    @app.page("/readyz")
    async def readyz(view: Any, request: Any) -> Any:
        ready = worker.joined and not worker.failing and not worker.ending.is_set()
        said = {"ready": ready, "leading": worker.leading, "failing": sorted(worker.failing)}
        return view.json(said, status=200 if ready else 503)


def work(engine: Engine, settings: Settings, job: Job) -> None:
    apps.log_as_json(log)
    for check in store_checks.of_server(engine.store) if engine.store.postgres else ():
        if not check.ok:
            log.warning(check.said, extra={"check": check.name})
    with engine.reading() as db:
        for note in engine.tariffs.drift(db):
            log.warning(note)
    collect_seldom(200_000)  # asyncio does make cycles, and a long collection would hold charges up
    with TemporaryDirectory(prefix="riderflow-worker-") as folder:
        asyncio.run(_work(engine, settings, job, folder))


async def _work(engine: Engine, settings: Settings, job: Job, folder: str) -> None:
    def published(db: Transaction) -> tuple[int, dict[str, int]]:
        noted = cursor.noted(db, settings.prefix)
        return noted.pos, noted.behind

    def on_written(written: Written) -> None:
        worker.metrics.count_written(written)
        if worker.leading and len(worker.just_committed) < JUST_COMMITTED:
            worker.just_committed.extend(written.outbox)

    worker = WorkerState(engine, settings, Metrics(engine, published))
    engine.on_written = on_written
    engine.on_replay = lambda r: log.info("replaying", extra={"cause": r.cause, "scanned": r.scanned, "total": r.total})
    apps.set_on_signal(worker.ending)
    afresh = await starting.prepare(worker, job) or job.republish

    app = _App(settings.prefix, folder, job.host, job.port)
    _add_pages(app, worker)
    # Faust stops services in reverse, so the batch in hand is billed first and published last.
    relay, intake = Relay(worker, afresh), Intake(worker, restored=afresh)
    for service in (relay, Replays(worker), Clock(worker, job.closes_days), intake):
        app.service(service)  # type: ignore[arg-type]
    try:
        await app.start()
        log.info("started", extra={"broker": settings.broker, "store": engine.store.name, "prefix": settings.prefix})
        await worker.ending.wait()
    finally:
        await app.stop()
    if worker.fatal:
        raise worker.fatal
    log.info("stopped")
