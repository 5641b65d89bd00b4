"""The monitor: a Faust app that watches `account-status`, with no database.

Faust delivers at least once, and also delivers what a relay aborted. Both are only repeats, which the fold drops.
An event's alerts are written before its change to the table, so a kill can repeat an alert but never lose one.

In a rebalance Faust can skip records, and commit an offset beyond them. So the table, which has the offset of each
account's last event, says where to go on: see `Resumption`.
"""

import asyncio
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import faust
import msgspec
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from faust.auth import OAuthCredentials, SASLCredentials, SSLCredentials
from faust.exceptions import ProducerSendError
from faust.types import TP
from prometheus_client import generate_latest

from riderflow.errors import Refused
from riderflow.events.alerts import Alert
from riderflow.following import findings, watching
from riderflow.following.events import parse_event
from riderflow.following.folding import Account
from riderflow.following.watching import Watched
from riderflow.kafka import apps, topics
from riderflow.kafka.clients import bounds, first_record, reader
from riderflow.kafka.monitor_metrics import MonitorMetrics
from riderflow.kafka.settings import ALERTS, MONITOR_ACCOUNTS, MONITOR_ALERTED, STATUS, Settings
from riderflow.tariff.book import Book

TICK_SECONDS, QUIET_TICKS = 1, 3
STOP_SECONDS = 20
IDS_KEPT = 100  # for each account and kind of alert

log = logging.getLogger("riderflow.monitor")


class Job(NamedTuple):
    host: str  # of its pages
    port: int | None
    due_days: int
    quiet_days: int
    books: Mapping[str, Book]  # for their time zones


def _credentials(security: Mapping[str, Any]) -> Any:
    context = security.get("ssl_context")
    if provider := security.get("sasl_oauth_token_provider"):
        return OAuthCredentials(oauth_cb=provider, ssl_context=context)
    if mechanism := security.get("sasl_mechanism"):
        name, password = security["sasl_plain_username"], security["sasl_plain_password"]
        return SASLCredentials(username=name, password=password, ssl_context=context, mechanism=mechanism)
    return SSLCredentials(context) if context else None


def _app(settings: Settings, job: Job, folder: str) -> apps.App:
    return apps.App(
        settings.topic("monitor"),
        folder,
        job.host,
        job.port,
        broker=[f"kafka://{address}" for address in settings.broker.split(",")],
        broker_credentials=_credentials(settings.security),
        broker_session_timeout=settings.session_ms / 1000,
        broker_heartbeat_interval=settings.session_ms / 4000,
        key_serializer="raw",
        value_serializer="raw",
        topic_partitions=1,
        topic_allow_declare=False,
        topic_disable_leader=True,
        table_standby_replicas=0,  # Faust 0.15 drops a standby's keys from memory, and does not read them again
        stream_wait_empty=False,  # with it, Faust 0.15 commits twice as it stops, fails, and hangs
    )


class Resumption:
    """After each rebalance: going back to the last record that the table has, and taking nothing until it has come."""

    def __init__(self) -> None:
        self.sought: int | None = None
        self.is_done = False

    def admits(self, offset: int) -> bool:
        self.is_done = self.is_done or (self.sought is not None and offset <= self.sought)
        return self.is_done


