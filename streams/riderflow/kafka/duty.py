"""What the worker's services share: the engine, and a loop that outlives outages."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import faust

from riderflow.engine.core import Engine
from riderflow.errors import Refused
from riderflow.kafka.metrics import Metrics
from riderflow.kafka.settings import Settings

T = TypeVar("T")
LONGEST_PAUSE_SECONDS = 5
GRACE_SECONDS = 25

log = logging.getLogger("riderflow.worker")


@dataclass
class Shared:
    engine: Engine
    settings: Settings
    metrics: Metrics
    leading: bool = False  # this worker has the rate-changes partition, and with it the relay and the clock
    joined: bool = False
    failing: set[str] = field(default_factory=set)
    fatal: Refused | None = None
    told: asyncio.Event = field(default_factory=asyncio.Event)
    ending: asyncio.Event = field(default_factory=asyncio.Event)
    _writer: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "engine"))

    async def write(self, work: Callable[..., T], *args: Any) -> T:
        """On one thread, first come first served: batches and replay steps alternate, and heartbeats go on."""
        result = await asyncio.get_running_loop().run_in_executor(self._writer, work, *args)
        self.told.set()
        return result


class Duty(faust.Service):
    """Runs `shift` until the worker ends. A shift starts from what is durable, so a failed one just starts again."""

    abstract = True

    def __init__(self, shared: Shared) -> None:
        super().__init__()
        self.shared, self.engine, self.settings = shared, shared.engine, shared.settings
        self.name = type(self).__name__.lower()
        self.ending = False

    async def shift(self) -> None:
        raise NotImplementedError

    def working(self) -> None:
        self.shared.failing.discard(self.name)

    async def on_start(self) -> None:
        self._shifts = asyncio.create_task(self._work())

    async def on_stop(self) -> None:
        self.ending = True
        with suppress(TimeoutError):
            await asyncio.wait_for(self._shifts, GRACE_SECONDS)

    async def _work(self) -> None:
        pause = 0.25
        while not self.ending:
            try:
                await self.shift()
            except Refused as why:
                self.shared.fatal = why
                self.shared.ending.set()
                return
            except Exception as error:
                pause = min(pause * 2, LONGEST_PAUSE_SECONDS) if self.name in self.shared.failing else 0.25
                self.shared.failing.add(self.name)
                self.shared.metrics.failures.labels(self.name).inc()
                log.warning("failed, and will try again", extra={"duty": self.name, "error": repr(error)[:500]})
                await asyncio.sleep(pause)
