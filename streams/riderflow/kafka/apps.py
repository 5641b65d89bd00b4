"""What the worker and the monitor share as Faust apps: their logs, and how they are told to end."""

import asyncio
import logging
import signal
import sys
from datetime import UTC, datetime
from typing import Any

import faust
import orjson

_STANDARD = {*vars(logging.makeLogRecord({})), "message"}


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD},
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return orjson.dumps(line, default=str).decode()


def log_as_json(own: logging.Logger) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    own.setLevel(logging.INFO)
    logging.getLogger("aiokafka").setLevel(logging.ERROR)


def set_on_signal(ending: asyncio.Event) -> None:
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        try:
            loop.add_signal_handler(number, ending.set)
        except NotImplementedError:  # on Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(ending.set))


class App(faust.App):
    def __init__(self, name: str, folder: str, host: str, port: int | None, **settings: Any) -> None:
        # Faust would take its settings from unprefixed variables, such as APP_VERSION and Kubernetes' WEB_PORT.
        pages: dict[str, Any] = {"web_enabled": bool(port), "web_bind": host, "web_port": port or 6066}
        super().__init__(name, env={}, datadir=folder, **pages, **settings)

    def _init_fixups(self) -> list[Any]:
        return []  # DJANGO_SETTINGS_MODULE would have it set up Django
