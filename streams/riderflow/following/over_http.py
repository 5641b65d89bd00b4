"""Reading a feed from `riderflow serve`."""

import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from typing import NamedTuple, TypeVar
from urllib.parse import quote

import httpx
import msgspec
from msgspec import Struct

from riderflow.errors import Refused
from riderflow.following.events import Event, FeedChanged, parse_event

T = TypeVar("T")
PAGE = 1000
POLL_SECONDS = 1
TIMEOUT = httpx.Timeout(120, connect=10)
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.5, 30
TRIES = 7  # about half a minute in all
_PASSING = {408, 429, 500, 502, 503, 504}


class Retries:
    """Pauses that double, with jitter. With `tries` of None it never gives up."""

    def __init__(self, tries: int | None = TRIES, complain: Callable[[str], None] = lambda words: None) -> None:
        self.tries, self.complain, self.failures = tries, complain, 0

    def after(self, failure: str, asked_seconds: float = 0) -> None:
        self.failures += 1
        if self.tries and self.failures >= self.tries:
            raise Refused(f"{failure}. It was tried {self.failures} times")
        pause = min(FIRST_PAUSE_SECONDS * 2 ** min(self.failures - 1, 10), LONGEST_PAUSE_SECONDS)
        pause = max(pause * random.uniform(0.75, 1), min(asked_seconds, 300))
        self.complain(f"{failure}. Trying again in {pause:.1f} s")
        time.sleep(pause)


class _Page(Struct):
    events: list[msgspec.Raw]
    cursor: str


class _Feed(Struct):
    utility: str
    seq: int


class _Feeds(Struct):
    feeds: list[_Feed]


class _Answer(NamedTuple):
    status: int
    headers: httpx.Headers
    body: bytes

    @property
    def detail(self) -> str:
        with suppress(ValueError, LookupError, TypeError):
            return str(msgspec.json.decode(self.body)["detail"])[:1000]
        return httpx.codes.get_reason_phrase(self.status)


class Server:
    """One REP's feeds at one address."""

    def __init__(self, url: str, rep: str, token: str, retries: Retries) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host or address.query or address.userinfo:
            raise Refused("the URL is that of `riderflow serve`, like https://billing.example.com")
        if not (token and token.isascii() and token.isprintable()):
            raise Refused("the token is missing, or has a character that no token has")
        self.url, self.retries = url, retries
        self._client = httpx.Client(
            base_url=f"{url.rstrip('/')}/v1/reps/{quote(rep, safe='')}/",
            headers={"Authorization": f"Bearer {token}"},
            timeout=TIMEOUT,
        )

    def close(self) -> None:
        self._client.close()

    def last_seqs(self) -> dict[str, int]:
        """By utility."""
        return {feed.utility: feed.seq for feed in self._get("feeds", {}, _Feeds).feeds}

    def pages(self, utility: str | None, cursor: str | None) -> Iterator[list[Event]]:
        """Up to the feed's end. The next page is fetched while the caller works on the last."""
        asked = {"limit": str(PAGE)} | ({"utility": utility} if utility else {})
        page = self._get("events", asked | {"cursor": cursor or ""}, _Page)
        with ThreadPoolExecutor(1, "next page") as ahead:
            while page.events:
                following = asked | {"cursor": page.cursor}
                coming = ahead.submit(self._try, "events", following)
                yield [
                    *(parse_event(bytes(raw)) for raw in page.events[:-1]),
                    parse_event(bytes(page.events[-1]), page.cursor),
                ]
                page = self._get("events", following, _Page, coming.result())

    def _try(self, path: str, query: dict[str, str]) -> _Answer | str:
        """Or why there is none. httpx must not keep the body: its responses linger until a garbage collection."""
        try:
            with self._client.stream("GET", path, params=query) as response:
                return _Answer(response.status_code, response.headers, b"".join(response.iter_bytes()))
        except httpx.RequestError as error:
            return f"{self.url} cannot be reached ({str(error) or type(error).__name__})"

    def _get(self, path: str, query: dict[str, str], kind: type[T], first: _Answer | str | None = None) -> T:
        """`first` is how a first try has ended."""
        answer = first or self._try(path, query)
        while isinstance(answer, str) or answer.status in _PASSING:
            if isinstance(answer, str):
                self.retries.after(answer)
            else:
                asked = answer.headers.get("retry-after", "")
                self.retries.after(self._refusal(answer), int(asked) if asked.isdecimal() else 0)
            answer = self._try(path, query)
        self.retries.failures = 0
        if answer.status == httpx.codes.CONFLICT:
            raise FeedChanged(f"at {query['utility']}, {answer.detail}" if "utility" in query else answer.detail)
        if answer.status != httpx.codes.OK:
            raise Refused(self._refusal(answer))
        try:
            return msgspec.json.decode(answer.body, type=kind)
        except msgspec.DecodeError as why:
            raise Refused(f"{self.url} does not answer as this release of `riderflow serve` does: {why}") from None

    def _refusal(self, answer: _Answer) -> str:
        moved = f". It has moved to {answer.headers['location']}" if "location" in answer.headers else ""
        return f"{self.url} answers {answer.status}: {answer.detail}{moved}"


def feed(
    url: str, rep: str, token: str, *, utility: str | None = None, cursor: str | None = None, wait: bool = False
) -> Iterator[Event]:
    """A REP's events at one utility, from the start or from an event's `cursor`. With `wait` it never ends.

    Raises `FeedChanged` if the utility no longer holds what was read up to the cursor.
    """
    with closing(Server(url, rep, token, Retries(None if wait else TRIES))) as server:
        while True:
            for page in server.pages(utility, cursor):
                yield from page
                cursor = page[-1].cursor
            if not wait:
                return
            time.sleep(POLL_SECONDS)
