"""Smaller reads and charges, ids that belong to their senders, the bank's evidence, and feeds that a REP can prove.

Every read and charge is copied to a new table. No entry or snapshot is touched.
"""

import re
from functools import partial
from typing import Any, cast

import cramjam
import orjson
import sqlalchemy as sa
from alembic import context, op

from riderflow.deciding.intake import ID_IS_TAKEN
from riderflow.events.billing import ReadCancelled
from riderflow.events.codec import decode
from riderflow.events.reads import MeterRead
from riderflow.events.rejected_input import identity_of
from riderflow.events.rejected_payments import payment_in

revision = "0004"
down_revision = "0003"
_POSITION = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    _share_what_reads_have_in_common(op.get_bind())
    _share_what_charges_have_in_common(op.get_bind())
    _let_senders_share_ids(op.get_bind())
    _find_rejected_payments(op.get_bind())
    _name_open_rejections(op.get_bind())
    _index_cancels_by_period(op.get_bind())
    _keep_the_banks_evidence(op.get_bind())
    _bound_hindsight(op.get_bind())
    _extend_the_feeds(op.get_bind())
    _note_what_reads_refer_to(op.get_bind())
    _index_where("journal_locks", "journal_batches", ["last_pos"], "runs LIKE '%period_closed%'")
    if op.get_bind().dialect.name == "postgresql":
        op.execute("ALTER TABLE premises SET (fillfactor = 45)")


def _key(name: str, kind: Any = _POSITION) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _columns(nullable: bool, **kinds: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=nullable) for name, kind in kinds.items()]


def _index_where(name: str, table: str, columns: list[str], where: str) -> None:
    op.create_index(name, table, columns, sqlite_where=sa.text(where), postgresql_where=sa.text(where))


def _day_number(db: sa.Connection, column: str) -> str:
    if db.dialect.name == "postgresql":
        return f"({column} - DATE '1970-01-01')"
    return f"CAST(julianday({column}) - 2440587.5 AS INTEGER)"


def _copy_into_new(db: sa.Connection, table: str, columns: list[sa.Column[Any]], join: str, **new: str) -> None:
    """A column that `new` does not give is copied as it is."""
    count = db.exec_driver_sql(f"SELECT count(*) FROM {table}").scalar()
    show = partial(context.config.attributes["progress"], f"copying the {table}")
    show(0, count)
    op.create_table(f"new_{table}", *columns)
    values = ", ".join(new.get(column.name, f"old.{column.name}") for column in columns)
    db.exec_driver_sql(f"INSERT INTO new_{table} SELECT {values} FROM {table} old LEFT JOIN {join} ORDER BY old.pos")
    op.drop_table(table)
    op.rename_table(f"new_{table}", table)
    show(count, count)


def _share_what_reads_have_in_common(db: sa.Connection) -> None:
    text, number, start = sa.Text, sa.Integer, _day_number(db, "old.period_start")
    op.create_table(
        "read_kinds",
        _key("number", number),
        *_columns(False, period_start=number, rate_class=text, estimated=sa.Boolean),
        *_columns(True, sender=text, recovery_class=text, plain_options=number),
    )
    db.exec_driver_sql(
        "INSERT INTO read_kinds (number, period_start, rate_class, estimated, recovery_class, plain_options) "
        f"SELECT row_number() OVER (), kinds.* FROM (SELECT DISTINCT {start}, rate_class, estimated IS NOT NULL, "
        "recovery_class, plain_options FROM reads old) kinds"
    )
    op.create_index("read_kinds_by_date", "read_kinds", ["period_start"])
    columns = [
        _key("pos"),
        *_columns(False, id=text, premise=text, account=number, kind=number, period_end=number, kwh=text),
        *_columns(True, demands=text, suspect=text, replaces=text, x12_transaction=text, role=text),
        *_columns(True, previous=sa.BigInteger),
        *_columns(False, charges=text),
        *_columns(True, ended_by=sa.BigInteger, review=text, limit_from=number, true_up_from=number),
        *_columns(True, past_class=text, past_peak_kw=text, past_load_factor=text, past_4cp=sa.Boolean),
    ]
    join = (
        f"read_kinds k ON k.period_start = {start} AND k.rate_class = old.rate_class "
        "AND k.estimated = (old.estimated IS NOT NULL) "
        "AND coalesce(k.recovery_class, '') = coalesce(old.recovery_class, '') "
        "AND coalesce(k.plain_options, -1) = coalesce(old.plain_options, -1)"
    )
    days = {name: _day_number(db, f"old.{name}") for name in ("period_end", "limit_from", "true_up_from")}
    _copy_into_new(db, "reads", columns, join, kind="k.number", replaces="NULL", x12_transaction="NULL", **days)
    if db.dialect.name == "postgresql":
        op.create_index("reads_by_date", "reads", ["period_end", "pos"])
    else:
        op.create_index("reads_by_day", "reads", ["period_end"])
    _index_where("reads_of_fees", "reads", ["period_end"], "role = 'service'")
    _index_where("reads_in_review", "reads", ["pos"], "review IS NOT NULL")
    _index_where("reads_estimated", "reads", ["account", "true_up_from"], "true_up_from IS NOT NULL")


