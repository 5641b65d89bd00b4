"""What a worker makes sure of before it consumes anything: that the cluster and its topics are this store's."""

import asyncio
from typing import NamedTuple

from riderflow.errors import Refused
from riderflow.kafka import checks, cursor, feeds, topics
from riderflow.kafka.service import WorkerState, log
from riderflow.kafka.settings import INPUTS, READS, REJECTED, RELAY, STATUS
from riderflow.store import notes, progress


class Job(NamedTuple):
    closes_days: bool
    republish: bool
    host: str  # of the metrics and health pages
    port: int | None
    move_to_cluster: str | None = None
    clear_stopped: bool = False


async def check_cluster(worker: WorkerState) -> None:
    """Also whenever a service starts again, since the broker's name may have come to lead elsewhere."""
    try:
        found = await checks.cluster_id(worker.settings)
    except Refused as why:
        raise ConnectionError(str(why)) from None  # an outage, which is waited out
    if not (check := checks.of_cluster(found, await worker.read(notes.get, notes.CLUSTER))).ok:
        raise Refused(check.said)


async def prepare(worker: WorkerState, job: Job) -> bool:
    """Returns whether the store has moved to this cluster."""
    settings, found = worker.settings, await checks.cluster_id(worker.settings)
    known = await worker.read(notes.get, notes.CLUSTER)
    if job.move_to_cluster not in (None, found):
        raise Refused(f"--broker leads to the Kafka cluster {found}, and not to {job.move_to_cluster}")
    moves = job.move_to_cluster == found != known
    if not (moves or (check := checks.of_cluster(found, known)).ok):
        raise Refused(check.said)
    await topics.prepare(settings, (*INPUTS, RELAY))
    outputs = [settings.topic(STATUS), settings.topic(REJECTED)]
    await topics.make_topics(settings, outputs)  # the relay reports one that cannot be made, and goes on without it
    for name, topic in (await topics.describe(settings, [*map(settings.topic, (*INPUTS, RELAY)), *outputs])).items():
        worker.report_topic(name, topic)
    if await worker.read(cursor.is_stopped, settings.prefix) and (
        job.clear_stopped or await feeds.are_the_stores(worker)
    ):
        await asyncio.to_thread(cursor.note_stopped, worker, False)
        log.info("publishing is no longer stopped", extra={"by_hand": job.clear_stopped})
    if known != found:
        # A store of an earlier release has no cluster id. Only what it published can show that this is its cluster.
        await cursor.resume(worker, job.republish or moves)
        await worker.write(_adopt, worker, found, moves)
    elif not any(topic == settings.topic(READS) for topic, _ in await worker.read(progress.offsets)):
        # It has never billed from these topics, and must not begin if they are another store's.
        await worker.read(cursor.check, worker, await cursor.recorded(settings) or cursor.Cursor())
    return moves


def _adopt(worker: WorkerState, cluster: str, moves: bool) -> None:
    with worker.engine.store.writing() as db:
        if moves:  # another cluster's offsets mean nothing here
            progress.forget_partitions(db, lambda topic, partition: False)
        elif not (check := checks.of_cluster(cluster, notes.get(db, notes.CLUSTER))).ok:
            raise Refused(check.said)
        notes.put(db, notes.CLUSTER, cluster)
