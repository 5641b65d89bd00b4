"""What ships: the wheel, the schemas, the store's format and the compose file."""

import csv
import json
import os
import re
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import jsonschema
import pytest
import yaml

from riderflow import api
from schemas import generate
from tests.conftest import unavailable
from tests.market import Market, books, change, close, pay, read
from tests.services import Unavailable, kafka_jars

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


@pytest.mark.slow
def test_the_wheel_runs_from_any_folder(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        data = ["web/templates/board.html", "web/static/console.css", "documents/wording/invoice.txt"]
        assert {f"riderflow/{name}" for name in data} <= set(wheel.namelist())
    script = "from riderflow.files.books import SHIPPED; print(SHIPPED); import riderflow.__main__ as m; m.main()"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    ran = subprocess.run(
        [sys.executable, "-c", script, "demo"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (ran.returncode, ran.stdout.splitlines()[0]) == (0, str(tmp_path / "site/riderflow/rates"))


def test_compose_binds_to_loopback_and_checks_health(cli):
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert set(services) == {"kafka", "postgres", "worker-1", "worker-2", "monitor", "console"}
    for service in services.values():
        assert service["healthcheck"]["test"] and all(port.startswith("127.0.0.1:") for port in service["ports"])
        if "build" in service:
            assert cli(*service["command"], "--help").code == 0


def test_each_compose_cluster_gets_its_own_id_and_keeps_it(tmp_path):
    """Kafka's own tool formats the volume, with the arguments that the image's start script gives it."""
    try:
        jars = kafka_jars()
    except Unavailable as why:
        unavailable(why)
    *shell, script = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]["kafka"]["command"]
    assert "$" not in script.replace("$$", "")  # Compose would fill it in itself

    def start(volume, then="printenv CLUSTER_ID"):
        command = [*shell, script.replace("$$", "$").replace("/etc/kafka/docker/run", then)]
        environment = {"PATH": os.environ["PATH"], "KAFKA_LOG_DIRS": str(tmp_path / volume)}
        return subprocess.check_output(command, env=environment, text=True).strip()

    (tmp_path / "server.properties").write_text(
        f"process.roles=broker,controller\nnode.id=1\nlog.dirs={tmp_path}/used\ncontroller.listener.names=CONTROLLER\n"
        "listeners=PLAINTEXT://127.0.0.1:9092,CONTROLLER://127.0.0.1:9093\ncontroller.quorum.voters=1@127.0.0.1:9093\n"
    )
    tool = f"java -cp '{jars}/*' kafka.tools.StorageTool"
    start("used", f"{tool} format --cluster-id=$CLUSTER_ID -c {tmp_path}/server.properties")
    assert f"cluster.id={start('used')}\n" in (tmp_path / "used/meta.properties").read_text()
    new = {start(f"new-{number}") for number in range(20)}
    assert len(new) == 20 and all(re.fullmatch("[A-Za-z0-9]{21}[AQgw]", each) for each in new)


def test_the_docs_name_the_public_api_and_only_tests_and_pages_that_exist():
    tests = "".join(path.read_text() for path in (ROOT / "tests").glob("test_*.py"))
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for name in re.findall(r"`(test_\w+)`", page.read_text()):
            assert f"def {name}(" in tests, f"{page.name}: {name}"
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE) if anchor else [""]
            assert anchor in [heading.replace(" ", "-") for heading in headings], f"{page.name}: {target}#{anchor}"
    assert all(f"`{name}" in (ROOT / "docs/python.md").read_text() for name in api.__all__)


def code_in(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


def follow(language, environment):
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = ["bash", "-ec", code_in("docs/month.md", language)]
    ran = subprocess.run(script, env=environment | path, capture_output=True, text=True, timeout=300)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout + ran.stderr


@pytest.mark.slow
def test_the_month_at_the_desk_runs_as_written_from_files_and_through_a_worker(tmp_path, cli, embedded_store):
    said = follow("sh", os.environ)
    assert "MG is unpriced" in said and "A notice of rebilling is due to DEMO-A" in said
    assert {file.name for file in tmp_path.glob("*.pdf")} == {"notice.pdf", "statement.pdf"}
    assert (tmp_path / "november.csv").read_text() == (tmp_path / "november-again.csv").read_text()
    follow("bash", embedded_store.environment)
    for db in ("riderflow-demo.db", "through-a-worker.db"):
        statement = cli("report", "statement", "--since", "2026-12-01", "--utility", "oncor", "--db", db, "--json").json
        moved = {(row["rep"], row["date"], row["amount"], row["belongs_to"]) for row in statement}
        assert {
            ("DEMO-B", "2026-12-01", "-4661.66", "2026-11-23"),
            ("DEMO-B", "2026-12-01", "-233.08", "2026-11-24"),
        } <= moved
        (drawn,) = cli("status", "--rep", "DEMO-C", "--db", db, "--json").json
        assert drawn["credit"]["holdings"][0]["amount"] == "11345.28"  # 15,000.00 less the draw
    assert cli("status", "--db", "riderflow-demo.db").out == cli("status", "--db", "through-a-worker.db").out
    with closing(sqlite3.connect(tmp_path / "riderflow-demo.db")) as db:
        by_view = sum(cents for _, cents in db.execute(code_in("docs/sql.md", "sql")))
    rows = csv.DictReader((tmp_path / "revenue.csv").read_text("utf-8-sig").splitlines())
    assert by_view == sum(Decimal(row["amount"]) * 100 for row in rows if row["utility"] == "oncor") > 0


def test_the_python_page_runs_as_written():
    exec(code := code_in("docs/python.md", "python"), {})
    assert "assert api.rate" in code


def test_the_glossary_has_every_rider():
    words = set(re.findall(r"\w+", (ROOT / "docs/glossary.md").read_text()))
    assert {name for book in books().values() for name, rider in book.riders.items() if not rider.base} <= words
