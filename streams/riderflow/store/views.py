"""The views that analysts query: charges, lines and invoices. docs/sql.md describes their columns."""

import sqlalchemy as sa

NAMES = ("charges", "lines", "invoices")

_OF_CHARGE = """
  'charge:' || coalesce(o.number, 1) || coalesce('@' || k.sender, '') || ':' || r.id AS charge,
  a.utility, a.rep, o.seq, coalesce(o.kind, 'original') AS kind, r.id AS read, r.premise, k.rate_class,
  {period_start} AS period_start, {period_end} AS period_end, {billed_on} AS billed_on,
  a.utility || ':' || a.rep || ':' || {billed_on_as_text} AS invoice"""
_FROM = """FROM outbox o JOIN reads r ON r.pos = o.read_pos JOIN read_kinds k ON k.number = r.kind
  JOIN amounts m ON m.number = o.amounts JOIN accounts a ON a.account = o.account"""
_DAY_NUMBERS = {
    "period_start": "k.period_start",
    "period_end": "r.period_end",
    "billed_on": "o.day",
    "due_on": "o.due_on",
}
_VIEWS = {
    "charges": f"""SELECT {_OF_CHARGE}, {{due_on}} AS due_on, {{kwh}} AS kwh, k.estimated,
  r.suspect IS NOT NULL AS suspect, o.cause, {{total}} AS total_cents, {{total_forgone}} AS forgone_cents {_FROM}""",
    "lines": f"""SELECT {_OF_CHARGE}, p.line + 1 AS line, p.rider, p.code, p.receivable,
        {{quantity}} AS quantity, p.unit,
  {{factor}} AS factor, p.effective, p.assumed OR p.projected AS assumed, p.provisional, p.source, p.reference,
  {{amount}} AS amount_cents, {{forgone}} AS forgone_cents {_FROM} JOIN plan_prices p ON p.plan = m.plan""",
    "invoices": """SELECT a.utility || ':' || a.rep || ':' || {day} AS invoice, a.utility, a.rep, o.day AS billed_on,
  o.charges, {transition} AS transition_cents, {delivery} AS delivery_cents, {transition} + {delivery} AS total_cents
  FROM invoice_totals o JOIN accounts a ON a.account = o.account""",
}
_SQLITE = {
    **{name: f"date({column} * 86400, 'unixepoch')" for name, column in _DAY_NUMBERS.items()},
    "billed_on_as_text": "date(o.day * 86400, 'unixepoch')",
    "day": "o.day",
    "kwh": "r.kwh",
    "factor": "p.factor",
    "total": "(SELECT coalesce(sum(value), 0) FROM json_each('[' || m.cents || ']'))",
    "total_forgone": "(SELECT coalesce(sum(value), 0) FROM json_each('[' || o.forgone || ']'))",
    "quantity": """json_extract('["' || replace(m.quantities, ',', '","') || '"]', '$[' || p.quantity_at || ']')""",
    "amount": "json_extract('[' || m.cents || ']', '$[' || p.line || ']')",
    "forgone": "coalesce(json_extract('[' || o.forgone || ']', '$[' || p.line || ']'), 0)",
    "transition": "CAST(replace(o.transition, '.', '') AS INTEGER)",
    "delivery": "CAST(replace(o.delivery, '.', '') AS INTEGER)",
}
_POSTGRES = {
    **{name: f"DATE '1970-01-01' + {column}" for name, column in _DAY_NUMBERS.items()},
    "billed_on_as_text": "to_char(DATE '1970-01-01' + o.day, 'YYYY-MM-DD')",
    "day": "to_char(o.day, 'YYYY-MM-DD')",
    "kwh": "r.kwh::numeric",
    "factor": "p.factor::numeric",
    "total": "(SELECT coalesce(sum(c::numeric), 0) FROM unnest(string_to_array(m.cents, ',')) c)",
    "total_forgone": "(SELECT coalesce(sum(c::numeric), 0) FROM unnest(string_to_array(o.forgone, ',')) c)",
    "quantity": "split_part(m.quantities, ',', p.quantity_at + 1)::numeric",
    "amount": "split_part(m.cents, ',', p.line + 1)::numeric",
    "forgone": "coalesce(split_part(o.forgone, ',', p.line + 1)::numeric, 0)",
    "transition": "replace(o.transition, '.', '')::numeric",
    "delivery": "replace(o.delivery, '.', '')::numeric",
}


def create(sql: sa.Connection) -> None:
    parts = _POSTGRES if sql.dialect.name == "postgresql" else _SQLITE
    for name, query in _VIEWS.items():
        sql.exec_driver_sql(f"CREATE VIEW {name} AS {query.format(**parts)}")


def drop(sql: sa.Connection) -> None:
    for name in set(NAMES) & set(sa.inspect(sql).get_view_names()):
        sql.exec_driver_sql(f"DROP VIEW {name}")
