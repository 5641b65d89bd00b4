"""The tables. `journal` and `outbox` are only ever appended to; what `verify` compares follows from the journal."""

from decimal import Decimal
from typing import Any
from zlib import crc32

import sqlalchemy as sa
from sqlalchemy import Boolean, Column, Date, Index, Integer, LargeBinary, MetaData, Table, Text

# The newest migration. Knowing it here spares every command the import of Alembic.
REVISION = "0001"

# SQLite makes a key the row's own address only if its type is INTEGER, which there has 64 bits.
Position = sa.BigInteger().with_variant(Integer, "sqlite")


class Exact(sa.TypeDecorator[Decimal]):
    """A decimal kept as text: SQLite would store a NUMERIC as a float."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Decimal | None, dialect: Any) -> str | None:
        return None if value is None else f"{value:f}"

    def process_result_value(self, value: str | None, dialect: Any) -> Decimal | None:
        return None if value is None else Decimal(value)


def premise_hash(premise: str) -> int:
    return crc32(premise.encode()) - 2**31


def _key(name: str, kind: Any = Position) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _given(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


metadata = MetaData()

# Every accepted event, byte for byte, in the order processed. The engine's own steps are here too, with no id.
journal = Table(
    "journal",
    metadata,
    _key("pos"),
    Column("id", Text),
    _given("type", Text),
    _given("carry_forward", Boolean),
    _given("body", LargeBinary),
    Index("journal_by_id", "id", unique=True),
)

# Every event told. Writers take turns, so `pos` is also the order of commit and is safe as a cursor.
outbox = Table(
    "outbox",
    metadata,
    _key("pos"),
    Column("account", Integer),
    Column("seq", sa.BigInteger),
    _given("type", Text),
    Column("day", Date),
    _given("body", Text),
    Index("outbox_by_seq", "account", "seq", unique=True),
)

utilities = Table(
    "utilities", metadata, _key("utility", Text), Column("closed_through", Date), _given("revision", sa.BigInteger)
)

# The journal positions of a utility's book editions and rate changes. The last is its `revision`.
tariff_log = Table("tariff_log", metadata, _key("pos"), _given("utility", Text))

accounts = Table(
    "accounts",
    metadata,
    _key("account", Integer),
    _given("utility", Text),
    _given("rep", Text),
    _given("seq", sa.BigInteger),
    Index("accounts_by_rep", "utility", "rep", unique=True),
)

reads = Table(
    "reads",
    metadata,
    _key("pos"),
    _given("utility", Text),
    _given("premise", Text),
    _given("premise_hash", Integer),
    _given("account", Integer),
    _given("rate_class", Text),
    _given("period_start", Date),
    _given("period_end", Date),
    Column("ncp_kw", Exact),
    Column("recovery_class", Text),
    Column("ended_by", sa.BigInteger),  # the journal position of what replaced or cancelled it
    Column("past_class", Text),
    Column("past_peak_kw", Exact),
    _given("billed_on", Date),
    _given("transition", Exact),
    _given("delivery", Exact),
    _given("charges", Text),  # the outbox positions of its charges; the last one stands
    # Premises come in no order, so each batch rewrites much of this index. A hash keeps it to a third of the size.
    Index("reads_by_premise", "premise_hash"),
    Index("reads_by_date", "utility", "period_end", "pos"),
)

invoices = Table(
    "invoices",
    metadata,
    _key("account", Integer),
    _key("day", Date),
    _given("transition", Exact),
    _given("delivery", Exact),
    _given("charges", sa.BigInteger),
    _given("first_seq", sa.BigInteger),
    _given("last_seq", sa.BigInteger),
)

facts = Table(
    "facts",
    metadata,
    _key("account", Integer),
    _key("pos"),
    _given("type", Text),
    _given("day", Date),
    Index("facts_by_day", "account", "day"),
    Index("facts_by_type", "type", "account"),
)

# Each account at the last closed day and at the end of each month with activity.
snapshots = Table("snapshots", metadata, _key("account", Integer), _key("day", Date), _given("state", Text))

# What the ledger has implied so far, and whether it still does.
entries = Table(
    "entries",
    metadata,
    _key("account", Integer),
    _key("day", Date),
    _key("type", Text),
    _key("key", Text),
    _given("rank", Integer),
    _given("telling", Integer),
    _given("live", Boolean),
    _given("fields", Text),
)

replays = Table(
    "replays",
    metadata,
    _key("replay", Integer),
    _given("utility", Text),
    _given("cause", Text),
    _given("cause_pos", sa.BigInteger),
    _given("issued_on", Date),
    _given("first_day", Date),
    _given("last_day", Date),
    Column("classes", Text),  # null: every class, with each read's past worked out again
    _given("at_day", Date),
    _given("at_pos", sa.BigInteger),
    _given("total", sa.BigInteger),
    _given("scanned", sa.BigInteger),
    _given("rebilled", sa.BigInteger),
    _given("done", Boolean),
)

rejected = Table(
    "rejected",
    metadata,
    _key("id", Text),
    _given("pos", sa.BigInteger),
    _given("origin", Text),
    _given("position", sa.BigInteger),
    _given("reason", Text),
    _given("input", LargeBinary),
    _given("resolved", Boolean),
    Index("rejected_by_place", "origin", "position"),
    Index("rejected_by_pos", "pos"),
)

# The worker's notes: how far the relay has published, and day closes that wait for earlier messages.
cursors = Table("cursors", metadata, _key("name", Text), _given("pos", sa.BigInteger))
waiting_closes = Table(
    "waiting_closes",
    metadata,
    _key("origin", Text),
    _key("position", sa.BigInteger),
    _given("body", LargeBinary),
    _given("offsets", Text),
)

tokens = Table(
    "tokens",
    metadata,
    _key("id", Text),
    _given("digest", Text),
    _given("name", Text),
    Column("rep", Text),  # null: an operator
    _given("created_at", sa.BigInteger),
    _given("revoked", Boolean),
    Index("tokens_by_digest", "digest", unique=True),
)
sessions = Table("sessions", metadata, _key("digest", Text), _given("token", Text), _given("expires_at", sa.BigInteger))

webhooks = Table(
    "webhooks",
    metadata,
    _key("id", Text),
    _given("url", Text),
    _given("secret", Text),
    Column("rep", Text),
    _given("notice_days", Integer),
    _given("pos", sa.BigInteger),
    _given("noticed", Text),  # the closed days for which deadlines were last looked at
    _given("failures", Integer),
    _given("retry_at", sa.BigInteger),
    Column("last_error", Text),
)
deliveries = Table(
    "deliveries",
    metadata,
    _key("webhook", Text),
    _key("event", Text),
    _given("rank", sa.BigInteger),
    _given("body", Text),
    _given("delivered", Boolean),
    Index("deliveries_waiting", "webhook", "delivered", "rank"),
)

DERIVED = (outbox, utilities, tariff_log, accounts, reads, invoices, facts, snapshots, entries, replays)
