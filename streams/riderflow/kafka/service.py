"""What the worker's services share: the engine, and a loop that outlives outages."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import faust

from riderflow.engine.core import Engine
from riderflow.errors import Refused
from riderflow.kafka import topics
from riderflow.kafka.metrics import Metrics
from riderflow.kafka.settings import Settings
from riderflow.store.outbox import Outgoing

T = TypeVar("T")
LONGEST_PAUSE_SECONDS = 5
GRACE_SECONDS = 25
BACKLOG_EVENTS = 2000  # after a batch this large, more is likely to be waiting

log = logging.getLogger("riderflow.worker")


@dataclass
class WorkerState:
    engine: Engine
    settings: Settings
    metrics: Metrics
    leading: bool = False  # this worker has the rate-changes partition, and with it the relay and the clock
    joined: bool = False
    failing: set[str] = field(default_factory=set)
    fatal: Refused | None = None
    just_committed: deque[Outgoing] = field(default_factory=deque)  # for the relay, which alone takes from it
    has_committed: asyncio.Event = field(default_factory=asyncio.Event)
    ending: asyncio.Event = field(default_factory=asyncio.Event)
    _reported: set[str] = field(default_factory=set)
    _writer: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "engine"))

    async def write(self, work: Callable[..., T], *args: Any) -> T:
        """On one thread, first come first served: batches and replay steps alternate, and heartbeats go on."""
        result = await asyncio.get_running_loop().run_in_executor(self._writer, work, *args)
        self.has_committed.set()
        return result

    def report_topic(self, name: str, topic: topics.Topic) -> None:
        found = topics.problems(self.settings, name, topic)
        self.metrics.topic_problems.labels(name).set(len(found))
        for problem in found:
            if problem not in self._reported:
                self._reported.add(problem)
                log.warning(problem)

    async def read(self, query: Callable[..., T], *args: Any) -> T:
        """`query` is given a reading transaction, off the event loop."""

        def ask() -> T:
            with self.engine.reading() as db:
                return query(db, *args)

        return await asyncio.to_thread(ask)


class Service(faust.Service):
    """Calls `run` until the worker ends. A run starts from what is durable, so a failed one just starts again."""

    abstract = True

    def __init__(self, worker: WorkerState) -> None:
        super().__init__()
        self.worker, self.engine, self.settings = worker, worker.engine, worker.settings
        self.name = type(self).__name__.lower()
        self.ending = False

    async def run(self) -> None:
        raise NotImplementedError

    def working(self) -> None:
        self.worker.failing.discard(self.name)

    async def on_start(self) -> None:
        self._runs = asyncio.create_task(self._work())

    async def on_stop(self) -> None:
        self.ending = True
        with suppress(TimeoutError):
            await asyncio.wait_for(self._runs, GRACE_SECONDS)

    async def _work(self) -> None:
        pause = 0.25
        while not self.ending:
            try:
                await self.run()
            except Refused as why:
                self.worker.fatal = why
                self.worker.ending.set()
                return
            except Exception as error:
                pause = min(pause * 2, LONGEST_PAUSE_SECONDS) if self.name in self.worker.failing else 0.25
                self.worker.failing.add(self.name)
                self.worker.metrics.failures.labels(self.name).inc()
                log.warning("failed, and will try again", extra={"duty": self.name, "error": repr(error)[:500]})
                await asyncio.sleep(pause)
