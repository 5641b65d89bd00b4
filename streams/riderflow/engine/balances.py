"""Stating balances, against which a REP checks its own sum of its feed."""

from collections.abc import Mapping, Set
from datetime import date
from decimal import Decimal
from typing import Any

import orjson

from riderflow.amounts import ZERO, money
from riderflow.deciding.utility import Utility
from riderflow.engine import rate_notices
from riderflow.engine.postings import emit
from riderflow.engine.writer import Writer
from riderflow.ledger.account import Account
from riderflow.store import accounts
from riderflow.store.accounts import AccountRef, Stated

_NOTHING_OWED = '{"balance":"0.00","overdue":"0.00","status":"current","due":[]}'


def post(writer: Writer, utility: Utility, folded: Mapping[AccountRef, Account], moved: Set[AccountRef]) -> None:
    """For the accounts that `moved`, by getting new entries, and for those whose figures time alone has changed."""
    last_stated, new = accounts.last_stated(writer.db), {}
    for ref, account in folded.items():
        last, text = last_stated.get(ref.account), orjson.dumps(_figures(account)).decode()
        if ref in moved or text != (last.fields if last else _NOTHING_OWED):
            number = last.number + 1 if last and last.day == account.day else 1
            new[ref] = Stated(ref.account, account.day, number, text)
    rate_notices.post_earlier(writer, utility, [ref for ref in new if ref.account not in last_stated])
    for ref, (_, day, number, text) in new.items():
        name = f"balance_stated:{ref.utility}:{ref.rep}:{day}:{number}"
        emit(writer, ref, "balance_stated", day, name, orjson.loads(text))
    accounts.save_stated(writer.db, new.values())


def _figures(account: Account) -> dict[str, Any]:
    """`due` is stated because the other events do not show all of it: what a dispute withholds, for one."""
    to_come: dict[tuple[date, str], Decimal] = {}
    for debt in account.debts:
        if debt.due_on >= account.day and debt.due:
            to_come[debt.due_on, debt.invoice] = to_come.get((debt.due_on, debt.invoice), ZERO) + debt.due
    return {
        "balance": money(account.balance),
        "overdue": money(account.overdue),
        "status": account.status,
        "due": [{"invoice": name, "due_on": day, "amount": money(to_come[day, name])} for day, name in sorted(to_come)],
    }
