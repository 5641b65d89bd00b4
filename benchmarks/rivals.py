"""What the worker is measured against. Both only decode, rate, render the lines and send, with riderflow's own code.

Usage: python -m benchmarks.rivals faust|quix BROKER PREFIX
"""

import asyncio
import sys
import tempfile

from riderflow.events.codec import decode
from riderflow.files.books import load_books
from riderflow.rating.rater import Rater
from riderflow.rating.rendering import lines_json
from riderflow.tariff.schedule import Schedule

RATER = Rater(Schedule(load_books()["oncor"]))


def charge(raw):
    read = decode(raw)
    return f'{{"read":"{read.id}","rep":"{read.rep}",{lines_json(RATER.rate(read))}}}'.encode()


async def plain_faust(broker, prefix, folder):
    import faust

    app = faust.App(prefix, broker=f"kafka://{broker}", datadir=folder, web_enabled=False, value_serializer="raw")
    charges = app.topic(f"{prefix}.charges")

    @app.agent(app.topic(f"{prefix}.meter-reads"))
    async def rate(stream):
        async for raw in stream:
            await charges.send(value=charge(raw))

    await app.start()
    await asyncio.Event().wait()


def quix(broker, prefix, folder):
    from quixstreams import Application

    options = {"auto_offset_reset": "earliest", "processing_guarantee": "exactly-once", "commit_interval": 1}
    app = Application(broker, consumer_group=prefix, state_dir=folder, loglevel="ERROR", **options)
    reads = app.topic(f"{prefix}.meter-reads", value_deserializer="bytes")
    app.dataframe(reads).apply(charge).to_topic(app.topic(f"{prefix}.charges", value_serializer="bytes"))
    app.run()


if __name__ == "__main__":
    name, *where = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(plain_faust(*where, folder)) if name == "faust" else quix(*where, folder)
