"""Where `riderflow` and `python -m riderflow` start."""

import gc
import os
import sys


def main() -> None:
    """What the imports make lives as long as the process, so collecting it would only slow every command."""
    gc.disable()
    from riderflow.cli import main as commands

    app = commands.wanted_app()
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()
    commands.main(app)


def _import_nothing_from_the_working_folder() -> None:
    """`python -m` looks there first, where a user's select.py or csv.py would be run in place of Python's own."""
    ours = os.path.dirname(os.path.dirname(__file__))  # noqa: PTH120 (pathlib is not safe to import yet)
    if not sys.flags.safe_path and sys.path[0] != ours:
        del sys.path[0]


if __name__ == "__main__":
    _import_nothing_from_the_working_folder()
    main()
