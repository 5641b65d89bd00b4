"""Uploaded files: read and previewed in the background, and applied once a person confirms."""

import logging
import secrets
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import localcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, Literal, cast

from riderflow.amounts import EXACT
from riderflow.bank.lines import Statement
from riderflow.desk import corrections, previews
from riderflow.desk.impact import Impact
from riderflow.engine.core import Engine
from riderflow.errors import Refused
from riderflow.events.codec import Incoming, Message, encode, json_fields
from riderflow.events.fields import iso_day
from riderflow.files import bills, event_files, tariff_text
from riderflow.files.bank import statements
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.usage import importing
from riderflow.files.usage.request import Request
from riderflow.files.usage.x12_events import Refusal
from riderflow.reconciliation.statements import Reconciliation, reconcile
from riderflow.reports import status
from riderflow.reports.billed_here import BilledHere
from riderflow.store import accounts
from riderflow.web.tokens import Holder

MAX_UPLOAD_BYTES = 64 * 2**20
KEPT_SECONDS = 3600
KEPT_FOR_A_TOKEN = 10
LISTED = 200
KINDS = ("events", "usage", "tariff", "bill", "bank")

_OF_A_READ = (
    "type",
    "utility",
    "premise",
    "rep",
    "rate_class",
    "period_start",
    "period_end",
    "kwh",
    "ncp_kw",
    "estimated",
)

log = logging.getLogger(__name__)


@dataclass
class Upload:
    id: str
    token: str
    rep: str | None  # whose token it is
    kind: str
    name: str
    form: Mapping[str, str]
    engine: Engine
    folder: TemporaryDirectory[str] = field(default_factory=lambda: TemporaryDirectory(prefix="riderflow-upload-"))
    touched_at: float = field(default_factory=time.monotonic)
    state: Literal["reading", "previewed", "applying", "done", "failed"] = "reading"
    progress: tuple[str, int, int] = ("Waiting for its turn", 0, 0)
    problem: str = ""
    notes: list[str] = field(default_factory=list)
    understood: list[dict[str, Any]] = field(default_factory=list)  # the first LISTED reads or factors
    preview: previews.Preview | None = None
    is_previewed_again: bool = False  # the store had changed by the time that it was confirmed
    audit: dict[str, Any] | None = None
    statement: Statement | None = None
    reconciled: Reconciliation | None = None

    @property
    def is_busy(self) -> bool:
        return self.state in ("reading", "applying")

    @property
    def file(self) -> Path:
        return Path(self.folder.name, "as-sent")

    @property
    def events(self) -> Path:
        return self.file if self.kind == "events" else Path(self.folder.name, "events")

    @property
    def options(self) -> ReadOptions:
        given: dict[str, Any] = {name: self.form.get(name) or None for name in ("encoding", "dates", "decimal")}
        return ReadOptions(**given, note=self._note)

    def _note(self, text: str) -> None:
        if self.state == "reading" and len(self.notes) <= LISTED:
            self.notes.append(text if len(self.notes) < LISTED else "There are more. The command line lists them all")

    @contextmanager
    def source(self, path: Path, doing: str) -> Iterator[Source]:
        upload, size = self, path.stat().st_size

        class Watched(Source):
            def readinto(self, buffer: Any) -> int:
                upload.progress = doing, self.bytes_read, size
                return super().readinto(buffer)

        with path.open("rb") as stream:
            yield Watched(self.name if path == self.file else f"{self.name} as events", stream)

    def messages(self, doing: str) -> Iterator[Message]:
        with self.source(self.events, doing) as source:
            yield from event_files.messages(source, self.engine.books_in_force(), self.options)

    def day(self, name: str) -> Any:
        try:
            return iso_day(self.form[name]) if self.form.get(name) else None
        except ValueError as why:
            raise Refused(f"{name}: {why}") from None


class Uploads:
    """They are kept by this process, each for the token that sent it."""

    def __init__(self) -> None:
        self._by_id: dict[str, Upload] = {}
        self._lock, self._threads = threading.Lock(), ThreadPoolExecutor(2, "upload")

    def add(
        self, engine: Engine, holder: Holder, kind: str, name: str, file: IO[bytes], form: Mapping[str, str]
    ) -> Upload:
        with self._lock:
            own = [each for each in self._by_id.values() if each.token == holder.token]
            stale = [each for each in self._by_id.values() if time.monotonic() - each.touched_at > KEPT_SECONDS]
            if sum(each.is_busy for each in own) >= 2:
                raise Refused("two of your uploads are still being worked on. Wait for one to finish")
            for old in (each for each in stale + own[: -KEPT_FOR_A_TOKEN + 1] if not each.is_busy):
                self._by_id.pop(old.id, None)
                old.folder.cleanup()
            upload = Upload(secrets.token_hex(12), holder.token, holder.rep, kind, name, form, engine)
            self._by_id[upload.id] = upload
        try:
            with upload.file.open("wb") as copy:
                shutil.copyfileobj(file, copy)
        except OSError as error:
            upload.state = "failed"  # or it would count as being worked on for good
            upload.folder.cleanup()
            raise Refused(f"the server could not keep your file: {error.strerror}. Nothing was applied") from None
        self._threads.submit(_guarded, _read, upload)
        return upload

    def find(self, name: str, token: str) -> Upload | None:
        found = self._by_id.get(name)
        return found if found and found.token == token else None

    def confirm(self, upload: Upload) -> None:
        with self._lock:
            if upload.state == "previewed":
                upload.state, upload.progress = "applying", ("Waiting for its turn", 0, 0)
                self._threads.submit(_guarded, _apply, upload)


