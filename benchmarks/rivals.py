"""What the worker is measured against. It only decodes, rates, renders and sends, with riderflow's own code.

Usage: python -m benchmarks.rivals BROKER PREFIX
"""

import sys
import tempfile

from riderflow.events.codec import decode
from riderflow.files.books import load_books
from riderflow.rating.rater import Rater
from riderflow.rating.rendering import lines_json
from riderflow.rating.selection import Options
from riderflow.tariff.schedule import Schedule

RATER = Rater(Schedule(load_books()["oncor"]))
WITH_BASE = Options(with_base=True)


def charge(raw):
    read = decode(raw)
    return f'{{"read":"{read.id}","rep":"{read.rep}",{lines_json(RATER.rate(read, options=WITH_BASE))}}}'.encode()


def quix(broker, prefix, folder):
    from quixstreams import Application

    options = {"auto_offset_reset": "earliest", "processing_guarantee": "exactly-once", "commit_interval": 1}
    app = Application(broker, consumer_group=prefix, state_dir=folder, loglevel="ERROR", **options)
    reads = app.topic(f"{prefix}.meter-reads", value_deserializer="bytes")
    app.dataframe(reads).apply(charge).to_topic(app.topic(f"{prefix}.charges", value_serializer="bytes"))
    app.run()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        quix(*sys.argv[1:], folder)
