"""Sending a file, seeing what it would change, and confirming it."""

from fastapi import APIRouter, HTTPException, Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile

from riderflow.desk import results
from riderflow.engine.core import Engine
from riderflow.errors import Refused, printable
from riderflow.files import bills
from riderflow.rating.selection import Options
from riderflow.reconciliation import findings
from riderflow.web import api
from riderflow.web.access import Actor, Form, Visit, Visitor
from riderflow.web.pages import go_to, render, with_typed
from riderflow.web.uploads import KINDS, LISTED, MAX_UPLOAD_BYTES, Upload

PATH = "/uploads"
router = APIRouter(prefix=PATH)


@router.get("")
def choose(visit: Visitor) -> Response:
    books = dict(visit.engine.books_in_force())
    classes = sorted({name for book in books.values() for name in book.classes})
    flags = sorted({name for book in books.values() for name in book.all_flags})
    page = {"books": books, "classes": classes, "flags": flags, "most": MAX_UPLOAD_BYTES, "typed": visit.typed_over({})}
    return render("uploads.html", visit, options=visit.engine.options, **page)


@router.post("")
async def send(request: Request, visit: Visitor, form: Form) -> Response:
    if (kind := form.get("kind", "")) != "bill" and not visit.may_act:
        raise HTTPException(403, "this token may only have an invoice audited")
    file = (await request.form()).get("file")
    if kind not in KINDS or not isinstance(file, UploadFile) or not file.size:
        raise Refused("choose a file that is not empty")
    if file.size > MAX_UPLOAD_BYTES:
        raise HTTPException(413, f"the file is over {MAX_UPLOAD_BYTES // 2**20} MiB, the limit")
    ours, options = visit.engine, Options(*(name in form for name in Options._fields))
    engine = ours  # an audit only reads
    if kind != "bill":
        engine = Engine(ours.store, ours.tariffs.books, options, ours.today, visit.holder.signature)
    name = printable((file.filename or "the file")[-100:])
    upload = await run_in_threadpool(request.app.state.uploads.add, engine, visit.holder, kind, name, file.file, form)
    return go_to("uploads", upload.id)


def _own(request: Request, visit: Visit, name: str) -> Upload:
    if (upload := request.app.state.uploads.find(name, visit.holder.token)) is None:
        raise HTTPException(404, "there is no such upload of yours. One is kept for an hour, and not past a restart")
    return upload  # type: ignore[no-any-return]


@router.get("/{upload}")
def result(request: Request, visit: Visitor, upload: str, format: str = "") -> Response:
    found = _own(request, visit, upload)
    if format == "csv" and found.audit:
        return api.as_csv(
            "disputed-{first_day}-to-{last_day}".format(**found.audit),
            bills.COLUMNS,
            [row for row in found.audit["findings"] if row["kind"] != "unpriced"],
        )
    state, preview = found.state, found.preview  # in this order, since its thread sets them in the other
    page: dict[str, object] = {
        "upload": found,
        "state": state,
        "preview": preview,
        "listed": LISTED,
        "words": findings.WORDS,
        "back": with_typed(PATH, found.form),
        "result": preview and results.of_file(preview.outcome),
    }
    with visit.engine.reading() as db:
        page["refs"] = visit.visible(db)
    return render("upload.html", visit, impact=preview and preview.impact.report(), **page)


@router.post("/{upload}")
def confirm(request: Request, visit: Actor, form: Form, upload: str) -> Response:
    request.app.state.uploads.confirm(_own(request, visit, upload))
    return go_to("uploads", upload)
