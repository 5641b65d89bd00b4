"""A write that fails is said, and leaves no file that looks whole. A limit on files' size stands for the full disk."""

import io
import resource
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from riderflow.errors import Refused
from riderflow.recomputing import rebuild
from riderflow.store.database import Database
from riderflow.web.tokens import Holder
from riderflow.web.uploads import Uploads
from tests.market import Market, close, jsonl, read

UNLIMITED = resource.getrlimit(resource.RLIMIT_FSIZE)


@pytest.fixture
def billed(cli):
    assert cli("run", "-", stdin=jsonl(read(), close(1))).code == 0
    return cli


def fill_the_disk(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, UNLIMITED[1]))


@contextmanager
def room_afterward():
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, UNLIMITED)


def after_the_last_commit(monkeypatch, happen):
    differences = rebuild.differences
    monkeypatch.setattr(rebuild, "differences", lambda old, new: happen() or differences(old, new))


def test_a_rebuild_whose_last_checkpoint_fails_says_so_and_leaves_nothing(billed, monkeypatch):
    Path("out").mkdir()
    after_the_last_commit(monkeypatch, lambda: fill_the_disk(50_000))
    with room_afterward():
        ran = billed("rebuild", "out/new.db")
    assert (ran.code, ran.out, "out/new.db was not made" in ran.err, list(Path("out").iterdir())) == (2, "", True, [])


def test_a_rebuild_takes_no_name_that_has_a_log_or_came_into_use(billed, monkeypatch):
    Path("gone.db-wal").write_bytes(b"another store's")
    assert "gone.db-wal exists" in billed("rebuild", "gone.db").err
    after_the_last_commit(monkeypatch, lambda: Path("new.db").touch())
    assert (billed("rebuild", "new.db").code, Path("new.db").read_bytes()) == (2, b"")


def test_a_checkpoint_that_a_reader_holds_up_is_not_taken_for_done(tmp_path, monkeypatch):
    monkeypatch.setattr("riderflow.store.database.BUSY_SECONDS", 0)
    with closing(Database(str(tmp_path / "new.db"))) as store, store.reading() as db:
        db.sql.exec_driver_sql("SELECT count(*) FROM reads").all()
        Market(store).send(read())
        with pytest.raises(Refused, match="another program is reading"):
            store.checkpoint()


def test_a_document_is_written_whole_or_not_at_all(billed):
    Path("out").mkdir()
    command, target = ["document", "statement", "--rep", "REP-A", "--out", "out/a.html"], Path("out/a.html")
    assert billed(*command).code == 0
    whole = target.read_bytes()
    with room_afterward():
        fill_the_disk(len(whole) // 2)
        ran = billed(*command)
    assert (ran.code, "File too large" in ran.err) == (2, True)
    assert (target.read_bytes(), list(Path("out").iterdir())) == (whole, [target])


def test_an_upload_that_cannot_be_kept_does_not_block_the_next():
    uploads, engine = Uploads(), Market().engine
    with room_afterward():
        fill_the_disk(50_000)
        for _ in range(3):
            with pytest.raises(Refused, match="could not keep your file"):
                uploads.add(
                    engine, Holder("token", "desk", None, False), "events", "big.jsonl", io.BytesIO(b"\n" * 60_000), {}
                )
