"""Billing long files on two cores.

This process and a second one take the stream's parts in turn. Each decides its part while the other commits the part
before, and commits only after that. They are two ordinary writers, so a part that depends on the one before it is
decided again, and the store ends as one process would have left it.
"""

import multiprocessing
import os
import signal
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from decimal import setcontext
from itertools import chain, islice, zip_longest
from multiprocessing.connection import Connection

from riderflow.amounts import EXACT
from riderflow.deciding.arrivals import decoded
from riderflow.deciding.outcome import Outcome
from riderflow.engine.core import ANY_LENGTH, Engine, collect_seldom
from riderflow.engine.parts import in_parts
from riderflow.engine.totals import Totals
from riderflow.errors import Refused
from riderflow.events.codec import Message
from riderflow.rating.selection import Options
from riderflow.store.database import MEMORY, Database, StoreError
from riderflow.store.replays import Replay

Part = list[Message]
LEAST_PARTS = 3  # of a stream for which a second process is worth starting
# One part in so many is billed alone. SQLite can empty its log only at a moment when nobody else is reading.
PARTS_PER_ROUND = 31


def run(engine: Engine, messages: Iterable[Message], totals: Totals) -> Outcome:
    """As `engine.run`. What the second process writes is added to `totals`."""
    if _cores() < 2 or engine.store.location == MEMORY:
        return engine.run(messages)
    with in_parts(messages) as parts:
        if len(first := list(islice(parts, LEAST_PARTS))) < LEAST_PARTS:
            return engine.run(chain.from_iterable(first))
        with closing(_Pair(engine, totals)) as pair:
            for alone in (parts := chain(first, parts)):
                pair.outcome.add(engine.process(alone, replays_up_to=ANY_LENGTH))
                pair.share(islice(parts, PARTS_PER_ROUND - 1))
        engine.finish_replays()
        return pair.outcome


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _safe_import_path() -> Iterator[None]:
    """multiprocessing starts its processes with `python -c`, which would import from the working folder first."""
    was, os.environ["PYTHONSAFEPATH"] = os.environ.get("PYTHONSAFEPATH"), "1"
    try:
        yield
    finally:
        if was is None:
            del os.environ["PYTHONSAFEPATH"]
        else:
            os.environ["PYTHONSAFEPATH"] = was


class _Pair:
    """Sending the second process a part also tells it to write the one that it holds. An empty part says only that."""

    def __init__(self, engine: Engine, totals: Totals) -> None:
        self.engine, self.totals, self.outcome = engine, totals, Outcome()
        self._has_books = self._holds_a_part = self._is_writing = False
        context = multiprocessing.get_context("spawn")  # a fork would share the store's connections
        self._pipe, theirs = context.Pipe()
        settings = theirs, engine.store.location, engine.options, engine.by
        self._second = context.Process(target=_second_process, args=settings, daemon=True)
        with _safe_import_path():
            self._second.start()
        theirs.close()

    def share(self, parts: Iterator[Part]) -> None:
        if not self._has_books:  # too large to go with its start, which would then have to be waited for
            self._has_books = True
            with suppress(ConnectionError):
                self._pipe.send(self.engine.tariffs.books)
        for ours, theirs in zip_longest(parts, parts, fillvalue=Part()):
            self._send(theirs)
            prepared = self.engine.prepare(list(map(decoded, ours)))
            self._wait()
            self.outcome.add(self.engine.take(prepared, replays_up_to=ANY_LENGTH))
        self._send([])
        self._wait()

    def _send(self, part: Part) -> None:
        with suppress(ConnectionError):  # the next wait says why
            self._pipe.send(part)
        self._is_writing, self._holds_a_part = self._holds_a_part, bool(part)

    def _wait(self) -> None:
        while self._is_writing:
            try:
                answer = self._pipe.recv()
            except (EOFError, ConnectionError):
                answer = "it ended without a word"
            if isinstance(answer, str):
                raise ChildProcessError(
                    f"the second billing process stopped: {answer}. Run the same files again: nothing is billed twice"
                )
            if isinstance(answer, Replay):
                self.engine.on_replay(answer)
            else:
                self.outcome.add(answer[0])
                self.totals.merge(answer[1])
                self._is_writing = False

    def close(self) -> None:
        """Whatever the second process has not committed is as if never begun."""
        self._second.kill()
        self._second.join()
        self._pipe.close()


def _second_process(pipe: Connection, location: str, options: Options, by: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process ends this one
    setcontext(EXACT.copy())
    collect_seldom()
    with suppress(EOFError, ConnectionError):  # the first process has gone
        try:
            store = Database(location, in_bulk=True, writer=True)
            _take_parts(pipe, Engine(store, pipe.recv(), options, by=by))
        except (Refused, StoreError) as error:
            pipe.send(str(getattr(error, "orig", error)).strip().splitlines()[0])


def _take_parts(pipe: Connection, engine: Engine) -> None:
    engine.on_replay, part = pipe.send, Part()
    while True:
        prepared, next_part = engine.prepare(list(map(decoded, part))), pipe.recv()
        if part:
            engine.on_written = (totals := Totals()).add
            pipe.send((engine.take(prepared, replays_up_to=ANY_LENGTH), totals))
        part = next_part
