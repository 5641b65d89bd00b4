"""The monitor's metrics. Those of accounts are read from its table at each scrape."""

from collections.abc import Callable, Iterator
from datetime import date
from typing import get_args

from prometheus_client import CollectorRegistry, Counter
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from riderflow.events.alerts import Kind
from riderflow.following.watching import Watched, last_closes


class MonitorMetrics(Collector):
    """`watched` gives None while the monitor stands by. Prometheus takes only floats, so its dollars are to look at."""

    def __init__(self, watched: Callable[[], list[Watched] | None], today: Callable[[str], date]) -> None:
        self.registry, self.watched, self.today = CollectorRegistry(), watched, today
        self.events = Counter("riderflow_monitor_events", "Records read", ["outcome"], registry=self.registry)
        self.alerts = Counter("riderflow_monitor_alerts", "Alerts written", ["kind"], registry=self.registry)
        for kind in get_args(Kind):
            self.alerts.labels(kind)  # from 0, so that its first counts as an increase
        self.registry.register(self)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        def gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"riderflow_monitor_{name}", meaning, labels=labels)

        accounts = self.watched()
        active = gauge("active", "1 if it has the table, and 0 if it stands by")
        balance = gauge("balance_dollars", "The balance of the closed days", "utility", "rep")
        overdue = gauge("overdue_dollars", "What is overdue", "utility", "rep")
        status = gauge("status", "1 for the account's status", "utility", "rep", "status")
        quiet = gauge("days_since_close", "Since the last close that moved an account", "utility")
        active.add_metric([], accounts is not None)
        for each in accounts or ():
            balance.add_metric([each.utility, each.rep], float(each.account.balance))
            overdue.add_metric([each.utility, each.rep], float(each.account.overdue or 0))
            status.add_metric([each.utility, each.rep, each.account.status], 1)
        for utility, day in last_closes(accounts or ()).items():
            quiet.add_metric([utility], (self.today(utility) - day).days)
        yield from (active, balance, overdue, status, quiet)