def _share_what_charges_have_in_common(db: sa.Connection) -> None:
    text, number, large = sa.Text, sa.Integer, sa.BigInteger
    op.create_table("amounts", _key("number"), *_columns(False, cents=text, plan=large, quantities=text))
    db.exec_driver_sql(
        "INSERT INTO amounts SELECT row_number() OVER (), found.* "
        "FROM (SELECT DISTINCT cents, plan, quantities FROM outbox WHERE type IS NULL) found"
    )
    op.create_index("amounts_by_cents", "amounts", ["cents"])
    columns = [
        _key("pos"),
        *_columns(True, account=number, seq=large, day=number, type=text, body=text, read_pos=large, amounts=large),
        *_columns(True, due_on=number, forgone=text, kind=text, number=number, cause=text),
        *_columns(True, cites_read=sa.Boolean, reverses_day=number),
    ]
    join = "amounts m ON m.cents = old.cents AND m.plan = old.plan AND m.quantities = old.quantities"
    days = {name: _day_number(db, f"old.{name}") for name in ("day", "due_on")}
    _copy_into_new(db, "outbox", columns, join, amounts="m.number", cites_read="NULL", reverses_day="NULL", **days)
    op.create_index("outbox_by_seq", "outbox", ["account", "seq"], unique=True)
    _index_where("outbox_forgone", "outbox", ["account", "day"], "forgone IS NOT NULL")


