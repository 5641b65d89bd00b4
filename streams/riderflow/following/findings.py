"""What a copy shows: each account, and all that could not be proved."""

from collections.abc import Mapping
from typing import Any

from riderflow.amounts import money
from riderflow.following import factors
from riderflow.following.copy import Copy
from riderflow.following.folding import Account
from riderflow.tariff.book import Book

Row = dict[str, Any]


def figures(account: Account) -> Row:
    next_due_on, next_due = account.next_due or (None, None)
    return {
        "seq": account.seq,
        "stated_on": account.stated_on,
        "status": account.status,
        "balance": money(account.balance),
        "overdue": None if account.overdue is None else money(account.overdue),
        "next_due_on": next_due_on,
        "next_due": None if next_due is None else money(next_due),
    }


def accounts(copy: Copy) -> list[Row]:
    return [
        {
            "utility": utility,
            "rep": copy.rep,
            **figures(feed.account),
            "not_yet_invoiced": money(feed.account.not_yet_invoiced),
        }
        for utility, feed in copy.feeds().items()
    ]


def differing_factors(copy: Copy, books: Mapping[str, Book]) -> list[Row]:
    """Of the lines that stand, at the utilities that have a book."""
    return [
        {
            "utility": utility,
            **each._asdict(),
            "billed": f"{each.billed:f}",
            "own": [f"{factor:f}" for factor in each.own],
            "first_id": copy.id_at(utility, each.first_seq),
        }
        for utility in copy.feeds()
        if utility in books
        for each in factors.differing(books[utility], copy.billed_factors(utility), *copy.notices(utility))
    ]
