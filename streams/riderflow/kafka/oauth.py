"""Tokens for SASL OAUTHBEARER: from a file that something else keeps fresh, or by OAuth's client credentials."""

import asyncio
import ssl
import time
from collections.abc import Callable
from pathlib import Path

from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError

from riderflow.errors import Refused

ASK_SECONDS = 10


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, setting: Callable[[str], str | None], secret: str | None) -> None:
        self._file, self._url, self._scope = setting("TOKEN_FILE"), setting("TOKEN_URL"), setting("SCOPE")
        self._client, self._ca_file = (setting("USERNAME") or "", secret or ""), setting("CA_FILE")
        self._extensions = dict(pair.partition("=")[::2] for pair in (setting("EXTENSIONS") or "").split(",") if pair)
        self._token, self._good_until = "", 0.0
        if not (self._file or (self._url and all(self._client))):
            raise Refused(
                "OAUTHBEARER needs RIDERFLOW_KAFKA_TOKEN_FILE, or _TOKEN_URL with the client's id and secret "
                "in _USERNAME and _PASSWORD"
            )

    def extensions(self) -> dict[str, str]:
        return self._extensions

    async def token(self) -> str:
        if self._file:
            return (await asyncio.to_thread(Path(self._file).read_text)).strip()
        if time.monotonic() >= self._good_until:
            await self._ask()
        return self._token

    async def _ask(self) -> None:
        import httpx

        trusted = ssl.create_default_context()
        if self._ca_file:
            trusted.load_verify_locations(self._ca_file)
            trusted.verify_flags &= ~ssl.VERIFY_X509_STRICT  # as for the broker
        form = {"grant_type": "client_credentials", **({"scope": self._scope} if self._scope else {})}
        try:
            async with asyncio.timeout(ASK_SECONDS), httpx.AsyncClient(verify=trusted) as http:
                granted = (await http.post(self._url or "", data=form, auth=self._client)).raise_for_status().json()
            self._token = granted["access_token"]
            self._good_until = time.monotonic() + int(granted.get("expires_in", 0)) / 2
        except (httpx.HTTPError, TimeoutError, ValueError, LookupError, TypeError) as error:
            raise KafkaConnectionError(f"RIDERFLOW_KAFKA_TOKEN_URL gave no token: {error!r}") from None
