"""The first format."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

POSITION = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    op.create_table(
        "journal",
        sa.Column("pos", POSITION, primary_key=True, autoincrement=False),
        sa.Column("id", sa.Text),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("carry_forward", sa.Boolean, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_index("journal_by_id", "journal", ["id"], unique=True)
    op.create_table(
        "outbox",
        sa.Column("pos", POSITION, primary_key=True, autoincrement=False),
        sa.Column("account", sa.Integer),
        sa.Column("seq", sa.BigInteger),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("day", sa.Date),
        sa.Column("body", sa.Text, nullable=False),
    )
    op.create_index("outbox_by_seq", "outbox", ["account", "seq"], unique=True)
    op.create_table(
        "utilities",
        sa.Column("utility", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("closed_through", sa.Date),
        sa.Column("revision", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "tariff_log",
        sa.Column("pos", POSITION, primary_key=True, autoincrement=False),
        sa.Column("utility", sa.Text, nullable=False),
    )
    op.create_table(
        "accounts",
        sa.Column("account", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("utility", sa.Text, nullable=False),
        sa.Column("rep", sa.Text, nullable=False),
        sa.Column("seq", sa.BigInteger, nullable=False),
    )
    op.create_index("accounts_by_rep", "accounts", ["utility", "rep"], unique=True)
    op.create_table(
        "reads",
        sa.Column("pos", POSITION, primary_key=True, autoincrement=False),
        sa.Column("utility", sa.Text, nullable=False),
        sa.Column("premise", sa.Text, nullable=False),
        sa.Column("premise_hash", sa.Integer, nullable=False),
        sa.Column("account", sa.Integer, nullable=False),
        sa.Column("rate_class", sa.Text, nullable=False),
        sa.Column("period_start", sa.Date, nullable=False),
        sa.Column("period_end", sa.Date, nullable=False),
        sa.Column("ncp_kw", sa.Text),
        sa.Column("recovery_class", sa.Text),
        sa.Column("ended_by", sa.BigInteger),
        sa.Column("past_class", sa.Text),
        sa.Column("past_peak_kw", sa.Text),
        sa.Column("billed_on", sa.Date, nullable=False),
        sa.Column("transition", sa.Text, nullable=False),
        sa.Column("delivery", sa.Text, nullable=False),
        sa.Column("charges", sa.Text, nullable=False),
    )
    op.create_index("reads_by_date", "reads", ["utility", "period_end", "pos"])
    op.create_index("reads_by_premise", "reads", ["premise_hash"])
    op.create_table(
        "invoices",
        sa.Column("account", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("day", sa.Date, primary_key=True, autoincrement=False),
        sa.Column("transition", sa.Text, nullable=False),
        sa.Column("delivery", sa.Text, nullable=False),
        sa.Column("charges", sa.BigInteger, nullable=False),
        sa.Column("first_seq", sa.BigInteger, nullable=False),
        sa.Column("last_seq", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "facts",
        sa.Column("account", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("pos", POSITION, primary_key=True, autoincrement=False),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("day", sa.Date, nullable=False),
    )
    op.create_index("facts_by_day", "facts", ["account", "day"])
    op.create_index("facts_by_type", "facts", ["type", "account"])
    op.create_table(
        "snapshots",
        sa.Column("account", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("day", sa.Date, primary_key=True, autoincrement=False),
        sa.Column("state", sa.Text, nullable=False),
    )
    op.create_table(
        "entries",
        sa.Column("account", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("day", sa.Date, primary_key=True, autoincrement=False),
        sa.Column("type", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("key", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("rank", sa.Integer, nullable=False),
        sa.Column("telling", sa.Integer, nullable=False),
        sa.Column("live", sa.Boolean, nullable=False),
        sa.Column("fields", sa.Text, nullable=False),
    )
    op.create_table(
        "replays",
        sa.Column("replay", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("utility", sa.Text, nullable=False),
        sa.Column("cause", sa.Text, nullable=False),
        sa.Column("cause_pos", sa.BigInteger, nullable=False),
        sa.Column("issued_on", sa.Date, nullable=False),
        sa.Column("first_day", sa.Date, nullable=False),
        sa.Column("last_day", sa.Date, nullable=False),
        sa.Column("classes", sa.Text),
        sa.Column("at_day", sa.Date, nullable=False),
        sa.Column("at_pos", sa.BigInteger, nullable=False),
        sa.Column("total", sa.BigInteger, nullable=False),
        sa.Column("scanned", sa.BigInteger, nullable=False),
        sa.Column("rebilled", sa.BigInteger, nullable=False),
        sa.Column("done", sa.Boolean, nullable=False),
    )
    op.create_table(
        "rejected",
        sa.Column("id", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("pos", sa.BigInteger, nullable=False),
        sa.Column("origin", sa.Text, nullable=False),
        sa.Column("position", sa.BigInteger, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("input", sa.LargeBinary, nullable=False),
        sa.Column("resolved", sa.Boolean, nullable=False),
    )
    op.create_index("rejected_by_place", "rejected", ["origin", "position"])
    op.create_index("rejected_by_pos", "rejected", ["pos"])
    op.create_table(
        "cursors",
        sa.Column("name", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("pos", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "waiting_closes",
        sa.Column("origin", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("position", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
        sa.Column("offsets", sa.Text, nullable=False),
    )
    op.create_table(
        "tokens",
        sa.Column("id", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("rep", sa.Text),
        sa.Column("created_at", sa.BigInteger, nullable=False),
        sa.Column("revoked", sa.Boolean, nullable=False),
    )
    op.create_index("tokens_by_digest", "tokens", ["digest"], unique=True)
    op.create_table(
        "sessions",
        sa.Column("digest", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("token", sa.Text, nullable=False),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "webhooks",
        sa.Column("id", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("url", sa.Text, nullable=False),
        sa.Column("secret", sa.Text, nullable=False),
        sa.Column("rep", sa.Text),
        sa.Column("notice_days", sa.Integer, nullable=False),
        sa.Column("pos", sa.BigInteger, nullable=False),
        sa.Column("noticed", sa.Text, nullable=False),
        sa.Column("failures", sa.Integer, nullable=False),
        sa.Column("retry_at", sa.BigInteger, nullable=False),
        sa.Column("last_error", sa.Text),
    )
    op.create_table(
        "deliveries",
        sa.Column("webhook", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("event", sa.Text, primary_key=True, autoincrement=False),
        sa.Column("rank", sa.BigInteger, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("delivered", sa.Boolean, nullable=False),
    )
    op.create_index("deliveries_waiting", "deliveries", ["webhook", "delivered", "rank"])
