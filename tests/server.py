"""`riderflow serve` as a process, with clients for it."""

import sqlite3
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from riderflow.web import tokens
from tests.services import free_port, wait_for


class Site:
    def __init__(self, market, port, stack):
        self.market, self.url, self.stack = market, f"http://127.0.0.1:{port}", stack
        self.anonymous, self.operator = self._client({}), self.client(None)

    def _client(self, headers):
        return self.stack.enter_context(httpx.Client(base_url=self.url, headers=headers, trust_env=False, timeout=60))

    def client(self, rep, read_only=False):
        token = tokens.create(self.market.store, rep, rep or "desk", read_only)
        return self._client({"Authorization": f"Bearer {token}"})

    def answers(self):
        with suppress(httpx.TransportError):
            return self.anonymous.get("/healthz")


@contextmanager
def serving(market, *options):
    port = free_port()
    command = [sys.executable, "-m", "riderflow", "serve", "--db", market.store.location, "--port", str(port), *options]
    with ExitStack() as stack:
        stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
        site = Site(market, port, stack)
        wait_for(site.answers)
        yield site


@contextmanager
def receiving(handle):
    """Somebody else's HTTP server. `handle` gets each request, a POST with its `body`, and calls `answer`."""

    class Request(BaseHTTPRequestHandler):
        def do_POST(self):
            self.body = self.rfile.read(int(self.headers["Content-Length"]))
            with suppress(ConnectionError):
                handle(self)

        def do_GET(self):
            handle(self)

        def answer(self, status, body="", **headers):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name.replace("_", "-"), value)
            self.end_headers()
            self.wfile.write(body.encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Request) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def _copy_store(source, target):
    with closing(sqlite3.connect(source)) as one, closing(sqlite3.connect(target)) as other:
        one.backup(other)


def back_up(market, path):
    _copy_store(market.store.location, path)


def restore_over(market, path):
    """Under whatever has the store open."""
    _copy_store(path, market.store.location)
