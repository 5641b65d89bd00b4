"""Priced plans. Each is stored once and never edited, so those read are kept."""

from collections.abc import Collection

import orjson

from riderflow.rating.charge import Plan, Price, Unpriced
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction, among

PLANS_KEPT = 20_000


def save(db: Transaction, plans: Collection[Plan]) -> None:
    new = {plan.id: plan for plan in plans}
    for row in db.rows(t.plans, among(t.plans.c.plan, new), only=[t.plans.c.plan]) if new else ():
        del new[row.plan]
    if not new:
        return
    heads = [
        {"plan": plan.id, "rendering": plan.rendering, "unpriced": orjson.dumps([*map(list, plan.unpriced)]).decode()}
        for plan in new.values()
    ]
    db.write(t.plans.insert(), heads)
    prices = [
        {"plan": plan.id, "line": line, "quantity_at": plan.units.index(price.unit), **price._asdict()}
        for plan in new.values()
        for line, price in enumerate(plan.prices)
    ]
    if prices:
        db.write(t.prices.insert(), prices)


def load(db: Transaction, ids: Collection[int]) -> dict[int, Plan]:
    found = {number: plan for number in ids if (plan := db.plans.get(number))}
    if lacking := set(ids) - found.keys():
        prices: dict[int, list[Price]] = {number: [] for number in lacking}
        for row in db.rows(t.prices, among(t.prices.c.plan, lacking), order=[t.prices.c.line]):
            prices[row.plan].append(Price(**{name: getattr(row, name) for name in Price._fields}))
        for row in db.rows(t.plans, among(t.plans.c.plan, lacking)):
            unpriced = tuple(Unpriced(*each) for each in orjson.loads(row.unpriced))
            found[row.plan] = Plan(tuple(prices[row.plan]), unpriced, row.rendering)
        if len(db.plans) > PLANS_KEPT:
            db.plans.clear()
        db.plans.update(found)
    return found
