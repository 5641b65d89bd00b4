"""Long files and long replays, on two cores.

This process and a second one take the jobs in turn. Each decides its job while the other commits the job before, and
commits only after that. They are two ordinary writers, so a job that depends on the one before it is decided again,
and the store ends as one process would have left it.
"""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from decimal import setcontext
from itertools import chain, islice, zip_longest
from multiprocessing.connection import Connection

from riderflow.amounts import EXACT
from riderflow.deciding.arrivals import decoded
from riderflow.deciding.outcome import Outcome
from riderflow.engine import replaying
from riderflow.engine.core import ANY_LENGTH, Engine, collect_seldom
from riderflow.engine.parts import in_parts
from riderflow.engine.totals import Totals
from riderflow.errors import Refused
from riderflow.events.codec import Message
from riderflow.rating.selection import Options
from riderflow.store.database import MEMORY, Database, StoreError
from riderflow.store.replays import Replay

Job = list[Message] | Replay  # a part of a stream, or the step of a replay that begins where this one stands
LEAST_JOBS = 3  # for which a second process is worth starting
# One job in so many is done alone. SQLite can empty its log only at a moment when nobody else is reading.
JOBS_PER_ROUND = 31


def run(engine: Engine, messages: Iterable[Message], totals: Totals) -> Outcome:
    """As `engine.run`. What the second process writes is added to `totals`."""
    with in_parts(messages) as parts:
        outcome = _do(engine, parts, totals)
        finish_replays(engine, totals)
    return outcome


def finish_replays(engine: Engine, totals: Totals, utility: str | None = None) -> None:
    """As `engine.finish_replays`."""
    _do(engine, replaying.long_steps(engine.reading, utility), totals)
    engine.finish_replays(utility)  # whatever other writers have added or moved meanwhile


def _decided(engine: Engine, job: Job) -> Callable[[], Outcome]:
    """Decides it, and returns what commits it."""
    if isinstance(job, Replay):
        step = engine.prepare_step(replaying.READS_PER_LONG_STEP, job.utility, job)
        return lambda: engine.take_step(step)
    prepared = engine.prepare(list(map(decoded, job)))
    return lambda: engine.take(prepared, replays_up_to=ANY_LENGTH)


def _do(engine: Engine, jobs: Iterator[Job], totals: Totals) -> Outcome:
    first, outcome = list(islice(jobs, LEAST_JOBS)), Outcome()
    is_shared = len(first) == LEAST_JOBS and _cores() > 1 and engine.store.location != MEMORY
    with closing(_Pair(engine, totals, outcome)) if is_shared else nullcontext() as pair:
        for job in (jobs := chain(first, jobs)):
            outcome.add(_decided(engine, job)())
            if pair:
                pair.share(islice(jobs, JOBS_PER_ROUND - 1))
    return outcome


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
    """Sending the second process a job also tells it to commit the one that it holds. None says only that."""

    def __init__(self, engine: Engine, totals: Totals, outcome: Outcome) -> None:
        self.engine, self.totals, self.outcome = engine, totals, outcome
        self._has_books = self._holds_a_job = self._is_writing = False
        context = multiprocessing.get_context("spawn")  # a fork would share the store's connections
        self._pipe, theirs = context.Pipe()
        settings = theirs, engine.store.location, engine.options, engine.by
        self._second = context.Process(target=_second_process, args=settings, daemon=True)
        with _safe_import_path():
            self._second.start()
        theirs.close()

    def share(self, jobs: Iterator[Job]) -> None:
        if not self._has_books:  # too large to go with its start, which would then have to be waited for
            self._has_books = True
            with suppress(ConnectionError):
                self._pipe.send(self.engine.tariffs.books)
        for ours, theirs in zip_longest(jobs, jobs):
            self._send(theirs)
            commit = _decided(self.engine, ours)
            self._wait()
            self.outcome.add(commit())
            del commit  # or two batches would be in memory while the next is decided
        self._send(None)
        self._wait()

    def _send(self, job: Job | None) -> None:
        with suppress(ConnectionError):  # the next wait says why
            self._pipe.send(job)
        self._is_writing, self._holds_a_job = self._holds_a_job, job is not None

    def _wait(self) -> None:
        while self._is_writing:
            try:
                answer = self._pipe.recv()
            except (EOFError, ConnectionError):
                answer = "it ended without a word"
            if isinstance(answer, str):
                raise ChildProcessError(
                    f"the second billing process stopped: {answer}. Repeat the command: nothing is billed twice"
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
            _take_jobs(pipe, Engine(store, pipe.recv(), options, by=by))
        except (Refused, StoreError) as error:
            pipe.send(str(getattr(error, "orig", error)).strip().splitlines()[0])


def _take_jobs(pipe: Connection, engine: Engine) -> None:
    engine.on_replay, job = pipe.send, pipe.recv()
    while True:
        commit, job = job and _decided(engine, job), pipe.recv()
        if commit:
            engine.on_written = (totals := Totals()).add
            pipe.send((commit(), totals))
        del commit
