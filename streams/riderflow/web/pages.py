"""Rendering, and signing in and out."""

import secrets
from decimal import Decimal
from typing import Any
from urllib.parse import quote, urlencode

import orjson
from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.concurrency import run_in_threadpool

from riderflow.amounts import counted, dollars
from riderflow.web import forms, tokens
from riderflow.web.access import SESSION_COOKIE, Form, Visit, Visitor, same

SIGN_IN_COOKIE = "riderflow_sign_in"
router = APIRouter()


def link(*path: object, **query: object) -> str:
    given = urlencode({name: value for name, value in query.items() if value})
    return "/" + "/".join(quote(str(part), safe=":") for part in path) + (f"?{given}" if given else "")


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
    "label": forms.label,
    "sentence": lambda text: f"{text[:1].upper()}{text[1:].rstrip('.')}.",
    "words": lambda name: str(name).replace("_", " "),
    "some": lambda amount: bool(Decimal(amount)),
}
_templates.globals["link"] = link


def render(template: str, visit: Visit | None, status: int = 200, /, **values: Any) -> Response:
    return HTMLResponse(_templates.get_template(template).render(visit=visit, **values), status)


def go_to(*path: object, **query: object) -> Response:
    return RedirectResponse(link(*path, **query), 303)


def _set_cookie(request: Request, answer: Response, name: str, value: str) -> Response:
    answer.set_cookie(name, value, httponly=True, samesite="lax", secure=request.url.scheme == "https")
    return answer


def sign_in_page(request: Request, status: int = 200, problem: str = "") -> Response:
    """Its form carries a cookie's value, so that another site cannot sign a visitor in as someone else."""
    nonce = request.cookies.get(SIGN_IN_COOKIE, "")
    nonce = nonce if nonce.isascii() and nonce.isalnum() else secrets.token_hex(16)
    return _set_cookie(
        request, render("sign_in.html", None, status, nonce=nonce, problem=problem), SIGN_IN_COOKIE, nonce
    )


@router.get("/login")
def login(request: Request) -> Response:
    return sign_in_page(request)


@router.post("/login")
async def sign_in(request: Request) -> Response:
    form, store = await request.form(), request.app.state.engine.store
    if not same(str(form.get("csrf", "")), request.cookies.get(SIGN_IN_COOKIE, "")):
        return sign_in_page(request, 403, "That form had expired. Try again.")
    if (holder := await run_in_threadpool(tokens.by_token, store, str(form.get("token", "")).strip())) is None:
        return sign_in_page(request, 401, "That token is unknown or revoked.")
    return _set_cookie(request, go_to(), SESSION_COOKIE, await run_in_threadpool(tokens.sign_in, store, holder))


@router.post("/logout")
def sign_out(visit: Visitor, form: Form) -> Response:
    tokens.sign_out(visit.engine.store, visit.secret)
    answer = go_to("login")
    answer.delete_cookie(SESSION_COOKIE)
    return answer
