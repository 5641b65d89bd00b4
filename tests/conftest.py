import io
import os
import shutil
import sys
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import orjson
import pytest
from hypothesis import HealthCheck, settings

from riderflow import demo_market
from riderflow.cli.main import main
from riderflow.engine import core
from riderflow.files import books
from riderflow.store.database import Database
from tests import services
from tests.cluster import Cluster
from tests.market import Market

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")

SHARED = Path(__file__).parents[2] / "shared"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def unavailable(why):
    """In CI nothing may be skipped for want of a service or a sample."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(str(why))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        asked = {*item.fixturenames, *(value for value in _parameters(item) if isinstance(value, str))}
        if asked & {"kafka", "postgres", "browser"}:
            item.add_marker(pytest.mark.server)


def _parameters(item):
    return item.callspec.params.values() if hasattr(item, "callspec") else ()


def program(name):
    return shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin") or unavailable(
        f"{name} is not installed"
    )


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RIDERFLOW_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session", autouse=True)
def _shipped_books_are_read_once():
    load, kept = books._load, {}

    def load_once(utility, folder, options):
        if folder.parent != books.SHIPPED:
            return load(utility, folder, options)
        return kept.get(utility) or kept.setdefault(utility, load(utility, folder, options))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(books, "_load", load_once)
        yield


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "samples").is_dir():
        unavailable("../shared, with the tariff texts and the samples, is absent")
    return SHARED


def _service(start):
    try:
        service = start()
    except services.Unavailable as why:
        unavailable(f"no Docker engine runs, and {why}")
    yield service
    service.stop()


@pytest.fixture(scope="session")
def kafka():
    yield from _service(services.kafka)


@pytest.fixture(scope="session")
def postgres():
    yield from _service(services.postgres)


@pytest.fixture
def local_kafka(kafka):
    if not isinstance(kafka, services.LocalKafka):
        pytest.skip("only the local broker has SASL, ACLs and files that a test can reach")
    return kafka


@pytest.fixture
def embedded_store(kafka, tmp_path):
    """Workers on SQLite."""
    with Cluster(kafka, str(tmp_path / "worker.db"), tmp_path) as cluster:
        yield cluster


@pytest.fixture
def clustered(kafka, postgres, tmp_path):
    """Workers on PostgreSQL."""
    with Cluster(kafka, services.new_database(postgres), tmp_path) as cluster:
        yield cluster


@pytest.fixture(params=["sqlite", "postgres"])
def location(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "store.db")
    return services.new_database(request.getfixturevalue("postgres"))


@pytest.fixture
def market(location):
    """A store on each database."""
    made = Market(Database(location))
    yield made
    made.store.close()


@pytest.fixture
def today(monkeypatch):
    """Sets the date for the commands that run in this process."""

    def set_to(day):
        class Stopped(datetime):
            @classmethod
            def now(cls, tz=None):
                return datetime.fromisoformat(f"{day}T12:00").replace(tzinfo=tz)

        monkeypatch.setattr(core, "datetime", Stopped)

    return set_to


@pytest.fixture(scope="session")
def _demo_file(tmp_path_factory):
    market = Market(Database(str(path := tmp_path_factory.mktemp("demo") / "demo.db")))
    demo_market.generate(market.engine)
    market.store.close()
    return path


@pytest.fixture
def demo(_demo_file, tmp_path):
    made = Market(Database(str(shutil.copy(_demo_file, tmp_path))), hold_suspect=True)
    yield made
    made.store.close()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    found = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if not found:
        unavailable("no Chromium or Chrome is on PATH or named in CHROMIUM")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=found, args=QUIET) as launched:
        expect.set_options(timeout=30_000)
        yield launched


@pytest.fixture
def desk(browser, demo):
    from tests.console import at_the_console

    with at_the_console(browser, demo) as opened:
        yield opened


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return orjson.loads(self.out)

    @property
    def lines(self):
        return [orjson.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsysbinary):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*args, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["riderflow", *map(str, args)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = (text.decode(errors="replace") for text in capsysbinary.readouterr())
        assert "Traceback" not in err, err
        return Ran(ended.value.code, out, err)

    return run