class Monitor:
    def __init__(self, app: faust.App, settings: Settings, job: Job, has_whole_feed: bool) -> None:
        self.app, self.settings, self.job, self.has_whole_feed = app, settings, job, has_whole_feed
        self.status, self.alerts = (app.topic(settings.topic(name), allow_empty=True) for name in (STATUS, ALERTS))
        self.accounts = self._table("accounts", settings.topic(MONITOR_ACCOUNTS))
        self.alerted = self._table("alerted", settings.topic(MONITOR_ALERTED))  # the latest alerts' ids
        self.metrics = MonitorMetrics(self.watched, self.today)
        self._on_their_way: set[str] = set()  # alerts that are written, and have not come back to `alerted` yet
        self._quiet_ticks, self._has_joined = 0, False
        self._resumption = Resumption()
        app.on_partitions_revoked.connect(self._lose_place)
        app.on_partitions_assigned.connect(self._lose_place)
        app.on_rebalance_complete.connect(self._note_joined)
        app.agent(self.status, name="keep_accounts")(self.keep_accounts)
        app.agent(self.alerts, name="note_alerts")(self.note_alerts)
        app.timer(TICK_SECONDS)(self.tick)

    def _table(self, name: str, topic: str) -> Any:
        changelog = self.app.topic(topic, key_serializer="json", value_serializer="json", acks=False, allow_empty=True)
        return self.app.Table(name, partitions=1, changelog_topic=changelog)

    async def _lose_place(self, *_: Any, **__: Any) -> None:
        self._resumption = Resumption()

    async def _note_joined(self, *_: Any, **__: Any) -> None:
        self._has_joined = True

    @property
    def is_active(self) -> bool:
        """Whether it has the topic's partition and the whole table. Another monitor stands by."""
        has_topic = any(each.topic in self.status.topics for each in self.app.assignor.assigned_actives())
        return has_topic and self.is_settled

    @property
    def is_settled(self) -> bool:
        return self._has_joined and not (self.app.rebalancing or self.app.in_recovery)

    def watched(self) -> list[Watched] | None:
        """None while it stands by, since its table may then be behind."""
        if not self.is_active:
            return None
        return [msgspec.convert(self.accounts[key], Watched) for key in sorted(self.accounts)]

    def today(self, utility: str) -> date:
        return datetime.now(ZoneInfo(self.job.books[utility].zone) if utility in self.job.books else UTC).date()

    async def keep_accounts(self, records: faust.StreamT[bytes | None]) -> None:
        await self._lose_place()  # Faust starts an agent again after it has raised, and acknowledges its last record
        async for record in records.events():
            self._quiet_ticks = 0
            if self._resumption.admits(record.message.offset):
                await self._fold(record.message.value or b"", record.message.offset)

    async def _fold(self, raw: bytes, offset: int) -> None:
        try:
            if (event := parse_event(raw)).fault:
                raise Refused(f"{event.id} cannot be read: {event.fault}")
        except Refused as why:
            log.error("a record is passed over", extra={"offset": offset, "error": str(why)})
            self.metrics.events.labels("unreadable").inc()
            return
        key, before = f"{event.utility}:{event.rep}", Watched(event.utility, event.rep, Account())
        if key in self.accounts:
            before = msgspec.convert(self.accounts[key], Watched)
        after, alerts = watching.watch(before, event, self.has_whole_feed)
        self.metrics.events.labels("repeat" if after is before else "folded").inc()
        if after is before:
            return
        if event.type == "balance_stated" and event.date:
            alerts += watching.due_soon(after, event.date, self.job.due_days)
        resumption = self._resumption
        await self._raise(alerts)
        if resumption is self._resumption:  # or else the table may be another monitor's by now
            self.accounts[key] = msgspec.to_builtins(after) | {"offset": offset}

    async def _go_back(self) -> None:
        """It is tried until that record comes, as Faust may drop it if others were on their way."""
        resumption, partition = self._resumption, TopicPartition(self.settings.topic(STATUS), 0)
        last = max((row["offset"] for row in self.accounts.values()), default=0)
        async with reader(self.settings, committed=False) as probe:
            first, end = (await bounds(probe, [partition]))[partition]
            record = await first_record(probe, partition, last if first <= last < end else first, end)
        if record and resumption is self._resumption and not resumption.is_done:
            resumption.sought = record.offset
            await self.app.consumer.seek(TP(*partition), record.offset)
        elif record is None:
            self._quiet_ticks += 1  # the topic is empty, so the table cannot be behind it

    async def note_alerts(self, records: faust.StreamT[bytes | None]) -> None:
        """So that the next monitor, too, knows what has been raised."""
        async for raw in records:
            try:
                alert = Alert.model_validate_json(raw or b"")
            except ValueError:
                continue  # somebody else's
            if alert.id not in (ids := self.alerted.get(_subject(alert), [])):
                self.alerted[_subject(alert)] = [*ids, alert.id][-IDS_KEPT:]
            self._on_their_way.discard(alert.id)

    async def _raise(self, alerts: Iterable[Alert]) -> None:
        for alert in alerts:
            if alert.id not in self._on_their_way and alert.id not in self.alerted.get(_subject(alert), []):
                self._on_their_way.add(alert.id)
                await self._write(alert)
                self.metrics.alerts.labels(alert.kind).inc()
                log.info(alert.message, extra={"alert": alert.id})

    async def _write(self, alert: Alert) -> None:
        """Until it is written: Faust acknowledges an event even if its agent raises."""
        key, value = (alert.rep or alert.utility).encode(), alert.model_dump_json(exclude_none=True).encode()
        while True:
            try:
                await (await self.alerts.send(key=key, value=value))
                return
            except (KafkaError, ProducerSendError) as error:
                log.warning("an alert cannot be written, and will be tried again", extra={"error": repr(error)[:500]})
                await asyncio.sleep(TICK_SECONDS)

    async def tick(self) -> None:
        """Raises what time alone brings, but not while events still come: the table may then be behind."""
        if not self.is_active:
            self._quiet_ticks = 0
        elif self._resumption.is_done:
            self._quiet_ticks += 1
        else:
            with suppress(KafkaError, TimeoutError):  # the next tick tries again
                await self._go_back()
        if self._quiet_ticks > QUIET_TICKS:
            await self._raise(list(self._of_time(self.watched() or [])))

    def _of_time(self, accounts: list[Watched]) -> Iterator[Alert]:
        for utility, last_close in watching.last_closes(accounts).items():
            yield from watching.not_closing(utility, last_close, today := self.today(utility), self.job.quiet_days)
            for each in (each for each in accounts if each.utility == utility):
                for day in (last_close, today):
                    yield from watching.due_soon(each, day, self.job.due_days)


