"""The application: its routes, limits and refusals, and the work that goes on beside it."""

import logging
import socket
import threading
from collections import Counter
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import sqlalchemy as sa
import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from riderflow.engine.core import Engine
from riderflow.engine.explain import NotFound
from riderflow.errors import Refused
from riderflow.web import account_pages, api, desk_pages, pages, rate_pages, webhooks

MAX_BODY_BYTES = 4 * 2**20
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'self'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

log = logging.getLogger(__name__)


class _Guard:
    """Caps a request's body as it arrives, and gives every answer the same headers."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size = 0

        async def capped() -> Message:
            nonlocal size
            message = await receive()
            if (size := size + len(message.get("body", b""))) > MAX_BODY_BYTES:
                raise HTTPException(413, "the body is over 4 MiB, the limit. Send it in parts")
            return message

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        await self.app(scope, capped, with_headers)


def _refusal(request: Request, error: Exception) -> Response:
    status, detail, headers = 503, "the store is not answering. Try again shortly", None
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


def application(engine: Engine, max_streams: int, closing: Callable[[], bool]) -> FastAPI:
    # FastAPI's documentation pages load from a CDN, so only the OpenAPI document itself is served.
    app = FastAPI(title="riderflow", version=version("riderflow"), docs_url=None, redoc_url=None)
    app.state.engine, app.state.max_streams, app.state.closing = engine, max_streams, closing
    app.state.streams = Counter()
    app.add_middleware(_Guard)
    for kind in (HTTPException, RequestValidationError, Refused, sa.exc.OperationalError):
        app.add_exception_handler(kind, _refusal)

    @app.get("/healthz")
    def healthz() -> dict[str, str]:
        """Open to all. 200 while the store answers."""
        engine.replays()
        return {"status": "ok"}

    app.include_router(api.router)
    for module in (pages, account_pages, rate_pages, desk_pages):
        app.include_router(module.router, include_in_schema=False)
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    return app


def _keep_at(work: Callable[[], Any], stop: threading.Event) -> None:
    """Even with more to do it pauses, so that other writers get their turn."""
    busy = False
    while not stop.wait(0.05 if busy else 0.5):
        try:
            busy = bool(work())
        except Exception:
            log.exception("background work failed, and will be tried again")
            stop.wait(5)


def serve(engine: Engine, host: str, port: int, max_streams: int, say: Callable[[str], None]) -> None:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise Refused(f"cannot listen on {host}:{port} ({error.strerror}). Pass another --port") from None
    # asyncio leaves Nagle's algorithm on for a socket made this way, which would hold each answer for 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    app = application(engine, max_streams, lambda: server.should_exit)
    server: uvicorn.Server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=10))
    stop = threading.Event()
    for work in (engine.replay_step, lambda: webhooks.dispatch(engine)):
        threading.Thread(target=_keep_at, args=(work, stop), daemon=True).start()
    say(f"The console for {engine.store.name} is at http://{f'[{host}]' if ':' in host else host}:{port}/")
    try:
        server.run([listener])
    except KeyboardInterrupt:
        say("Stopped.")
    finally:
        stop.set()