def _extend_the_feeds(db: sa.Connection) -> None:
    """The journal says from where the feeds have their second version, so that redoing it gives the same events."""
    op.add_column("utilities", sa.Column("feed_version", sa.Integer))
    op.create_table(
        "stated_balances",
        sa.Column("account", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("day", sa.Date, nullable=False),
        sa.Column("number", sa.Integer, nullable=False),
        sa.Column("fields", sa.Text, nullable=False),
    )
    op.create_table(
        "feed_marks",
        sa.Column("account", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("seq", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("digest", sa.LargeBinary, nullable=False),
    )
    if db.execute(sa.text("UPDATE utilities SET feed_version = 2")).rowcount:
        last = db.scalar(sa.text("SELECT coalesce(max(last_pos), 0) FROM journal_batches"))
        body = bytes(cramjam.zstd.compress(b'{"version":2}'))
        db.execute(
            sa.text("INSERT INTO journal_batches (last_pos, block, runs, body) VALUES (:pos, :block, :runs, :body)"),
            {"pos": last + 1, "block": last // 256, "runs": '[["feeds_upgraded",1,{}]]', "body": body},
        )


def _note_what_reads_refer_to(db: sa.Connection) -> None:
    may_refer = re.compile(rb'"replaces"|"transaction"|\\u00[67]')  # a key's letters may be written as escapes
    page = sa.text("SELECT last_pos, runs, body FROM journal_batches WHERE last_pos > :after ORDER BY 1 LIMIT 200")
    update = sa.text("UPDATE reads SET replaces = :replaces, x12_transaction = :transaction WHERE pos = :pos")
    after = 0
    while batches := db.execute(page, {"after": after}).all():
        rows = []
        for after, runs, packed in batches:
            if not may_refer.search(bodies := bytes(cramjam.zstd.decompress(packed))):
                continue
            kinds = [kind for kind, count, _ in orjson.loads(runs) for _ in range(count)]
            for pos, (kind, body) in enumerate(zip(kinds, bodies.split(b"\0"), strict=True), after + 1 - len(kinds)):
                if kind == "meter_read" and may_refer.search(body):
                    read = cast(MeterRead, decode(body, accepted=True))
                    rows.append({"pos": pos, "replaces": read.replaces, "transaction": read.transaction})
        if rows:
            db.execute(update, rows)


def _bound_hindsight(db: sa.Connection) -> None:
    for table, column, kind, index, key in (
        ("facts", "names", sa.Text, "facts_naming", ["account", "names"]),
        ("facts", "invoice", sa.Text, "facts_by_invoice", ["account", "invoice"]),
        ("snapshots", "ahead", sa.Boolean, "snapshots_ahead", ["account"]),
    ):
        op.add_column(table, sa.Column(column, kind))
        _index_where(index, table, key, f"{column} IS NOT NULL")
    rows = []
    for account, pos, kind, body in db.execute(
        sa.text("SELECT account, pos, type, body FROM facts WHERE type <> 'payment'")
    ).all():
        fields = vars(decode(bytes(body)))
        names = fields.get("event") or fields.get("dispute") or fields.get("payment")
        invoice = fields["invoice"] if kind in ("dispute_opened", "penalty_waived") else None
        if names or invoice:
            rows.append({"account": account, "pos": pos, "names": names, "invoice": invoice})
    if rows:
        own = "account = :account AND pos = :pos"
        db.execute(sa.text(f"UPDATE facts SET names = :names, invoice = :invoice WHERE {own}"), rows)


def _keep_the_banks_evidence(db: sa.Connection) -> None:
    op.drop_table("repeats")
    op.drop_index("bank_lines_by_payment", "bank_lines")
    op.add_column("bank_lines", sa.Column("by_duns", sa.Text))
    op.add_column("bank_lines", sa.Column("withdrawn", sa.Boolean))
    op.create_table(
        "bank_days", sa.Column("first_day", sa.Date, primary_key=True), sa.Column("last_day", sa.Date, nullable=False)
    )
    op.create_table(
        "bank_corrections",
        sa.Column("bank_account", sa.Text, primary_key=True),
        sa.Column("day", sa.Date, primary_key=True),
        sa.Column("written_at", sa.Text, nullable=False),
    )
    op.create_table(
        "bank_review",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("state", sa.Text, nullable=False),
    )
    # Until now an id alone named a payment.
    if matched := db.execute(sa.text("SELECT id, payment FROM bank_lines WHERE payment IS NOT NULL")).all():
        owned = sa.text("SELECT f.id, a.utility, a.rep FROM facts f JOIN accounts a ON a.account = f.account")
        keys = {name: f"{utility} {rep} {name}" for name, utility, rep in db.execute(owned)}
        rows = [
            {"id": line, "payment": "\n".join(keys[name] for name in names.split("\n") if name in keys) or None}
            for line, names in matched
        ]
        db.execute(sa.text("UPDATE bank_lines SET payment = :payment WHERE id = :id"), rows)


def _index_cancels_by_period(db: sa.Connection) -> None:
    table = op.create_table(
        "period_events",
        _key("pos"),
        sa.Column("utility", sa.Text, nullable=False),
        sa.Column("premise", sa.Text, nullable=False),
    )
    op.create_index("period_events_by_premise", "period_events", ["premise", "utility"])
    with_cancels = sa.text("SELECT last_pos FROM journal_batches WHERE runs LIKE :kind")
    for last_pos in db.scalars(with_cancels, {"kind": '%"read_cancelled"%'}).all():
        batch = sa.text("SELECT runs, body FROM journal_batches WHERE last_pos = :last_pos")
        runs, packed = db.execute(batch, {"last_pos": last_pos}).one()
        kinds = [kind for kind, count, _ in orjson.loads(runs) for _ in range(count)]
        bodies = bytes(cramjam.zstd.decompress(packed)).split(b"\0")
        for pos, (kind, body) in enumerate(zip(kinds, bodies, strict=True), last_pos + 1 - len(kinds)):
            if kind == "read_cancelled" and isinstance(cancel := decode(body), ReadCancelled) and not cancel.read:
                db.execute(table.insert().values(pos=pos, utility=cancel.utility, premise=cancel.premise))


def _let_senders_share_ids(db: sa.Connection) -> None:
    rows = db.execute(sa.text("SELECT * FROM waiting")).mappings().all()
    op.drop_table("waiting")
    table = op.create_table(
        "waiting",
        _key("pos"),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("id", "awaits", "reason", "origin")),
        sa.Column("position", sa.BigInteger, nullable=False),
        sa.Column("sent_with", sa.Text, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_index("waiting_by_awaits", "waiting", ["awaits"])
    op.create_index("waiting_by_id", "waiting", ["id"])
    op.bulk_insert(table, [dict(row) for row in rows])


def _name_open_rejections(db: sa.Connection) -> None:
    op.add_column("rejected", sa.Column("identity", sa.Text))
    _index_where("rejected_by_identity", "rejected", ["identity"], "identity IS NOT NULL")
    after = -1
    page = sa.text(
        "SELECT pos, input, reason FROM rejected WHERE pos > :after AND NOT resolved ORDER BY pos LIMIT 1000"
    )
    while rows := db.execute(page, {"after": after}).all():
        named = [{"pos": pos, "name": identity_of(bytes(raw), ID_IS_TAKEN in reason)} for pos, raw, reason in rows]
        db.execute(sa.text("UPDATE rejected SET identity = :name WHERE pos = :pos"), named)
        after = rows[-1].pos


def _find_rejected_payments(db: sa.Connection) -> None:
    op.add_column("rejected", sa.Column("choices", sa.Text))
    op.add_column("rejected", sa.Column("payment", sa.Text))
    _index_where("rejected_payments", "rejected", ["pos"], "payment IS NOT NULL")
    after = -1
    page = sa.text("SELECT pos, input FROM rejected WHERE pos > :after ORDER BY pos LIMIT 1000")
    while rows := db.execute(page, {"after": after}).all():
        for after, raw in rows:
            if stated := payment_in(bytes(raw)):
                found = {"pos": after, "payment": orjson.dumps(list(stated)).decode()}
                db.execute(sa.text("UPDATE rejected SET payment = :payment WHERE pos = :pos"), found)
