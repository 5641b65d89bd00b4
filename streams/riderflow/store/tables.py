"""The tables. The journal, the outbox, its amounts and the plans only grow; `DERIVED` follows from the journal."""

from datetime import date
from decimal import Decimal
from typing import Any

import cramjam
import sqlalchemy as sa
from sqlalchemy import BigInteger, Boolean, Column, Date, Index, Integer, LargeBinary, MetaData, Table, Text

from riderflow.dates import day_number, day_of

# The newest migration. Knowing it here spares every command the import of Alembic.
REVISION = "0004"

# SQLite makes a key the row's own address only if its type is INTEGER, which there has 64 bits.
Position = BigInteger().with_variant(Integer, "sqlite")


class Exact(sa.TypeDecorator[Decimal]):
    """A decimal kept as text: SQLite would store a NUMERIC as a float."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Decimal | None, dialect: Any) -> str | None:
        return None if value is None else f"{value:f}"

    def process_result_value(self, value: str | None, dialect: Any) -> Decimal | None:
        return None if value is None else Decimal(value)


class DayNumber(sa.TypeDecorator[date]):
    """A date kept as days since 1970, in the largest tables: on SQLite that takes two bytes, and its text ten."""

    impl = Integer
    cache_ok = True

    def process_bind_param(self, value: date | None, dialect: Any) -> int | None:
        return None if value is None else day_number(value)

    def process_result_value(self, value: int | None, dialect: Any) -> date | None:
        return None if value is None else day_of(value)


class LongText(sa.TypeDecorator[str]):
    """PostgreSQL compresses a long text by itself. On SQLite this does; those of earlier releases stay plain."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Any) -> str | bytes | None:
        return bytes(cramjam.zstd.compress(value.encode(), level=1)) if value and dialect.name == "sqlite" else value

    def process_result_value(self, value: str | bytes | None, dialect: Any) -> str | None:
        return bytes(cramjam.zstd.decompress(value)).decode() if isinstance(value, bytes) else value


