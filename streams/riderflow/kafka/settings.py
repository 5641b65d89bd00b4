"""How to reach Kafka, and what the topics are called."""

import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from riderflow.errors import Refused, unknown
from riderflow.kafka.oauth import TokenProvider

PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")
CODECS = ("gzip", "snappy", "lz4", "zstd", "none")
READS, RATES, ACCOUNTS = "meter-reads", "rate-changes", "account-events"
STATUS, REJECTED, RELAY = "account-status", "rejected", "relay"
ALERTS, MONITOR_ACCOUNTS, MONITOR_ALERTED = "alerts", "monitor.accounts", "monitor.alerted"
COMPACTED = (RELAY, MONITOR_ACCOUNTS, MONITOR_ALERTED)
INPUTS = (READS, RATES, ACCOUNTS)
CLOSES = ("day_closed", "period_closed")  # each waits for all that was published before it


def home_of(event_type: str, has_rep: bool = True) -> str:
    """A void with no REP takes back a rate change, so it needs the right to change rates."""
    if event_type in ("meter_read", "read_cancelled", "read_released"):
        return READS
    return (
        RATES
        if event_type in ("rate_change", "rates_confirmed", "billing_policy")
        or (event_type == "voided" and not has_rep)
        else ACCOUNTS
    )


@dataclass(frozen=True)
class Settings:
    broker: str
    prefix: str = "riderflow"
    partitions: int = 6
    replicas: int = -1  # the broker's default
    session_ms: int = 10_000
    compression: str = "gzip"  # the one codec that every consumer can read
    security: dict[str, Any] = field(default_factory=dict, repr=False)  # holds the password

    @classmethod
    def of(cls, broker: str, environment: Mapping[str, str]) -> "Settings":
        def number(name: str, default: int) -> int:
            text = environment.get(f"RIDERFLOW_{name}")
            if text and not re.fullmatch(r"[1-9][0-9]{0,6}", text):
                raise Refused(f"RIDERFLOW_{name} is {text!r}, not a whole number above zero")
            return int(text) if text else default

        if not re.fullmatch(r"[\w.\[\]:-]+:[0-9]{1,5}(,[\w.\[\]:-]+:[0-9]{1,5})*", broker):
            raise Refused("--broker is host:port, or several with commas between")
        prefix = environment.get("RIDERFLOW_TOPIC_PREFIX") or cls.prefix
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,100}", prefix):
            raise Refused(f"RIDERFLOW_TOPIC_PREFIX is {prefix!r}, not 1 to 100 of A-Z a-z 0-9 . _ -")
        numbers = number("PARTITIONS", cls.partitions), number("REPLICAS", cls.replicas)
        if (codec := (environment.get("RIDERFLOW_COMPRESSION") or cls.compression).lower()) not in CODECS:
            raise unknown("RIDERFLOW_COMPRESSION", codec, CODECS)
        return cls(broker, prefix, *numbers, number("SESSION_MS", cls.session_ms), codec, _security(environment))

    @property
    def client(self) -> dict[str, Any]:
        return {"bootstrap_servers": self.broker.split(","), "client_id": "riderflow", **self.security}

    @property
    def producer(self) -> dict[str, Any]:
        return {**self.client, "compression_type": None if self.compression == "none" else self.compression}

    @property
    def group(self) -> str:
        return f"{self.prefix}.workers"

    def topic(self, name: str) -> str:
        return f"{self.prefix}.{name}"

    def feed(self, rep: str) -> str:
        return self.topic(f"feed.{rep}")


def _security(environment: Mapping[str, str]) -> dict[str, Any]:
    def setting(name: str) -> str | None:
        return environment.get(f"RIDERFLOW_KAFKA_{name}") or None

    protocol = (setting("SECURITY_PROTOCOL") or "PLAINTEXT").upper()
    if protocol not in PROTOCOLS:
        raise unknown("RIDERFLOW_KAFKA_SECURITY_PROTOCOL", protocol, PROTOCOLS)
    options: dict[str, Any] = {"security_protocol": protocol}
    if protocol.endswith("SSL"):
        try:
            context = options["ssl_context"] = ssl.create_default_context(cafile=setting("CA_FILE"))
            if setting("CA_FILE"):  # Python 3.13 would refuse a homemade CA that lacks an optional extension
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            if certificate := setting("CERT_FILE"):
                context.load_cert_chain(certificate, setting("KEY_FILE"))
        except OSError as error:
            raise Refused(f"RIDERFLOW_KAFKA_CA_FILE, _CERT_FILE or _KEY_FILE cannot be used: {error}") from None
    if protocol.startswith("SASL"):
        mechanism, file = (setting("SASL_MECHANISM") or "PLAIN").upper(), setting("PASSWORD_FILE")
        password = Path(file).read_text().rstrip("\r\n") if file else setting("PASSWORD")
        if mechanism not in MECHANISMS:
            raise unknown("RIDERFLOW_KAFKA_SASL_MECHANISM", mechanism, MECHANISMS)
        if mechanism == "OAUTHBEARER":
            provider = TokenProvider(setting, password)
            return options | {"sasl_mechanism": mechanism, "sasl_oauth_token_provider": provider}
        if not (setting("USERNAME") and password):
            raise Refused("SASL needs RIDERFLOW_KAFKA_USERNAME, and RIDERFLOW_KAFKA_PASSWORD or _PASSWORD_FILE")
        options |= {
            "sasl_mechanism": mechanism,
            "sasl_plain_username": setting("USERNAME"),
            "sasl_plain_password": password,
        }
    return options
