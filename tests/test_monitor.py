"""The monitor: its alerts, and its table through a kill and a rebalance."""

from datetime import date

import orjson

from riderflow import api
from riderflow.following import watching
from riderflow.following.watching import Watched
from tests.market import Market, close, on, pay, read
from tests.services import wait_for

INVOICE = "oncor:REP-A:2010-06-14"


def account_events(market):
    return [event for event in map(api.parse_event, market.published()) if event.type != "charge"]


def watch(events, watched=None, **options):
    watched, alerts = watched or Watched("oncor", "REP-A", api.Account()), []
    for event in events:
        watched, new = watching.watch(watched, event, **options)
        alerts += new
    return watched, [(alert.kind, str(alert.date)) for alert in alerts]


def test_each_turn_of_status_is_one_alert_however_often_it_comes():
    events = account_events(Market().send(read(), pay(50, "6.82"), close(50)))
    watched, alerts = watch(events[:3] + events + events)
    assert (alerts, watched.account.balance) == ([("late", on(36)), ("default", on(46)), ("cured", on(50))], 0)


def test_a_late_fact_is_an_alert_only_if_it_changes_the_status_now():
    market = Market().send(read(), read("r2", on(5), premise="P2"), close(60))
    _, before = watch(account_events(market))
    assert watch(account_events(market.send(pay(38, "6.82"))))[1] == before  # current for days, then in default again
    assert watch(account_events(market.send(pay(39, "6.49"))))[1] == [*before, ("cured", on(60))]


def test_a_missed_event_is_one_alert_and_then_the_stated_balance_holds():
    _, *events = account_events(Market().send(read(), close(0), pay(1, "1.00"), close(1)))
    watched, alerts = watch(events)
    assert (alerts, str(watched.account.balance)) == ([("balance_differs", on(0))], "5.49")
    assert watch(events, has_whole_feed=False) == (watched, [])


def test_a_restored_feed_is_not_taken_for_repeats_once_it_closes_a_later_day():
    watched, _ = watch(account_events(Market().send(read(), close(0), pay(1, "1.00"), close(1))))
    watched, alerts = watch(account_events(Market().send(read(), close(2))), watched)
    assert (alerts, str(watched.account.balance), watched.account.seq) == ([("balance_differs", on(2))], "6.49", 3)


def test_the_alerts_that_time_brings():
    watched, _ = watch(account_events(Market().send(read(), pay(1, "1.00"), close(1))))
    soon = {
        day: [each.amount for each in watching.due_soon(watched, date(2010, 7, day), 5)] for day in (13, 14, 19, 20)
    }
    assert soon == {13: [], 14: ["5.49"], 19: ["5.49"], 20: []}
    (last,) = watching.last_closes([watched]).values()
    assert [len(list(watching.not_closing("oncor", last, date(2010, 6, day), 4))) for day in (19, 20)] == [0, 1]


def test_the_table_ends_as_status_after_a_rebalance_and_a_kill(embedded_store):
    cluster, market, reps = embedded_store, embedded_store.market, [f"REP-{letter}" for letter in "ABCDEF"]

    def bill(days):
        for day in days:
            reads = [read(f"{rep}-{day}", on(day), premise=f"{rep}-{day}", rep=rep) for rep in reps]
            market.send(*reads, *(pay(day, "6.49", rep=rep) for rep in reps[1:] if day > 20), close(day))

    def table_is_status(monitor):
        def figures(rows):
            return [[row[name] for name in ("rep", "balance", "overdue", "status", "next_due_on")] for row in rows]

        accounts = market.accounts()
        for account in accounts:
            days = [each["last_day"] for each in account["deadlines"] if each["kind"] == "penalty"]
            account["next_due_on"] = min(days, default=None)
        wait_for(
            lambda: (got := monitor.get("/accounts")).status_code == 200 and figures(got.json()) == figures(accounts),
            what=cluster.logs,
        )

    def active():
        return next((each for each in cluster.workers if each.get("/readyz").json().get("active")), None)

    cluster.start()
    first = cluster.start_monitor()
    bill(range(0, 20, 2))
    table_is_status(first)
    told = [event for event in market.events() if event["type"] != "charge"]
    cluster.transaction("account-status", [*told, b"junk"], commit=False)

    second = cluster.start_monitor()
    bill(range(20, 40, 2))
    second.ready(), first.ready()
    table_is_status(owner := wait_for(active))
    (other,) = {first, second} - {owner}
    assert other.get("/accounts").status_code == 503
    bill(range(40, 46, 2))
    owner.kill()
    bill(range(46, 52, 2))
    table_is_status(other)

    def alerts():
        return {each["id"]: each for each in cluster.consume("alerts")["alerts"]}

    wait_for(lambda: f"not_closing:oncor:{on(50)}" in alerts(), what=cluster.logs)
    of_events = [(each["kind"], each["rep"], each["date"]) for each in alerts().values() if "seq" in each]
    assert of_events == [("late", "REP-A", on(36)), ("default", "REP-A", on(46))]
    assert alerts()[f"due_soon:oncor:REP-A:{on(35)}:{INVOICE}"]["amount"] == "6.49"
    assert other.samples()["riderflow_monitor_status", "REP-A", "default", "oncor"] == 1
    assert (other.stop(), orjson.loads(other.log.read_text().splitlines()[-1])["message"]) == (0, "stopped")
