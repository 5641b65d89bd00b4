"""The worker's Prometheus metrics. Counters are this worker's; gauges of the store are the same on every worker."""

from collections import Counter as Tally
from collections.abc import Iterator

import sqlalchemy as sa
from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from riderflow.engine import accounts, feeds, rejections, replay
from riderflow.engine.batch import Pending
from riderflow.engine.core import Engine
from riderflow.engine.impact import Totals
from riderflow.engine.intake import Outcome
from riderflow.store import tables as t

RELAY_CURSOR = "relay"


class Metrics:
    def __init__(self, engine: Engine) -> None:
        self.registry = registry = CollectorRegistry()
        self.events = Counter("riderflow_events", "Events consumed.", ["outcome"], registry=registry)
        self.charges = Counter("riderflow_charges", "Charges made.", registry=registry)
        self.unpriced = Counter("riderflow_unpriced", "Riders left unpriced on a charge.", ["rider"], registry=registry)
        self.published = Counter("riderflow_published", "Outbox events published.", registry=registry)
        self.failures = Counter("riderflow_failures", "Failures that were retried.", ["duty"], registry=registry)
        self.lag = Gauge("riderflow_lag", "Offsets not yet consumed.", ["topic", "partition"], registry=registry)
        self.count(Outcome())
        ProcessCollector(registry=registry)
        registry.register(_StoreGauges(engine))

    def count(self, outcome: Outcome) -> None:
        self.events.labels("accepted").inc(outcome.accepted.total())
        self.events.labels("duplicate").inc(outcome.duplicates)
        self.events.labels("rejected").inc(outcome.rejected)

    def count_told(self, written: Pending) -> None:
        totals = Totals()
        totals.add(written)
        self.charges.inc(totals.told["charge"])
        for (rider, _), count in totals.unpriced_riders().items():
            self.unpriced.labels(rider).inc(count)


class _StoreGauges(Collector):
    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def collect(self) -> Iterator[GaugeMetricFamily]:
        try:
            with self.engine.reading() as db:
                gauges = list(self._gauges(db))
        except sa.exc.DBAPIError:
            gauges = []
        yield GaugeMetricFamily("riderflow_store_up", "Whether the store answers.", value=bool(gauges))
        yield from gauges

    def _gauges(self, db: sa.Connection) -> Iterator[GaugeMetricFamily]:
        relayed = db.scalar(sa.select(t.cursors.c.pos).where(t.cursors.c.name == RELAY_CURSOR)) or 0
        to_replay = sum(max(each.total - each.scanned, 0) for each in replay.unfinished(db))
        yield GaugeMetricFamily(
            "riderflow_outbox_depth", "Events not yet published.", feeds.last_position(db) - relayed
        )
        yield GaugeMetricFamily("riderflow_rejected_open", "Rejections not yet worked.", rejections.open_count(db))
        yield GaugeMetricFamily("riderflow_replay_remaining", "Reads that await a replay.", to_replay)
        reps = GaugeMetricFamily("riderflow_reps", "REPs by status.", labels=["utility", "status"])
        stale = GaugeMetricFamily(
            "riderflow_days_until_stale", "Days a factor stays known.", labels=["utility", "rider"]
        )
        behind = GaugeMetricFamily("riderflow_days_since_close", "1 once yesterday is closed.", labels=["utility"])
        for name, utility in self.engine.shelf.recorded(db).items():
            today, refs = self.engine.today(utility.book.zone), accounts.refs(db, utility=name)
            statuses = Tally(accounts.snapshot_before(db, ref, utility.first_open_day).status for ref in refs)
            for status in ("current", "late", "default"):
                reps.add_metric([name, status], statuses[status])
            for rider in utility.book.riders.values():
                if through := utility.schedule.known_through(rider):
                    stale.add_metric([name, rider.name], (through - today).days)
            if utility.closed_through:
                behind.add_metric([name], (today - utility.closed_through).days)
        yield from (reps, stale, behind)