def _key(name: str, kind: Any = Position) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _given(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _index_of_those_with(column: str, name: str, *columns: str) -> Index:
    given = sa.text(f"{column} IS NOT NULL")
    return Index(name, *columns, sqlite_where=given, postgresql_where=given)


metadata = MetaData()
_IS_A_FEE = sa.text("role = 'service'")
HAS_A_LOCK = sa.text("runs LIKE '%period_closed%'")  # of a row of the journal

# Every accepted event, byte for byte, in the order processed, with the engine's own steps. See journal.py.
journal = Table(
    "journal_batches",
    metadata,
    _key("last_pos"),
    _given("block", BigInteger),
    _given("runs", Text),
    _given("body", LargeBinary),
    Index("journal_by_block", "block"),
    Index("journal_locks", "last_pos", sqlite_where=HAS_A_LOCK, postgresql_where=HAS_A_LOCK),
)
# A key is in one of these two. See event_keys.py.
event_keys, new_event_keys = (
    Table(name, metadata, _key("hash", Integer), _key("pos", BigInteger), sqlite_with_rowid=False)
    for name in ("event_keys", "new_event_keys")
)

plans = Table("plans", metadata, _key("plan"), _given("rendering", Integer), _given("unpriced", Text))
prices = Table(
    "plan_prices",
    metadata,
    _key("plan", BigInteger),
    _key("line", Integer),
    _given("quantity_at", Integer),  # which of a charge's quantities it is billed on, from 0
    _given("rider", Text),
    _given("unit", Text),
    _given("factor", Exact),
    Column("effective", Date),
    _given("receivable", Text),
    _given("assumed", Boolean),
    _given("provisional", Boolean),
    Column("standby_days", Integer),
    Column("period_days", Integer),
    Column("prorated_days", Integer),
    Column("month_days", Integer),
    _given("projected", Boolean),
    Column("code", Text),
    Column("reference", Text),
    Column("source", Text),
)

# What a charge came to. Reads of the same size share a row: see shared.py.
amounts = Table(
    "amounts",
    metadata,
    _key("number"),
    _given("cents", Text),  # with commas between, as are the quantities
    _given("plan", BigInteger),
    _given("quantities", Text),
    Index("amounts_by_cents", "cents"),
)

# Every event published. Writers take turns, so `pos` is also the order of commit and is safe as a cursor.
outbox = Table(
    "outbox",
    metadata,
    _key("pos"),
    Column("account", Integer),
    Column("seq", BigInteger),
    Column("day", DayNumber),
    Column("type", Text),  # null for a charge, which has the columns after `body` instead
    Column("body", Text),
    Column("read_pos", BigInteger),
    Column("amounts", BigInteger),
    Column("due_on", DayNumber),
    Column("forgone", Text),  # cents for each line, with commas between
    Column("kind", Text),  # null: the original
    Column("number", Integer),  # null: the read's first
    Column("cause", Text),
    Column("cites_read", Boolean),
    Column("reverses_day", DayNumber),
    Index("outbox_by_seq", "account", "seq", unique=True),
    _index_of_those_with("forgone", "outbox_forgone", "account", "day"),
)

utilities = Table(
    "utilities",
    metadata,
    _key("utility", Text),
    Column("closed_through", Date),
    _given("revision", BigInteger),
    Column("locked_through", Date),
    Column("feed_version", Integer),
)

# A utility's book editions and rate changes, by journal position. The last is its `revision`.
tariff_log = Table(
    "tariff_log", metadata, _key("pos"), _given("utility", Text), _given("type", Text), _given("body", LargeBinary)
)

accounts = Table(
    "accounts",
    metadata,
    _key("account", Integer),
    _given("utility", Text),
    _given("rep", Text),
    _given("seq", BigInteger),
    Index("accounts_by_rep", "utility", "rep", unique=True),
)

# Rows are in the order in which their premises were first read, so one cycle's reads change rows that lie together.
premises = Table(
    "premises",
    metadata,
    _key("pos"),  # of its first read
    _given("utility", Text),
    _given("premise", Text),
    _given("last_pos", BigInteger),  # of the read that came last, from which `reads.previous` leads to the others
    Column("rules", Integer),  # a digest of the book's rules under which `state` was folded; null: not folded yet
    Column("state", Text),
    Index("premises_by_name", "premise", "utility", unique=True),
    postgresql_with={"fillfactor": 45},  # a cycle changes whole pages. With room on each, that touches no index
)

# What the reads of one class and cycle have in common: see shared.py.
read_kinds = Table(
    "read_kinds",
    metadata,
    _key("number", Integer),
    _given("period_start", DayNumber),
    _given("rate_class", Text),
    _given("estimated", Boolean),
    Column("sender", Text),  # where another sender had used its id first
    Column("recovery_class", Text),
    Column("plain_options", Integer),  # for a read that says nothing of its premise but kWh: its options, as bits
    Index("read_kinds_by_date", "period_start"),
)

reads = Table(
    "reads",
    metadata,
    _key("pos"),
    _given("id", Text),
    _given("premise", Text),
    _given("account", Integer),
    _given("kind", Integer),
    _given("period_end", DayNumber),
    _given("kwh", Exact),
    Column("demands", Text),  # a JSON object
    Column("suspect", Text),
    Column("replaces", Text),
    Column("x12_transaction", Text),
    Column("role", Text),  # null: a read to bill. Else "history", or "service" for a service fee
    Column("previous", BigInteger),
    # A correction may change the rest.
    _given("charges", Text),  # outbox positions: those of the reads that it replaced, then its own
    Column("ended_by", BigInteger),  # the journal position of what replaced or canceled it
    Column("review", Text),
    Column("limit_from", DayNumber),  # where the time limit counts from another day than that of its first charge
    Column("true_up_from", DayNumber),  # of an estimated read: the day that its period was first invoiced
    Column("past_class", Text),
    Column("past_peak_kw", Exact),
    Column("past_load_factor", Exact),
    Column("past_4cp", Boolean),
    Index("reads_by_date", "period_end", "pos").ddl_if("postgresql"),
    Index("reads_by_day", "period_end").ddl_if("sqlite"),  # where every index ends with the row's key
    Index("reads_of_fees", "period_end", sqlite_where=_IS_A_FEE, postgresql_where=_IS_A_FEE),
    _index_of_those_with("review", "reads_in_review", "pos"),
    _index_of_those_with("true_up_from", "reads_estimated", "account", "true_up_from"),
)

# The cancels that give a period and no read's id, and the 867 reads that were kept and never billed.
period_events = Table(
    "period_events",
    metadata,
    _key("pos"),
    _given("utility", Text),
    _given("premise", Text),
    Index("period_events_by_premise", "premise", "utility"),
)

invoices = Table(
    "invoice_totals",
    metadata,
    _key("account", Integer),
    _key("day", Date),
    _given("transition", Exact),
    _given("delivery", Exact),
    _given("charges", BigInteger),
    _given("first_seq", BigInteger),
    _given("last_seq", BigInteger),
)

# What the corrections billed on `day` took off the invoice of `invoice_day`.
reductions = Table(
    "reductions",
    metadata,
    _key("account", Integer),
    _key("day", Date),
    _key("invoice_day", Date),
    _given("transition", Exact),
    _given("delivery", Exact),
)

revenue = Table(
    "revenue",
    metadata,
    _key("day", Date),
    _key("utility", Text),
    _key("period_end", Date),
    _key("rate_class", Text),
    _given("cents", Text),  # a JSON object by rider
)

# The lines that stand and are provisional or unpriced, summed.
unsettled = Table(
    "unsettled",
    metadata,
    _key("utility", Text),
    _key("rider", Text),
    _key("state", Text),
    _key("period_end", Date),
    _key("invoiced_on", Date),
    _given("reads", BigInteger),
    _given("amount", Exact),
)

facts = Table(
    "facts",
    metadata,
    _key("account", Integer),
    _key("pos"),
    _given("id", Text),
    _given("type", Text),
    _given("day", Date),
    _given("body", LargeBinary),
    Column("advised_on", Date),  # of a payment whose advice came after the money
    _index_of_those_with("advised_on", "facts_advised", "account", "advised_on"),
    Column("names", Text),  # the id of the event that it is about
    _index_of_those_with("names", "facts_naming", "account", "names"),
    Column("invoice", Text),  # of a dispute or a waiver
    _index_of_those_with("invoice", "facts_by_invoice", "account", "invoice"),
    Index("facts_by_day", "account", "day"),
    Index("facts_by_type", "type", "account"),
    Index("facts_by_pos", "pos"),
)

# Each account at the last closed day and at the end of each month with activity.
snapshots = Table(
    "snapshots",
    metadata,
    _key("account", Integer),
    _key("day", Date),
    _given("state", LongText),
    Column("locked", Boolean),  # it was there when the last period was locked, so nothing up to it has changed since
    Column("ahead", Boolean),  # of the feed: the entries that lead to it are not posted yet
    _index_of_those_with("ahead", "snapshots_ahead", "account"),
)

# What each account's reports showed for a period as it was locked. Never edited.
periods = Table("periods", metadata, _key("account", Integer), _key("through", Date), _given("figures", Text))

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

# Each account's last balance_stated, and how many it has had for that day.
stated_balances = Table(
    "stated_balances",
    metadata,
    _key("account", Integer),
    _given("day", Date),
    _given("number", Integer),
    _given("fields", Text),
)
# The digest of a feed through some of its events. Those who read the feed note them, and they only save time.
feed_marks = Table(
    "feed_marks", metadata, _key("account", Integer), _key("seq", BigInteger), _given("digest", LargeBinary)
)

replays = Table(
    "replays",
    metadata,
    _key("replay", Integer),
    _given("utility", Text),
    _given("cause", Text),
    _given("cause_pos", BigInteger),
    _given("issued_on", Date),
    _given("first_day", Date),
    _given("last_day", Date),
    Column("classes", Text),  # null: every class, with each read's past worked out again
    _given("at_day", Date),
    _given("at_pos", BigInteger),
    _given("total", BigInteger),
    _given("scanned", BigInteger),
    _given("rebilled", BigInteger),
    _given("done", Boolean),
    Column("past_limit", Text),
    Column("past_limit_rider", Text),
)

rejected = Table(
    "rejected",
    metadata,
    _key("id", Text),
    _given("pos", BigInteger),
    _given("origin", Text),
    _given("position", BigInteger),
    _given("reason", Text),
    _given("input", LargeBinary),
    _given("resolved", Boolean),
    Column("choices", Text),  # the flags that it first came with. Null: an earlier release rejected it
    Column("payment", Text),  # of a payment: what it says of itself
    _index_of_those_with("payment", "rejected_payments", "pos"),
    Column("identity", Text),  # while it is open: the name by which its mended event will be known
    _index_of_those_with("identity", "rejected_by_identity", "identity"),
    Index("rejected_by_place", "origin", "position"),
    Index("rejected_by_pos", "pos"),
)

# Events that came before the one that they name.
waiting = Table(
    "waiting",
    metadata,
    _key("pos"),
    _given("id", Text),
    _given("awaits", Text),
    _given("reason", Text),
    _given("origin", Text),
    _given("position", BigInteger),
    _given("sent_with", Text),
    _given("body", LargeBinary),
    Index("waiting_by_awaits", "awaits"),
    Index("waiting_by_id", "id"),
)

# The lines of the bank statements that were reconciled.
bank_lines = Table(
    "bank_lines",
    metadata,
    _key("id", Text),
    _given("kind", Text),
    _given("day", Date),
    _given("amount", Exact),
    _given("bank_account", Text),  # its last four digits
    _given("text", Text),
    Column("payment", Text),  # what format 0003 had matched it to: a utility, a REP and an id on each line
    Column("dismissed_by", Text),
    Column("by_duns", Text),  # the REPs whose DUNS numbers its text had
    Column("withdrawn", Boolean),
    Index("bank_lines_by_day", "day"),
)
# The days of which a final statement gave every credit, and those that the bank has corrected.
bank_days = Table("bank_days", metadata, _key("first_day", Date), _given("last_day", Date))
bank_corrections = Table(
    "bank_corrections", metadata, _key("bank_account", Text), _key("day", Date), _given("written_at", Text)
)
# One row: where the last reconciliation left something over. It only saves time, so a rebuild leaves it behind.
bank_review = Table("bank_review", metadata, _key("id", Integer), _given("state", Text))

# The worker's notes: how far it has consumed and published, and day closes that wait for earlier messages.
offsets = Table(
    "offsets",
    metadata,
    _key("topic", Text),
    _key("partition", Integer),
    _given("position", BigInteger),
    Column("last_offset", BigInteger),  # with its digest, shows whether the topic is still the same one
    Column("last_digest", Text),
)
cursors = Table("cursors", metadata, _key("name", Text), _given("pos", BigInteger))
notes = Table("notes", metadata, _key("name", Text), _given("text", Text))
waiting_closes = Table(
    "waiting_closes",
    metadata,
    _key("origin", Text),
    _key("position", BigInteger),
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
    _given("created_at", BigInteger),
    _given("revoked", Boolean),
    Column("read_only", Boolean),
    Index("tokens_by_digest", "digest", unique=True),
)
sessions = Table("sessions", metadata, _key("digest", Text), _given("token", Text), _given("expires_at", BigInteger))

webhooks = Table(
    "webhooks",
    metadata,
    _key("id", Text),
    _given("url", Text),
    _given("secret", Text),
    Column("rep", Text),
    _given("notice_days", Integer),
    _given("pos", BigInteger),
    _given("noticed", Text),  # the closed days for which deadlines were last looked at
    _given("failures", Integer),
    _given("retry_at", BigInteger),
    Column("last_error", Text),
    Column("gone", Boolean),  # it answered 410
)
deliveries = Table(
    "deliveries",
    metadata,
    _key("webhook", Text),
    _key("event", Text),
    _given("rank", BigInteger),
    _given("body", Text),
    _given("delivered", Boolean),
    Index("deliveries_waiting", "webhook", "delivered", "rank"),
)

DERIVED = (
    *(outbox, utilities, tariff_log, accounts, reads, event_keys, premises),
    *(invoices, reductions, revenue, facts, snapshots, entries, replays, unsettled, periods, period_events),
    stated_balances,
)
