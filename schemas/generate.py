"""Writes this folder's JSON Schemas and AsyncAPI document from the event models: `make schemas`."""

import json
from importlib.metadata import version
from pathlib import Path

import yaml

from riderflow.events.alerts import Alert
from riderflow.events.codec import MODELS
from riderflow.events.outgoing import OUTGOING
from riderflow.files.books import load_books
from riderflow.kafka.settings import ACCOUNTS, ALERTS, INPUTS, RATES, READS, REJECTED, STATUS, home_of

FOLDER = Path(__file__).parent
EVERY = MODELS | OUTGOING | {"alert": Alert}
FEED = "feed.{rep}"
ABOUT = {
    READS: "Reads and cancellations, keyed by premise.",
    RATES: "Rate changes and billing policies, keyed by utility.",
    ACCOUNTS: "Payments, day closes, and credit, remedy, holdback and dispute facts, keyed by REP.",
    FEED: "One REP's events in seq order. Read it with isolation.level=read_committed.",
    STATUS: "Every REP's events but charges, keyed by REP.",
    REJECTED: "Dead letters.",
    ALERTS: "The monitor's alerts, keyed by REP or by utility. Drop repeats by id.",
}


def schema(name, model):
    # Draft 7, because that is what an AsyncAPI document may refer to.
    made = model.model_json_schema(ref_template="#/definitions/{model}")
    made |= {"definitions": made.pop("$defs")} if "$defs" in made else {}
    if name in ("meter_read", "charge"):
        for book in load_books().values():
            number = made["properties"]["ncp_kw"]
            made["properties"] |= {
                key: {**number, "title": key, "description": each.about} for key, each in book.determinants.items()
            }
            if name == "meter_read":
                made["properties"] |= {
                    key: {"type": "boolean", "description": about} for key, about in book.flags.items()
                }
        made |= {"additionalProperties": False} if name == "meter_read" else {}
    return {"$schema": "http://json-schema.org/draft-07/schema#", **made, "title": name}


def asyncapi():
    carried = {topic: [name for name in MODELS if topic in (home_of(name), home_of(name, False))] for topic in INPUTS}
    carried[FEED] = [name for name in OUTGOING if name != "rejected"]
    carried[STATUS] = [name for name in carried[FEED] if name != "charge"]
    carried[REJECTED] = ["rejected"]
    carried[ALERTS] = ["alert"]
    channels, operations = {}, {}
    for topic, names in carried.items():
        key, action = topic.partition(".")[0], "receive" if topic in INPUTS else "send"
        channels[key] = {
            "address": f"riderflow.{topic}",
            "description": ABOUT[topic],
            **({"parameters": {"rep": {"description": "The REP's name."}}} if topic == FEED else {}),
            "messages": {name: {"$ref": f"#/components/messages/{name}"} for name in names},
        }
        operations[f"{action}-{key}"] = {"action": action, "channel": {"$ref": f"#/channels/{key}"}}
    about = "The worker's topics. RIDERFLOW_TOPIC_PREFIX replaces the first word of each address."
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "riderflow", "version": version("riderflow"), "description": about},
        "defaultContentType": "application/json",
        "servers": {"local": {"host": "localhost:9092", "protocol": "kafka"}},
        "channels": channels,
        "operations": operations,
        "components": {"messages": {name: {"payload": {"$ref": f"./{name}.json"}} for name in EVERY}},
    }


def files():
    made = {f"{name}.json": json.dumps(schema(name, model), indent=2) + "\n" for name, model in EVERY.items()}
    return made | {"asyncapi.yaml": yaml.safe_dump(asyncapi(), sort_keys=False)}


if __name__ == "__main__":
    for name, text in files().items():
        (FOLDER / name).write_text(text)