def _subject(alert: Alert) -> str:
    return f"{alert.kind}:{alert.utility}:{alert.rep or ''}"


def _add_pages(app: faust.App, monitor: Monitor) -> None:
    @app.page("/accounts")
    async def accounts(view: Any, request: Any) -> Any:
        if (watched := monitor.watched()) is None:
            return view.json({"detail": "this monitor stands by, or is reading its table. Ask another"}, status=503)
        rows = [{"utility": each.utility, "rep": each.rep, **findings.figures(each.account)} for each in watched]
        return view.bytes(msgspec.json.encode(rows), content_type="application/json")

    @app.page("/metrics")
    async def metrics(view: Any, request: Any) -> Any:
        return view.text(generate_latest(monitor.metrics.registry).decode())

    @app.page("/healthz")
    async def healthz(view: Any, request: Any) -> Any:
        return view.json({"status": "ok"})

    @app.page("/readyz")
    async def readyz(view: Any, request: Any) -> Any:
        ready = monitor.is_settled
        return view.json({"ready": ready, "active": monitor.is_active}, status=200 if ready else 503)


async def _prepare(settings: Settings) -> bool:
    """Makes the topics. Returns whether `account-status` still has its first record."""
    names = (STATUS, ALERTS, MONITOR_ACCOUNTS, MONITOR_ALERTED)
    await topics.prepare(settings, names)
    while len(found := await topics.describe(settings, list(map(settings.topic, names)), configs=False)) < len(names):
        await asyncio.sleep(0.2)
    for name, topic in found.items():
        if topic.partitions > 1:
            raise Refused(f"{name} has {topic.partitions} partitions, and the monitor's tables need it to have 1")
    async with reader(settings) as probe:
        ((first, _),) = (await bounds(probe, [TopicPartition(settings.topic(STATUS), 0)])).values()
    return first == 0


async def _watch(settings: Settings, job: Job, folder: str) -> None:
    try:
        has_whole_feed = await asyncio.wait_for(_prepare(settings), 60)
    except (KafkaError, TimeoutError) as error:
        raise Refused(f"the monitor's topics at {settings.broker} cannot be used: {error!r}") from None
    apps.set_on_signal(ending := asyncio.Event())
    app = _app(settings, job, folder)
    _add_pages(app, Monitor(app, settings, job, has_whole_feed))

    async def run() -> None:
        await app.start()
        log.info("started", extra={"broker": settings.broker, "prefix": settings.prefix})
        await app.wait_until_stopped()

    running, told_to_end = asyncio.create_task(run()), asyncio.create_task(ending.wait())
    await asyncio.wait([running, told_to_end], return_when=asyncio.FIRST_COMPLETED)
    await asyncio.wait([asyncio.create_task(app.stop())], timeout=STOP_SECONDS)
    if not ending.is_set():
        raise Refused(
            f"the monitor has failed, and should be started again: {app.crash_reason or running.exception()!r}"
        )
    log.info("stopped")


def watch(settings: Settings, job: Job) -> None:
    apps.log_as_json(log)
    logging.getLogger("faust.transport.producer").setLevel(logging.ERROR)  # it warns of every backlog
    with TemporaryDirectory(prefix="riderflow-monitor-") as folder:
        asyncio.run(_watch(settings, job, folder))
