"""The worker's Prometheus metrics. Counters are this worker's; gauges of the store are the same on every worker."""

from collections import Counter as Tally
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from riderflow.accounting import accounts
from riderflow.deciding.arrivals import FAULT
from riderflow.deciding.outcome import Outcome
from riderflow.engine.core import Engine
from riderflow.engine.rejections import LOST
from riderflow.engine.writer import Written
from riderflow.reconciliation import findings, reviews
from riderflow.reports import holds, provisional
from riderflow.store import accounts as stored
from riderflow.store import outbox, rejected, replays
from riderflow.store.database import StoreError
from riderflow.store.transaction import Transaction

Published = Callable[[Transaction], tuple[int, dict[str, int]]]  # the relay's position, and the topics that are behind


class Metrics:
    def __init__(self, engine: Engine, published: Published) -> None:
        self.registry = registry = CollectorRegistry()
        self.events = Counter("riderflow_events", "Events consumed.", ["outcome"], registry=registry)
        self.tombstones = Counter("riderflow_tombstones", "Records with no value, skipped.", registry=registry)
        self.charges = Counter("riderflow_charges", "Charges made.", registry=registry)
        self.unpriced = Counter("riderflow_unpriced", "Riders left unpriced on a charge.", ["rider"], registry=registry)
        self.published = Counter(
            "riderflow_published", "Events committed to the feeds and to rejected.", registry=registry
        )
        self.failures = Counter("riderflow_failures", "Failures that were retried.", ["duty"], registry=registry)
        self.batch_seconds = Counter(
            "riderflow_batch_seconds", "Time spent billing and committing batches.", registry=registry
        )
        self.lag = Gauge("riderflow_lag", "Offsets not yet consumed.", ["topic", "partition"], registry=registry)
        self.topic_problems = Gauge("riderflow_topic_problems", "Settings to change.", ["topic"], registry=registry)
        self.count(Outcome())
        ProcessCollector(registry=registry)
        registry.register(_StoreGauges(engine, published))

    def count(self, outcome: Outcome) -> None:
        self.events.labels("accepted").inc(outcome.accepted.total())
        self.events.labels("duplicate").inc(outcome.duplicates)
        self.events.labels("rejected").inc(outcome.rejected)

    def count_written(self, written: Written) -> None:
        for subtotal in written.subtotals:
            self.charges.inc(len(subtotal.numbers))
            for rider, _ in subtotal.plan.unpriced:
                self.unpriced.labels(rider).inc(len(subtotal.numbers))


class _StoreGauges(Collector):
    def __init__(self, engine: Engine, published: Published) -> None:
        self.engine, self.published = engine, published

    def collect(self) -> Iterator[Metric]:
        try:
            with self.engine.reading() as db:
                gauges = [*self._of_work(db), *self._of_utilities(db)]
        except StoreError:
            gauges = []
        yield GaugeMetricFamily("riderflow_store_up", "Whether the store answers.", value=bool(gauges))
        yield CounterMetricFamily(
            "riderflow_lock_seconds", "Time with the writers' lock.", self.engine.store.turn_seconds
        )
        yield from gauges

    def _of_work(self, db: Transaction) -> Iterator[GaugeMetricFamily]:
        cash = reviews.current(db, self.engine.tariffs)
        (relayed, behind), counts = self.published(db), findings.work_counts(db, cash)
        to_replay = replays.reads_left(db).total()
        for name, about, value in (
            (
                "outbox_depth",
                "Events after the last that every topic has.",
                outbox.last_position(db) - min([relayed, *behind.values()]),
            ),
            ("rejected_open", "Rejections not yet worked.", counts["rejected"]),
            ("losses_open", "Stretches lost from an input topic, not yet dismissed.", rejected.open_count(db, LOST)),
            ("faults_open", "Rejections that are riderflow's own fault.", rejected.open_count(db, reason_start=FAULT)),
            ("waiting", "Events that wait for another.", counts["waiting"]),
            ("suspect_open", "Suspect reads that were billed, and not yet looked at.", counts["suspect"]),
            ("repeats_open", "Payments that look like repeats, not yet voided or accepted.", counts["repeats"]),
            ("unclaimed_credits", "Credits at the bank that no payment claims.", len(findings.unclaimed(cash))),
            ("held", "Suspect reads that are held.", counts["held"]),
            ("replay_remaining", "Reads that await a replay.", to_replay),
        ):
            yield GaugeMetricFamily(f"riderflow_{name}", about, value)
        stalled = GaugeMetricFamily(
            "riderflow_topic_behind", "1 for a topic that the relay has had to leave.", labels=["topic"]
        )
        for topic in behind:
            stalled.add_metric([topic], 1)
        yield stalled
        held, reasons = (
            GaugeMetricFamily("riderflow_close_held", "1 for what holds a day close.", labels=["reason"]),
            holds.now(db),
        )
        for reason in holds.REASONS:
            held.add_metric([reason], reason in reasons)
        yield held

    def _of_utilities(self, db: Transaction) -> Iterator[GaugeMetricFamily]:
        reps = GaugeMetricFamily("riderflow_reps", "REPs by status.", labels=["utility", "status"])
        defaults = GaugeMetricFamily("riderflow_rep_in_default", "1 for a REP in default.", labels=["utility", "rep"])
        stale = GaugeMetricFamily(
            "riderflow_days_until_stale", "Days a factor stays known.", labels=["utility", "rider"]
        )
        behind = GaugeMetricFamily("riderflow_days_since_close", "1 once yesterday is closed.", labels=["utility"])
        of_line = ["utility", "rider", "state"]
        unsettled = GaugeMetricFamily(
            "riderflow_unsettled_reads", "Reads with a provisional or unpriced rider.", labels=of_line
        )
        to_raise = GaugeMetricFamily(
            "riderflow_days_to_raise", "Days in which the oldest of them can be raised.", labels=of_line
        )
        for name, utility in self.engine.tariffs.recorded(db).items():
            today, closed, tally = self.engine.today(utility.book.zone), utility.closed_through, Tally[str]()
            for ref in stored.refs(db, utility=name):
                status = accounts.account_on(db, ref, utility.book, closed).status if closed else "current"
                tally[status] += 1
                defaults.add_metric([name, ref.rep], status == "default")
            for status in ("current", "late", "default"):
                reps.add_metric([name, status], tally[status])
            for rider, through in provisional.known_through(db, utility).items():
                stale.add_metric([name, rider], (through - today).days)
            for row in provisional.report(db, utility, today):
                unsettled.add_metric([name, row["rider"], row["state"]], row["reads"])
                if row["next_last_day"]:
                    to_raise.add_metric([name, row["rider"], row["state"]], (row["next_last_day"] - today).days)
            if closed:
                behind.add_metric([name], (today - closed).days)
        yield from (reps, defaults, stale, behind, unsettled, to_raise)
