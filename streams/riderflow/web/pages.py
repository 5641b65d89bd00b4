"""Rendering, and signing in and out."""

import re
import secrets
from collections.abc import Mapping
from decimal import Decimal
from functools import partial
from typing import Any, cast
from urllib.parse import quote, urlencode, urlsplit

import orjson
from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.concurrency import run_in_threadpool

from riderflow.amounts import counted, dollars
from riderflow.desk import results
from riderflow.events.fields import iso_day
from riderflow.web import tokens, wording
from riderflow.web.access import SESSION_COOKIE, TYPED, Form, Visit, Visitor, same

SIGN_IN_COOKIE = "riderflow_sign_in"
_DATED = ("", "reps", "explain", "search", "reports", "rates")
router = APIRouter()


def link(*path: object, **query: object) -> str:
    given = urlencode({name: value for name, value in query.items() if value})
    return "/" + "/".join(quote(str(part), safe=":") for part in path) + (f"?{given}" if given else "")


def _dated_link(as_of: str, /, *path: object, **query: object) -> str:
    """A chosen date follows the links to every page that can show one."""
    follows = (path[0] if path else "") in _DATED and "enter" not in path[3:4]
    return link(*path, **({"as_of": as_of} if follows else {}) | query)


def with_typed(address: str, form: Mapping[str, str]) -> str:
    """The address of a form as it was filled in."""
    typed = {name: value for name, value in form.items() if value and name not in ("nonce", "csrf")}
    return f"{address}{'&' if '?' in address else '?'}{urlencode({**typed, TYPED: 1})}"


def local(address: str) -> str:
    """The address if it is one of this site's, and otherwise the board's."""
    return address if re.fullmatch(r"/(?![/\\])[!-~]*", address) else "/"


def _is_a_day(value: object) -> bool:
    try:
        return bool(iso_day(str(value)))
    except ValueError:
        return False


_templates = Environment(
    loader=PackageLoader("riderflow.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "as_json": lambda value: orjson.dumps(value).decode(),
    "dollars": dollars,
    "count": "{:,}".format,
    "counted": counted,
    "label": wording.label,
    "plain": wording.plain,
    "sentence": wording.sentence,
    "words": wording.words,
    "zip": zip,
    "some": lambda amount: bool(Decimal(amount)),
}
_templates.tests["day"] = _is_a_day


def render(template: str, visit: Visit | None, status: int = 200, /, **values: Any) -> Response:
    query = visit.query if visit else {}
    as_of = query["as_of"] if _is_a_day(query.get("as_of")) else ""
    done = query.get("done", "")
    common: dict[str, Any] = {"visit": visit, "link": partial(_dated_link, as_of), "chosen_day": as_of, "dateline": []}
    common |= {"done": done, "done_in_words": cast(dict[str, str], results.WORDS).get(done)}
    return HTMLResponse(_templates.get_template(template).render(common | values), status)


def go_to(*path: object, **query: object) -> Response:
    return RedirectResponse(link(*path, **query), 303)


def _set_cookie(request: Request, answer: Response, name: str, value: str) -> Response:
    answer.set_cookie(name, value, httponly=True, samesite="lax", secure=request.url.scheme == "https")
    return answer


def _opened(request: Request) -> str:
    """Where to go after signing in: the page that was asked for, or the one whose form was sent."""
    if request.url.path in ("/login", "/logout"):
        return "/"
    sent_from = urlsplit(request.headers.get("referer", "")) if request.method != "GET" else urlsplit(str(request.url))
    path = request.scope["raw_path"].decode("latin-1") if request.method == "GET" else sent_from.path
    address = path.removesuffix("/preview") + (f"?{sent_from.query}" if sent_from.query else "")
    return local(request.query_params.get("back") or address)


def sign_in_page(request: Request, status: int = 200, problem: str = "", following: str = "") -> Response:
    """Its form carries a cookie's value, so that another site cannot sign a visitor in as someone else."""
    nonce = request.cookies.get(SIGN_IN_COOKIE, "")
    nonce = nonce if nonce.isascii() and nonce.isalnum() else secrets.token_hex(16)
    if request.method == "POST" and request.url.path not in ("/login", "/logout"):
        problem = "Your sign-in had ended, so that form was not saved. Sign in, and send it again."
    page = render("sign_in.html", None, status, nonce=nonce, problem=problem, following=following or _opened(request))
    return _set_cookie(request, page, SIGN_IN_COOKIE, nonce)


@router.get("/login")
def login(request: Request) -> Response:
    return sign_in_page(request)


@router.post("/login")
async def sign_in(request: Request) -> Response:
    form, store = await request.form(), request.app.state.engine.store
    following = local(str(form.get("next", "")))
    if not same(str(form.get("csrf", "")), request.cookies.get(SIGN_IN_COOKIE, "")):
        return sign_in_page(request, 403, "That form had expired. Try again.", following)
    if (holder := await run_in_threadpool(tokens.by_token, store, str(form.get("token", "")).strip())) is None:
        return sign_in_page(request, 401, "That token is unknown or revoked.", following)
    session = await run_in_threadpool(tokens.sign_in, store, holder)
    return _set_cookie(request, RedirectResponse(following, 303), SESSION_COOKIE, session)


@router.post("/logout")
def sign_out(visit: Visitor, form: Form) -> Response:
    tokens.sign_out(visit.engine.store, visit.secret)
    answer = go_to("login")
    answer.delete_cookie(SESSION_COOKIE)
    return answer
