"""A row for each premise, locked periods, sums of what is provisional, and the bank's lines.

No charge, entry or snapshot is touched. A premise's value is left out: it is folded from its reads when next needed.
"""

from collections import defaultdict
from typing import Any

import orjson
import sqlalchemy as sa
from alembic import context, op

revision = "0003"
down_revision = "0002"

PAGE = 20_000
TYPES: dict[str, Any] = {
    "position": sa.BigInteger().with_variant(sa.Integer, "sqlite"),
    "big": sa.BigInteger,
    "int": sa.Integer,
    "text": sa.Text,
    "date": sa.Date,
    "bool": sa.Boolean,
}
# name:type, with * before a part of the key and ? after what may be null.
NEW_TABLES = {
    "premises": "*pos:position utility:text premise:text last_pos:big rules:int? state:text?",
    "unsettled": "*utility:text *rider:text *state:text *period_end:date *invoiced_on:date reads:big amount:text",
    "periods": "*account:int *through:date figures:text",
    "repeats": "*account:int *id:text first:text day:date amount:text trace:text",
    "bank_lines": """*id:text kind:text day:date amount:text bank_account:text text:text payment:text?
        dismissed_by:text?""",
    "notes": "*name:text text:text",
}
NEW_COLUMNS = {
    "reads": "previous:big? role:text? past_4cp:bool? limit_from:date? plain_options:int?",
    "utilities": "locked_through:date?",
    "facts": "advised_on:date?",
    "snapshots": "locked:bool?",
    "replays": "past_limit_rider:text?",
}
READS = "reads r JOIN accounts a ON a.account = r.account"


def upgrade() -> None:
    db, progress = op.get_bind(), context.config.attributes["progress"]
    if db.dialect.name == "postgresql":
        db.exec_driver_sql("SET LOCAL statement_timeout = 0; SET LOCAL enable_seqscan = on")
    for name, spec in NEW_TABLES.items():
        op.create_table(name, *_columns(spec))
    op.create_table("new_event_keys", *_columns("*hash:int *pos:big"), sqlite_with_rowid=False)
    for name, spec in NEW_COLUMNS.items():
        for column in _columns(spec):
            op.add_column(name, column)
    op.drop_table("premise_keys")
    steps = (
        "INSERT INTO premises (pos, utility, premise, last_pos) "
        f"SELECT min(r.pos), a.utility, r.premise, max(r.pos) FROM {READS} GROUP BY a.utility, r.premise",
        "UPDATE reads SET previous = linked.earlier FROM "
        f"(SELECT r.pos, lag(r.pos) OVER (PARTITION BY a.utility, r.premise ORDER BY r.pos) AS earlier FROM {READS}) "
        "AS linked WHERE linked.pos = reads.pos AND linked.earlier IS NOT NULL",
    )
    for done, statement in enumerate(steps, 1):
        db.exec_driver_sql(statement)
        progress("upgrading the store's premises", done, len(steps))
    _sum_unsettled(db)
    op.create_index("premises_by_name", "premises", ["premise", "utility"], unique=True)
    op.create_index("bank_lines_by_day", "bank_lines", ["day"])
    op.create_index("bank_lines_by_payment", "bank_lines", ["payment"])
    given = sa.text("advised_on IS NOT NULL")
    op.create_index("facts_advised", "facts", ["account", "advised_on"], sqlite_where=given, postgresql_where=given)


def _columns(spec: str) -> list[sa.Column[Any]]:
    columns = []
    for column in spec.split():
        name, _, kind = column.strip("*?").partition(":")
        key, optional = column.startswith("*"), column.endswith("?")
        columns.append(sa.Column(name, TYPES[kind], primary_key=key, autoincrement=False, nullable=optional))
    return columns


def _sum_unsettled(db: sa.Connection) -> None:
    lines: dict[int, list[tuple[str, str, int | None]]] = defaultdict(list)  # by plan: rider, state and line
    for plan, rider, line in db.exec_driver_sql("SELECT plan, rider, line FROM plan_prices WHERE provisional").all():
        lines[plan].append((rider, "provisional", line))
    for plan, unpriced in db.exec_driver_sql("SELECT plan, unpriced FROM plans WHERE unpriced <> '[]'").all():
        lines[plan] += [(rider, "unpriced", None) for rider, _ in orjson.loads(unpriced)]
    sums: dict[tuple[str, ...], list[int]] = defaultdict(lambda: [0, 0])
    last_read = db.exec_driver_sql("SELECT max(pos) FROM reads").scalar() or 0
    for after in range(0, last_read if lines else 0, PAGE):
        standing = db.exec_driver_sql(
            f"SELECT a.utility, r.period_end, r.charges FROM {READS} "
            f"WHERE r.pos BETWEEN {after + 1} AND {after + PAGE} "
            "AND r.ended_by IS NULL AND coalesce(r.review, '') <> 'held'"
        ).all()
        chains = [orjson.loads(f"[{read.charges}]") for read in standing]
        ends = ",".join(str(int(pos)) for chain in chains for pos in {chain[0], chain[-1]}) or "0"
        told = {o.pos: o for o in db.exec_driver_sql(f"SELECT pos, day, plan, cents FROM outbox WHERE pos IN ({ends})")}
        for read, chain in zip(standing, chains, strict=True):
            for rider, state, line in lines.get((last := told[chain[-1]]).plan, ()):
                own = sums[read.utility, rider, state, str(read.period_end), str(told[chain[0]].day)]
                own[0] += 1
                own[1] += 0 if line is None else int(last.cents.split(",")[line])
    insert = sa.text("INSERT INTO unsettled VALUES (:a, :b, :c, :d, :e, :reads, :amount)")
    for key, (count, cents) in sums.items():
        amount = f"{'-' * (cents < 0)}{abs(cents) // 100}.{abs(cents) % 100:02}"
        db.execute(insert, {**dict(zip("abcde", key, strict=True)), "reads": count, "amount": amount})
