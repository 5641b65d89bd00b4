"""A REP's consumer: an ordinary Faust agent that keeps its balance at each utility.

REP=DEMO-A RIDERFLOW_BROKER=localhost:9092 python examples/rep_balance.py worker --without-web
"""

import os
import sys
from decimal import Decimal

import faust

REP, PREFIX = os.environ["REP"], os.environ.get("RIDERFLOW_TOPIC_PREFIX", "riderflow")
# How each type of event moves what the REP owes. A cancel's total is negative, so it nets what it takes back.
SIGNS = {"charge": 1, "penalty_assessed": 1, "account_adjusted": 1, "penalty_reversed": -1, "payment_applied": -1}

app = faust.App(
    f"{REP}-{PREFIX}-balance",
    broker=[f"kafka://{address}" for address in os.environ.get("RIDERFLOW_BROKER", "localhost:9092").split(",")],
    processing_guarantee="exactly_once",  # without it, Faust also reads the transactions that a relay aborted
    topic_partitions=1,
    topic_disable_leader=True,
    stream_wait_empty=False,  # with it, Faust 0.15 commits twice as it stops, fails, and hangs
)
feed = app.topic(f"{PREFIX}.feed.{REP}")
accounts = app.Table("accounts", default=lambda: {"seq": 0, "balance": "0.00"})


@app.agent(feed)
async def keep_balance(events: faust.StreamT[dict[str, str]]) -> None:
    async for event in events:
        utility, seq = event["utility"], int(event["seq"])
        account = accounts[utility]
        if seq <= account["seq"]:
            continue
        if seq > account["seq"] + 1:
            app.log.error("%s: seq %d to %d are missing", utility, account["seq"] + 1, seq - 1)
        amount = Decimal(event.get("total") or event.get("amount") or 0)
        balance = Decimal(account["balance"]) + SIGNS.get(event["type"], 0) * amount
        accounts[utility] = {"seq": seq, "balance": str(balance)}
        print(utility, seq, event.get("kind", event["type"]), balance, file=sys.__stdout__, flush=True)


if __name__ == "__main__":
    app.main()
