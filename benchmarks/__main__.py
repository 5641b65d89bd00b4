"""python -m benchmarks [NAME…]. docs/performance.md has the methods and the figures."""

import compileall
import sys
import tempfile
from pathlib import Path

from benchmarks import accounts, embedded, following, streamed

BENCHMARKS = {
    each.__name__: each
    for each in (
        embedded.years,
        embedded.unpaid,
        embedded.oncor,
        embedded.close,
        embedded.backward,
        embedded.imports,
        accounts.voids,
        accounts.lock,
        accounts.board,
        following.follow,
        streamed.worker,
        streamed.latency,
    )
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"unknown benchmark {unknown.pop()}. There are: {' '.join(BENCHMARKS)}")
compileall.compile_dir(Path(__file__).parents[1] / "streams", quiet=1)  # as installing a wheel does
for name in sys.argv[1:] or [name for name in BENCHMARKS if name != "oncor"]:  # that one takes most of an hour
    print(f"== {name}", flush=True)
    with tempfile.TemporaryDirectory(prefix="riderflow-bench-") as folder:
        BENCHMARKS[name](Path(folder))
