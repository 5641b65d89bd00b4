"""An account folded the slow way, in one step from its first day, to compare a store with."""

from datetime import date

import orjson

from riderflow.bank import advices
from riderflow.events.facts import DebtAssumed
from riderflow.ledger.account import Account
from riderflow.ledger.assuming import transferred
from riderflow.ledger.fold import advance
from riderflow.store import account_facts
from riderflow.store import accounts as stored
from riderflow.store import tables as t


def from_the_start(db, ref, book, through, taking_over=True):
    """With every fact that the account has, and no snapshot."""
    facts, assumed = account_facts.facts_of_days(db, ref.account, date.min, date.max), {}
    for each in facts:
        is_in_time = isinstance(each, DebtAssumed) and (each.date < through or (taking_over and each.date == through))
        if is_in_time and each.rep == ref.rep:
            (first,) = stored.refs(db, each.from_rep, each.utility)
            assumed[each.id] = transferred(from_the_start(db, first, book, each.date, False)[1], each)
    if book.rules >= advices.FIRST_RULES:
        facts = advices.as_one(facts, advices.joins(facts))
    account, invoices = Account(ref.utility, ref.rep), stored.invoices(db, ref.account, date.min, through)
    reductions = [each for each in stored.reductions(db, ref.account, date.min) if each.invoice_day <= through]
    return account, advance(account, book, invoices, facts, through, assumed, reductions)


def assert_as_from_the_start(market):
    with market.engine.reading() as db:
        for ref in stored.refs(db):
            utility = market.engine.tariffs.utility(db, ref.utility)
            for row in db.rows(t.snapshots, t.snapshots.c.account == ref.account):
                assert stored.parse_snapshot(row.state) == from_the_start(db, ref, utility.book, row.day)[0]
            posted = (row for row in stored.posted_after(db, ref.account, date.min) if row.live)
            entries = from_the_start(db, ref, utility.book, utility.closed_through)[1]
            assert [(row.type, row.day, row.key, orjson.loads(row.fields)) for row in posted] == entries
