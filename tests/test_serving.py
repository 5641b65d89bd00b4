"""The server among others: behind a proxy, and beside a large post."""

import re
import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress

import httpx
import pytest
import trustme

from riderflow.store.database import Database
from riderflow.web import tokens
from tests.conftest import program
from tests.market import Market, jsonl, read
from tests.server import serving
from tests.services import free_port, wait_for

pytestmark = pytest.mark.server

PROXY = "127.0.0.2"  # not the address that uvicorn trusts by default


@pytest.fixture
def market(tmp_path):
    return Market(Database(str(tmp_path / "store.db"))).send(read())


@contextmanager
def behind_nginx(folder, port, upstream, headers):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "site.pem")
    paths = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(f"""
daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
http {{ access_log off; {paths}
  server {{
    listen 127.0.0.1:{port} ssl; ssl_certificate {folder}/site.pem; ssl_certificate_key {folder}/site.pem;
    location / {{ proxy_pass {upstream}; proxy_bind {PROXY}; {headers} }}
  }}
}}""")
    authority.configure_trust(trusted := ssl.create_default_context())
    command = [program("nginx"), "-e", "stderr", "-c", folder / "nginx.conf"]
    options = {"base_url": f"https://127.0.0.1:{port}", "verify": trusted, "trust_env": False}
    with subprocess.Popen(command) as nginx, httpx.Client(**options) as browser:

        def answers():
            with suppress(httpx.TransportError):
                return browser.get("/healthz").is_success

        try:
            wait_for(answers)
            yield browser
        finally:
            nginx.kill()


@pytest.mark.parametrize("setting", ["--trusted-proxy", "--public-url", None])
def test_behind_a_tls_proxy_the_cookie_is_secure(market, tmp_path, setting):
    port, token = free_port(), tokens.create(market.store, None, "desk", False)
    options = {"--trusted-proxy": [setting, PROXY], "--public-url": [setting, f"https://127.0.0.1:{port}"], None: []}
    headers = "proxy_set_header X-Forwarded-Proto $scheme; proxy_set_header Host $http_host;"
    with (
        serving(market, *options[setting]) as site,
        behind_nginx(tmp_path, port, site.url, "" if setting == "--public-url" else headers) as browser,
    ):
        nonce = re.search(r'name="csrf" value="(\w+)"', browser.get("/login").text)[1]
        signed_in = browser.post("/login", data={"token": token, "csrf": nonce})
        assert ("secure" in signed_in.headers["set-cookie"].lower()) == bool(setting)  # a stranger is not believed
        assert "REP-A" in browser.get(signed_in.headers["location"]).text
        with browser.stream(
            "GET", "/v1/reps/REP-A/events/stream", headers={"Authorization": f"Bearer {token}"}
        ) as feed:
            assert next(line for line in feed.iter_lines() if line.startswith("id:")) == "id: 1"  # not buffered


def test_a_body_over_the_limit_is_refused_before_it_is_sent(market):
    with serving(market) as site, socket.create_connection(("127.0.0.1", httpx.URL(site.url).port), 30) as line:
        token = site.operator.headers["Authorization"]
        line.sendall(
            f"POST /v1/events HTTP/1.1\r\nHost: x\r\nAuthorization: {token}\r\nContent-Length: {10**9}\r\n\r\n".encode()
        )
        assert line.recv(100).startswith(b"HTTP/1.1 413")
        assert (
            site.operator.post("/v1/events", content=iter([b" " * 2**20] * 5)).status_code == 413
        )  # of no stated length


def test_pages_answer_while_posts_wait(market):
    """More posts than the pages have threads, all held up by another writer."""
    answers = []

    def post(number):
        answers.append(site.operator.post("/v1/events", content=jsonl(read(f"n{number}", premise=f"N{number}"))))

    posts = [threading.Thread(target=post, args=(number,)) for number in range(60)]
    with serving(market) as site:
        with market.store.writing():
            for each in posts:
                each.start()
            for _ in range(20):
                assert "REP-A" in site.operator.get("/").text
            assert answers == []
        for each in posts:
            each.join()
    assert [answer.status_code for answer in answers] == [200] * 60
