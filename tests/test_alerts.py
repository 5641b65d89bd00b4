"""docs/alerts.yml, run by Prometheus's own promtool on made-up series of a sample a minute."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml
from prometheus_client import generate_latest

from riderflow.kafka.metrics import Metrics
from riderflow.kafka.monitor_metrics import MonitorMetrics
from tests.conftest import program
from tests.market import Market

pytestmark = pytest.mark.server

RULES = Path(__file__).parents[1] / "docs/alerts.yml"
SUMMARIES = {
    rule["alert"]: rule["annotations"]["summary"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]
}
TCRF, FEED = {"utility": "oncor", "rider": "TCRF"}, {"topic": "riderflow.feed.A"}
ONCOR = {"utility": "oncor"}
A, B = ({"utility": "oncor", "rep": rep} for rep in "AB")
# For each alert: its series, as name, labels and values; then, at some minutes, the labels with which it fires.
CASES = {
    "NoWorker": ([("store_up", {}, "1x10 0x10")], {9: [], 15: [{}]}),
    "EventsLost": ([("losses_open", {}, "0x4 1x4 0x4")], {3: [], 6: [{}], 12: []}),
    "Fault": ([("faults_open", {}, "0x4 1x4 0x4")], {3: [], 6: [{}], 12: []}),
    "Lagging": ([("lag", {}, "0x4 60000x20")], {10: [], 20: [{}]}),
    "OutboxStuck": ([("outbox_depth", {}, "5x30"), ("published_total", {}, "0+10x10 100x20")], {9: [], 25: [{}]}),
    "FeedStalled": ([("topic_behind", FEED, "_x3 1x5 stale")], {4: [], 7: [FEED], 12: []}),
    "TopicMisconfigured": ([("topic_problems", FEED, "0x2 1x2")], {1: [], 4: [FEED]}),
    "DayNotClosed": ([("days_since_close", {"utility": "oncor"}, "1x9 2x80")], {60: [], 80: [{"utility": "oncor"}]}),
    "Rejections": ([("rejected_open", {}, "0x4 1x40")], {20: [], 40: [{}]}),
    "Unpriced": ([("unpriced_total", {"rider": "MG"}, "_x5 3x90")], {3: [], 10: [{"rider": "MG"}], 90: []}),
    "FactorGoingStale": (
        [("days_until_stale", TCRF, "40-1x60")],
        {9: [], 10: [TCRF], 50: [TCRF]},
    ),  # and once it is stale
    "TimeToRaiseRunningOut": ([("days_to_raise", TCRF, "40-1x30")], {9: [], 10: [TCRF]}),
    "CloseHeld": ([("close_held", {"reason": "lag"}, "1x3 0x3 1x30")], {15: [], 25: [{"reason": "lag"}]}),
    "CashUnclaimed": ([("unclaimed_credits", {}, "0x4 1x80")], {50: [], 70: [{}]}),
    "NoMonitor": ([("monitor_active", {}, "1x10 0x10")], {12: [], 18: [{}]}),
    "BalanceDiffers": ([("monitor_alerts_total", {"kind": "balance_differs"}, "0x9 1x90")], {5: [], 15: [{}], 90: []}),
    "ClosesStopped": ([("monitor_days_since_close", ONCOR, "4x9 5x9")], {5: [], 15: [ONCOR]}),
    "RepLate": ([("monitor_status", A | {"status": "late"}, "_x5 1x5 stale")], {3: [], 8: [A], 15: []}),
    # B defaults in the minute that A is cured.
    "RepDefaulted": (
        [("rep_in_default", A, "1x9 0x9"), ("monitor_status", B | {"status": "default"}, "_x10 1x9")],
        {5: [A], 15: [B]},
    ),
}


@pytest.mark.parametrize("alert", SUMMARIES)
def test_an_alert_fires_when_it_should(alert, tmp_path):
    def fired(labels):
        summary = SUMMARIES[alert]
        for name, value in labels.items():
            summary = summary.replace(f"{{{{ $labels.{name} }}}}", value)
        return {"exp_labels": dict(labels), "exp_annotations": {"summary": summary}}

    def selector(name, labels):
        return f"riderflow_{name}{{{','.join(f'{label}={value!r}' for label, value in labels.items())}}}"

    series, expected = CASES[alert.removeprefix("Riderflow")]
    test = {
        "interval": "1m",
        "input_series": [{"series": selector(name, labels), "values": values} for name, labels, values in series],
        "alert_rule_test": [
            {"eval_time": f"{minute}m", "alertname": alert, "exp_alerts": list(map(fired, firing))}
            for minute, firing in expected.items()
        ],
    }
    (file := tmp_path / "test.yml").write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": [test]}))
    ran = subprocess.run([program("promtool"), "test", "rules", file], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr


def test_each_query_of_the_dashboard_and_the_alerts_is_valid_and_names_our_metrics(tmp_path):
    panels = json.loads(RULES.with_name("dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    queries += [rule["expr"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]]
    rules = [{"record": f"query{number}", "expr": query} for number, query in enumerate(queries)]
    (file := tmp_path / "queries.yml").write_text(yaml.safe_dump({"groups": [{"name": "all", "rules": rules}]}))
    ran = subprocess.run([program("promtool"), "check", "rules", file], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    page = generate_latest(Metrics(Market().engine, lambda db: (0, {})).registry).decode()
    page += generate_latest(MonitorMetrics(list, lambda utility: None).registry).decode()
    for query in queries:
        assert set() < set(re.findall(r"riderflow_\w+", query)) <= set(re.findall(r"# TYPE (\w+)", page)), query
