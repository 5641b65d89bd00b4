"""Charges as values instead of text, and the journal in compressed batches.

Positions in the journal and the outbox stay as they were. Each charge is parsed, and is kept only if it renders to
the bytes that were told.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from itertools import groupby
from typing import Any
from zlib import crc32

import cramjam
import orjson
import sqlalchemy as sa
from alembic import context, op

from riderflow.errors import Refused
from riderflow.rating.charge import Charge, Plan, Price, Priced, Unpriced, Usage
from riderflow.rating.rendering import charge_json

revision = "0002"
down_revision = "0001"

BLOCK = 256
PAGE = 20 * BLOCK
DEMANDS = ("ncp_kw", "billing_kw", "four_cp_kw", "annual_demand_kw", "transmission_kw", "plc_kw")
REMADE = ("outbox", "reads", "facts", "tariff_log")
TYPES: dict[str, Any] = {
    "position": sa.BigInteger().with_variant(sa.Integer, "sqlite"),
    "big": sa.BigInteger,
    "int": sa.Integer,
    "text": sa.Text,
    "date": sa.Date,
    "bool": sa.Boolean,
    "bytes": sa.LargeBinary,
}
# name:type, with * before a part of the key and ? after what may be null.
TABLES = {
    "journal_batches": "*last_pos:position block:big runs:text body:bytes",
    "event_keys": "*hash:int *pos:big",
    "premise_keys": "*hash:int *pos:big",
    "plans": "*plan:position rendering:int unpriced:text",
    "plan_prices": """*plan:big *line:int quantity_at:int rider:text unit:text factor:text effective:date?
        receivable:text assumed:bool provisional:bool standby_days:int? period_days:int? prorated_days:int?
        month_days:int? projected:bool code:text? reference:text? source:text?""",
    "outbox": """*pos:position account:int? seq:big? day:date? type:text? body:text? read_pos:big? plan:big?
        due_on:date? quantities:text? cents:text? forgone:text? kind:text? number:int? cause:text?""",
    "tariff_log": "*pos:position utility:text type:text body:bytes",
    "reads": """*pos:position id:text premise:text account:int rate_class:text period_start:date period_end:date
        kwh:text demands:text? estimated:bool? suspect:text? recovery_class:text? ended_by:big? review:text?
        true_up_from:date? past_class:text? past_peak_kw:text? past_load_factor:text? charges:text""",
    "reductions": "*account:int *day:date *invoice_day:date transition:text delivery:text",
    "revenue": "*day:date *utility:text *period_end:date *rate_class:text cents:text",
    "facts": "*account:int *pos:position id:text type:text day:date body:bytes",
    "waiting": "*id:text pos:big awaits:text reason:text origin:text position:big sent_with:text body:bytes",
    "offsets": "*topic:text *partition:int position:big last_offset:big? last_digest:text?",
}


def upgrade() -> None:
    db, progress = op.get_bind(), context.config.attributes["progress"]
    if db.dialect.name == "postgresql":
        db.exec_driver_sql("SET LOCAL statement_timeout = 0; SET LOCAL enable_seqscan = on")
    for index in ("outbox_by_seq", "reads_by_date", "reads_by_premise", "facts_by_day", "facts_by_type"):
        op.drop_index(index)
    for name in REMADE:
        op.rename_table(name, f"old_{name}")
    op.rename_table("invoices", "invoice_totals")
    op.add_column("replays", sa.Column("past_limit", sa.Text))
    op.add_column("tokens", sa.Column("read_only", sa.Boolean))
    op.add_column("webhooks", sa.Column("gone", sa.Boolean))
    tables = {name: _create(name, columns) for name, columns in TABLES.items()}

    def insert(table: str, rows: Sequence[dict[str, Any]]) -> None:
        if rows:
            db.execute(tables[table].insert(), rows)

    _pack_journal(db, insert, progress)
    _Charges(db, insert).convert(progress)
    for statement in (
        "INSERT INTO outbox (pos, account, seq, day, type, body) "
        "SELECT pos, account, seq, day, type, body FROM old_outbox WHERE type <> 'charge'",
        "INSERT INTO tariff_log SELECT l.pos, l.utility, j.type, j.body FROM old_tariff_log l JOIN journal j "
        "USING (pos)",
        "INSERT INTO facts SELECT f.account, f.pos, j.id, f.type, f.day, j.body FROM old_facts f JOIN "
        "journal j USING (pos)",
    ):
        db.exec_driver_sql(statement)
    old, new = (db.exec_driver_sql(f"SELECT count(*) FROM {name}").scalar() for name in ("old_outbox", "outbox"))
    if old != new:
        raise _damaged(f"its outbox has {old} events, and its reads account for {new}")
    for name in ("journal", *(f"old_{name}" for name in REMADE)):
        op.drop_table(name)
    _index()


def _create(name: str, spec: str) -> sa.Table:
    columns = []
    for column in spec.split():
        field, _, kind = column.strip("*?").partition(":")
        key, optional = column.startswith("*"), column.endswith("?")
        columns.append(sa.Column(field, TYPES[kind], primary_key=key, autoincrement=False, nullable=optional))
    return op.create_table(name, *columns, sqlite_with_rowid=not name.endswith("_keys"))


def _index() -> None:
    op.create_index("journal_by_block", "journal_batches", ["block"])
    op.create_index("outbox_by_seq", "outbox", ["account", "seq"], unique=True)
    op.create_index("reads_by_date", "reads", ["period_end", "pos"])
    op.create_index("facts_by_day", "facts", ["account", "day"])
    op.create_index("facts_by_type", "facts", ["type", "account"])
    op.create_index("facts_by_pos", "facts", ["pos"])
    op.create_index("waiting_by_awaits", "waiting", ["awaits"])
    for name, table, columns, given in (
        ("outbox_forgone", "outbox", ["account", "day"], "forgone"),
        ("reads_in_review", "reads", ["pos"], "review"),
        ("reads_estimated", "reads", ["account", "true_up_from"], "true_up_from"),
    ):
        where = sa.text(f"{given} IS NOT NULL")
        op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)


def _damaged(why: str) -> Refused:
    return Refused(f"the store was not upgraded, and is as it was: {why}. Run the earlier release's `verify` on it")


def _hash(name: str) -> int:
    return crc32(name.encode()) >> 1


Insert = Callable[[str, Sequence[dict[str, Any]]], None]
Progress = Callable[[str, int, int], None]


def _pages(db: sa.Connection, table: str, progress: Progress, what: str) -> Iterator[Sequence[Any]]:
    last = db.exec_driver_sql(f"SELECT max(pos) FROM {table}").scalar() or 0
    for after in range(0, last, PAGE):
        yield db.exec_driver_sql(
            f"SELECT * FROM {table} WHERE pos BETWEEN {after + 1} AND {after + PAGE} ORDER BY pos"
        ).all()
        progress(what, min(after + PAGE, last), last)


def _pack_journal(db: sa.Connection, insert: Insert, progress: Progress) -> None:
    for page in _pages(db, "journal", progress, "upgrading the store's journal"):
        batches = []
        # Entries that follow each other in a block. A journal with a gap in it keeps the gap.
        for (block, _), run in groupby(
            enumerate(page), lambda pair: ((pair[1].pos - 1) // BLOCK, pair[1].pos - pair[0])
        ):
            rows = [row for _, row in run]
            kinds = groupby((row.type, bool(row.carry_forward)) for row in rows)
            runs = [
                [kind, len(list(same)), {"carry_forward": True} if carried else {}] for (kind, carried), same in kinds
            ]
            body = bytes(cramjam.zstd.compress(b"\0".join(bytes(row.body) for row in rows), level=3))
            batches.append(
                {"last_pos": rows[-1].pos, "block": block, "runs": orjson.dumps(runs).decode(), "body": body}
            )
        insert("journal_batches", batches)
        insert("event_keys", [{"hash": _hash(row.id), "pos": row.pos} for row in page if row.id is not None])


def _cents(amount: str) -> int:
    return int(amount.replace(".", ""))


class _Charges:
    def __init__(self, db: sa.Connection, insert: Insert) -> None:
        self.db, self.insert = db, insert
        self.plans: dict[tuple[Any, ...], Plan] = {}
        self.revenue: dict[tuple[date, str, date, str], Counter[str]] = defaultdict(Counter)
        # For what ended a read: that read's charges, and the day of the first.
        self.earlier: dict[int, tuple[list[int], date]] = {}
        # Each utility's editions, as their journal positions and the riders then on the transition receivable.
        self.editions: dict[str, list[tuple[int, frozenset[str]]]] = defaultdict(list)
        query = "SELECT pos, j.body FROM old_tariff_log JOIN journal j USING (pos) WHERE j.id IS NULL ORDER BY pos"
        for pos, body in db.exec_driver_sql(query).all():
            book = orjson.loads(bytes(body))["book"]
            riders = frozenset(name for name, rider in book["riders"].items() if rider["receivable"] == "transition")
            self.editions[book["utility"]].append((pos, riders))

    def convert(self, progress: Progress) -> None:
        for page in _pages(self.db, "old_reads", progress, "upgrading the store's charges"):
            wanted = ",".join(str(int(pos)) for row in page for pos in row.charges.split()) or "0"
            told = {
                r.pos: r for r in self.db.exec_driver_sql(f"SELECT * FROM old_outbox WHERE pos IN ({wanted})").all()
            }
            reads, charges = [], list[dict[str, Any]]()
            for row in page:
                try:
                    reads.append(self._read(row, [told[int(pos)] for pos in row.charges.split()], charges))
                except (LookupError, ArithmeticError, ValueError, TypeError) as why:
                    raise _damaged(
                        f"the charges of the read at journal entry {row.pos} are not whole ({why})"
                    ) from None
            self.insert("reads", reads)
            self.insert("outbox", charges)
            self.insert("premise_keys", [{"hash": _hash(row.premise), "pos": row.pos} for row in page])
        self._save_plans()
        rows = [
            dict(zip(("day", "utility", "period_end", "rate_class"), key, strict=True))
            | {"cents": orjson.dumps({rider: str(cents[rider]) for rider in sorted(cents)}).decode()}
            for key, cents in self.revenue.items()
        ]
        self.insert("revenue", rows)

    def _read(self, row: Any, told: Sequence[Any], charges: list[dict[str, Any]]) -> dict[str, Any]:
        parsed = [orjson.loads(each.body) for each in told]
        first = parsed[0]
        demands = {name: first[name] for name in DEMANDS if name in first}
        usage = Usage(
            first["read"],
            first["premise"],
            first["rate_class"],
            date.fromisoformat(first["period_start"]),
            date.fromisoformat(first["period_end"]),
            Decimal(first["kwh"]),
            tuple((name, Decimal(value)) for name, value in demands.items()),
            first.get("estimated", False),
        )
        for number, (old, fields) in enumerate(zip(told, parsed, strict=True), 1):
            transition = self._transition_riders(row, parsed[-1], first_charge=number <= 2 < len(told))
            charges.append(self._charge(old, fields, usage, number, transition) | {"read_pos": row.pos})
        chain, first_day = self.earlier.pop(row.pos, ([], date.fromisoformat(first["billed_on"])))
        chain = chain + [each.pos for each in told]
        if row.ended_by is not None:
            self.earlier[row.ended_by] = chain, first_day
        return {
            **{name: getattr(row, name) for name in ("pos", "account", "recovery_class", "ended_by")},
            **{name: getattr(row, name) for name in ("past_class", "past_peak_kw")},
            **{name: getattr(usage, name) for name in ("premise", "rate_class", "period_start", "period_end")},
            "id": usage.read,
            "kwh": first["kwh"],
            "demands": orjson.dumps(demands).decode() if demands else None,
            "estimated": usage.estimated or None,
            "true_up_from": first_day if usage.estimated else None,
            "charges": ", ".join(map(str, chain)),
        }

    def _transition_riders(self, row: Any, last: dict[str, Any], first_charge: bool) -> frozenset[str]:
        """The old text does not name a line's receivable. Editions seldom differ in it; the read's own sum decides."""
        editions = self.editions[row.utility]
        at_first = [riders for pos, riders in editions if pos < row.pos][-1]
        for riders in () if first_charge else (riders for _, riders in reversed(editions)):
            if sum(_cents(line["amount"]) for line in last["lines"] if line["rider"] in riders) == _cents(
                row.transition
            ):
                return riders
        return at_first

    def _charge(
        self, old: Any, fields: dict[str, Any], usage: Usage, number: int, transition: frozenset[str]
    ) -> dict[str, Any]:
        lines = fields["lines"]
        plan, quantity = self._plan(fields, transition), {line["unit"]: line["quantity"] for line in lines}
        quantities, cents = [quantity[unit] for unit in plan.units], tuple(_cents(line["amount"]) for line in lines)
        day, due_on = date.fromisoformat(fields["billed_on"]), date.fromisoformat(fields["due_on"])
        priced = Priced(plan, tuple(map(Decimal, quantities)), cents)
        charge = Charge(usage, priced, day, due_on, fields["kind"], number, fields.get("cause"))
        if charge_json(charge, fields["utility"], fields["rep"], old.seq) != old.body:
            raise ValueError(f"{fields['id']} would not read back as it was told")
        by_rider = dict(zip((line["rider"] for line in lines), cents, strict=True))
        self.revenue[day, fields["utility"], usage.period_end, usage.rate_class].update(by_rider)
        return {
            **{name: getattr(old, name) for name in ("pos", "account", "seq")},
            "day": day,
            "plan": plan.id,
            "due_on": due_on,
            "quantities": ",".join(quantities),
            "cents": ",".join(map(str, cents)),
            "kind": None if charge.kind == "original" else charge.kind,
            "number": None if number == 1 else number,
            "cause": charge.cause,
        }

    def _plan(self, fields: dict[str, Any], transition: frozenset[str]) -> Plan:
        shared = [
            {name: value for name, value in line.items() if name not in ("quantity", "amount")}
            for line in fields["lines"]
        ]
        key = orjson.dumps([shared, fields["unpriced"]]), transition
        if key not in self.plans:
            for line in shared:
                line["factor"] = Decimal(line["factor"])
                line["effective"] = line["effective"] and date.fromisoformat(line["effective"])
                line["receivable"] = "transition" if line["rider"] in transition else "delivery"
            prices = tuple(Price(**line) for line in shared)
            self.plans[key] = Plan(prices, tuple(Unpriced(**entry) for entry in fields["unpriced"]), rendering=1)
        return self.plans[key]

    def _save_plans(self) -> None:
        for number, plan in {plan.id: plan for plan in self.plans.values()}.items():
            unpriced = orjson.dumps([list(entry) for entry in plan.unpriced]).decode()
            self.insert("plans", [{"plan": number, "rendering": 1, "unpriced": unpriced}])
            rows = [
                {"plan": number, "line": line, "quantity_at": plan.units.index(price.unit)}
                | {**price._asdict(), "factor": f"{price.factor:f}"}
                for line, price in enumerate(plan.prices)
            ]
            self.insert("plan_prices", rows)
