"""What ships: the wheel, the schemas, the store's format and the compose file."""

import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import jsonschema
import pytest
import yaml

from riderflow import api
from schemas import generate
from tests.market import Market, change, close, pay, read

ROOT = Path(__file__).parents[1]


def test_the_schemas_are_not_stale():
    on_disk = {path.name: path.read_text() for path in generate.FOLDER.iterdir() if path.suffix in (".json", ".yaml")}
    assert on_disk == generate.files(), "run `make schemas`"


def test_events_in_and_out_are_valid_against_the_schemas():
    def check(event):
        jsonschema.validate(event, json.loads((generate.FOLDER / f"{event['type']}.json").read_text()))

    sent = [read(), change(), close(60), pay(20, "9")]
    for event in sent + Market().send(*sent).events():
        check(event)
    with pytest.raises(jsonschema.ValidationError):
        check(read(sesko=True))


def test_the_wheel_runs_from_any_folder(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert {"riderflow/web/templates/board.html", "riderflow/web/static/console.css"} <= set(wheel.namelist())
    script = "from riderflow.files.books import SHIPPED; print(SHIPPED); import riderflow.__main__ as m; m.main()"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    ran = subprocess.run(
        [sys.executable, "-c", script, "demo"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (ran.returncode, ran.stdout.splitlines()[0]) == (0, str(tmp_path / "site/riderflow/rates"))


def test_compose_binds_to_loopback_and_checks_health(cli):
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert set(services) == {"kafka", "postgres", "worker-1", "worker-2", "console"}
    for service in services.values():
        assert service["healthcheck"]["test"] and all(port.startswith("127.0.0.1:") for port in service["ports"])
        if "command" in service:
            assert cli(*service["command"], "--help").code == 0


def test_the_docs_name_the_public_api_and_only_tests_and_pages_that_exist():
    tests = "".join(path.read_text() for path in (ROOT / "tests").glob("test_*.py"))
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name in re.findall(r"`(test_\w+)`", page.read_text()):
            assert f"def {name}(" in tests, f"{page.name}: {name}"
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert all(f"`{name}" in (ROOT / "docs/python.md").read_text() for name in api.__all__)
