"""The application: its routes, limits and refusals, and the work that goes on beside it."""

import asyncio
import ipaddress
import logging
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from riderflow.documents.page import STYLE_HASH
from riderflow.engine.core import Engine
from riderflow.errors import Refused
from riderflow.reports import cursors
from riderflow.reports.explain import NotFound
from riderflow.reports.ledger_accounts import LedgerAccounts
from riderflow.store.database import Unreachable
from riderflow.web import (
    account_pages,
    answers,
    api,
    bank_pages,
    board_pages,
    event_pages,
    feed_routes,
    pages,
    policy_pages,
    rate_pages,
    rate_routes,
    report_pages,
    upload_pages,
    webhooks,
    work_pages,
)
from riderflow.web.uploads import MAX_UPLOAD_BYTES, Uploads

MAX_BODY_BYTES = 4 * 2**20
MARK_SECONDS = 5
FORM_BYTES = 2**16  # beside an upload's file
PAGES = (
    pages,
    bank_pages,
    board_pages,
    account_pages,
    event_pages,
    rate_pages,
    policy_pages,
    work_pages,
    upload_pages,
    report_pages,
)
HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'self'; style-src 'self' '{STYLE_HASH}'; frame-ancestors 'none'; form-action 'self'; "
        "base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    host: str = "127.0.0.1"
    port: int = 8000
    max_streams: int = 200
    public_url: str | None = None
    trusted_proxies: tuple[str, ...] = ()
    templates: Path | None = None
    ledger_names: LedgerAccounts = field(default_factory=LedgerAccounts)

    def __post_init__(self) -> None:
        address = urlsplit(self.public_url or "https://example.com")
        if address.scheme not in ("http", "https") or not address.hostname or address.path.strip("/") or address.query:
            raise Refused("--public-url is like https://billing.example.com, with no path")
        for proxy in self.trusted_proxies:
            try:
                ipaddress.ip_network(proxy)
            except ValueError:
                raise Refused(
                    f"--trusted-proxy {proxy!r} is not an address like 10.0.0.5 or a network like 10.0.0.0/24"
                ) from None


class _Guard:
    """Caps a request's body, before it is read if its length is stated, and gives every answer the same headers."""

    def __init__(self, app: ASGIApp, public_url: str | None) -> None:
        self.app, self.public = app, urlsplit(public_url) if public_url else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        if self.public:
            scope["scheme"] = self.public.scheme
            MutableHeaders(scope=scope)["host"] = self.public.netloc
        size, most = 0, MAX_UPLOAD_BYTES + FORM_BYTES if scope["path"] == upload_pages.PATH else MAX_BODY_BYTES
        stated = Headers(scope=scope).get("content-length", "")

        def check(length: int) -> None:
            if length > most:
                raise HTTPException(
                    413, f"the body is over {most // 2**20} MiB, the limit. Send it in parts, or use the command line"
                )

        async def capped() -> Message:
            nonlocal size
            check(int(stated) if stated.isdecimal() else 0)
            message = await receive()
            check(size := size + len(message.get("body", b"")))
            return message

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        await self.app(scope, capped, with_headers)


def _refusal(request: Request, error: Exception) -> Response:
    status, detail, headers = 503, "the store is not answering. Try again shortly", None
    if isinstance(error, cursors.Conflict):
        return api.as_json(feed_routes.conflict_fields(error), 409)
    if isinstance(error, HTTPException):
        status, detail, headers = error.status_code, error.detail, error.headers
    elif isinstance(error, RequestValidationError):
        status, detail = 422, "; ".join(f"{found['loc'][-1]}: {found['msg']}" for found in error.errors())
    elif isinstance(error, Refused):
        status, detail = 404 if isinstance(error, NotFound) else 400, str(error)
    if request.url.path.startswith(("/v1/", "/healthz")):
        return api.as_json({"detail": detail}, status, headers)
    answer = (
        pages.sign_in_page(request, status)
        if status == 401
        else pages.render("refusal.html", None, status, detail=detail)
    )
    answer.headers.update(headers or {})
    return answer


def application(engine: Engine, settings: Settings, closing: Callable[[], bool]) -> FastAPI:
    # FastAPI's documentation pages load from a CDN, so only the OpenAPI document itself is served.
    app = FastAPI(
        title="riderflow",
        version=version("riderflow"),
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,  # a generated client's functions have these names
    )
    app.state.engine, app.state.settings, app.state.closing = engine, settings, closing
    app.state.streams, app.state.writer = Counter(), ThreadPoolExecutor(1, "posted")
    app.state.uploads, app.state.last_full_page = Uploads(), 0.0
    app.add_middleware(_Guard, public_url=settings.public_url)
    for kind in (HTTPException, RequestValidationError, Refused, Unreachable):
        app.add_exception_handler(kind, _refusal)

    @app.get("/healthz", response_model=answers.Health, responses=answers.problems(503))
    def healthz() -> dict[str, str]:
        """Open to all. 200 while the store answers."""
        engine.replays()
        return {"status": "ok"}

    for routes in (feed_routes, api, rate_routes):
        app.include_router(routes.router, responses=answers.problems(400, 401, 403, 404, 422, 503))
    for module in PAGES:
        app.include_router(module.router, include_in_schema=False)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    return app


def _replay(engine: Engine, stop: threading.Event) -> None:
    """Even with more to do it pauses, so that other writers get their turn."""
    busy = False
    while not stop.wait(0.05 if busy else 0.5):
        try:
            busy = engine.replay_step()
        except Exception:
            log.exception("a replay failed, and will be tried again")
            stop.wait(5)


def _mark_feeds(app: FastAPI, stop: threading.Event) -> None:
    """So that a first request far into a feed is quick. It stands aside for a reader, who leaves its own marks."""
    busy = False
    while not stop.wait(0.05 if busy else MARK_SECONDS):
        try:
            is_being_read = time.monotonic() < app.state.last_full_page + MARK_SECONDS
            busy = not is_being_read and cursors.mark_some(app.state.engine.store)
        except Exception:
            busy = False
            log.exception("the feeds could not be marked, and will be tried again")


def serve(engine: Engine, settings: Settings, say: Callable[[str], None]) -> None:
    host, port = settings.host, settings.port
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise Refused(f"cannot listen on {host}:{port} ({error.strerror}). Pass another --port") from None
    # asyncio leaves Nagle's algorithm on for a socket made this way, which would hold each answer for 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    app = application(engine, settings, lambda: server.should_exit)
    proxies = list(settings.trusted_proxies) or None  # uvicorn's default is loopback
    config = uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=10, forwarded_allow_ips=proxies)
    server: uvicorn.Server = uvicorn.Server(config)
    stop = threading.Event()
    for work in (
        lambda: _replay(engine, stop),
        lambda: _mark_feeds(app, stop),
        lambda: asyncio.run(webhooks.dispatch(engine, stop.is_set)),
    ):
        threading.Thread(target=work, daemon=True).start()
    address = settings.public_url or f"http://{f'[{host}]' if ':' in host else host}:{port}/"
    say(f"The console for {engine.store.name} is at {address}")
    try:
        server.run([listener])
    except KeyboardInterrupt:
        say("Stopped.")
    finally:
        stop.set()