def _guarded(work: Callable[[Upload], None], upload: Upload) -> None:
    try:
        with localcontext(EXACT):
            work(upload)
    except Exception as error:
        if not isinstance(error, Refused):
            log.exception("an upload failed")
        upload.problem = (
            str(error) if isinstance(error, Refused) else "riderflow failed on it. The server's log says why"
        )
        if upload.state == "applying":
            upload.problem += ". Part of it may be applied. Sent again, nothing counts twice"
        upload.state = "failed"
    upload.touched_at = time.monotonic()


def _read(upload: Upload) -> None:
    engine = upload.engine
    if upload.kind != "events":
        with upload.source(upload.file, "Reading") as source:
            if upload.kind == "bill":
                upload.audit, upload.state = _audit(upload, source), "done"
                return
            if upload.kind == "bank":
                try:
                    statement = statements.read(source, upload.options, upload.form.get("columns"))
                finally:
                    upload.file.unlink()  # it has account numbers
                upload.statement, upload.reconciled = statement, reconcile(engine, statement, keep=False)
                upload.notes += upload.reconciled.remarks[-LISTED:]
                upload.state = "previewed" if statement.days and not statement.doubt else "done"
                return
            with upload.events.open("wb") as events:
                made = _reads(upload, source, events) if upload.kind == "usage" else _rate_changes(upload, source)
                for event in made:
                    events.write(encode(event) + b"\n")
    upload.preview = previews.of_messages(engine, upload.messages("Working out what would change"))
    upload.state = "previewed"


def _keep(upload: Upload, statement: Statement) -> None:
    now = reconcile(upload.engine, statement, keep=False)
    if now != upload.reconciled:
        upload.reconciled, upload.is_previewed_again, upload.state = now, True, "previewed"
    else:
        upload.reconciled, upload.state = reconcile(upload.engine, statement), "done"


def _apply(upload: Upload) -> None:
    if upload.statement:
        _keep(upload, upload.statement)
        return
    engine, impact, seen = upload.engine, Impact(), upload.preview.seen if upload.preview else ""
    if (upload.preview and upload.preview.impact.locks) or not previews.is_unchanged(engine, seen):
        now = previews.of_messages(engine, upload.messages("Checking that nothing has changed"), seen=seen)
        if now.seen != seen:
            upload.preview, upload.is_previewed_again, upload.state = now, True, "previewed"
            return
    engine.on_written = impact.add
    engine.on_replay = lambda replay: setattr(upload, "progress", ("Rebilling", replay.scanned, replay.total))
    outcome = engine.run(upload.messages("Applying"))
    upload.preview, upload.state = previews.Preview(outcome, impact), "done"


def _audit(upload: Upload, source: Source) -> dict[str, Any]:
    engine, books = upload.engine, upload.engine.books_in_force()
    today = min(engine.today(book.zone) for book in books.values())
    with engine.reading() as db:
        store = BilledHere(db, engine.tariffs, accounts.refs(db, upload.rep))
        return bills.audit(source, books, upload.form.get("utility") or None, upload.options, today, store).report()


def _reads(upload: Upload, source: Source, events: IO[bytes]) -> Iterator[Incoming]:
    """A refused 867 goes straight into `events`, and so to the work list."""
    form = upload.form
    if not (read_day := form.get("read_day") or "1").isdecimal() or not 1 <= int(read_day[:9]) <= 31:
        raise Refused("the read day is a day of the month, from 1 to 31")
    books = {**upload.engine.books_in_force(), **upload.engine.tariffs.books}  # those on disk have the DUNS numbers
    with upload.engine.reading() as db:
        registered = status.registered(db)
    request = Request(
        registered=registered,
        allow_test="allow_test" in form,
        rep=form.get("rep"),
        rate_class=form.get("rate_class", ""),
        utility=form.get("utility") or None,
        premise=form.get("premise") or None,
        read_day=int(read_day),
        allow_gaps="allow_gaps" in form,
        flags=[name.removeprefix("flag.") for name in form if name.startswith("flag.")],
        first_day=upload.day("from"),
        until=upload.day("until"),
    )

    def refuse(refusal: Refusal) -> None:
        events.write(refusal.as_line())

    for event in importing.events(source, books, request, upload.options, refuse):
        if len(upload.understood) < LISTED:
            fields = json_fields(event)
            upload.understood.append({name: fields.get(name) for name in _OF_A_READ})
        yield event
    if not events.tell():
        raise Refused("it has no whole period to bill")


def _rate_changes(upload: Upload, source: Source) -> list[Incoming]:
    engine, utility = upload.engine, upload.form.get("utility", "")
    with engine.reading() as db:
        book = engine.tariffs.utility(db, utility).book
    tables = tariff_text.read(source, book, upload.options)
    counts = ", ".join(f"{count:,} of {rider}" for rider, count in tables.counts().items())
    upload.notes += [f"Rows read: {counts}", *tables.left_out[:LISTED]]
    past_limit = upload.form.get("past_limit") or None
    changes, cells = corrections.from_tariff(
        engine, utility, tables.rows, upload.name, upload.day("issued_on"), past_limit
    )
    upload.understood = cells[:LISTED]
    return cast(list[Incoming], changes)
