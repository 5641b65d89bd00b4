"""Where `riderflow` and `python -m riderflow` start."""

import gc


def main() -> None:
    """What the imports make lives as long as the process, so collecting it would only slow every command."""
    gc.disable()
    from riderflow.cli import main as commands

    app = commands.wanted_app()
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()
    commands.main(app)


if __name__ == "__main__":
    main()
