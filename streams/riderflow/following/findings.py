"""What a copy shows: each account, and all that could not be proved."""

from collections.abc import Mapping
from typing import Any

from riderflow.amounts import CENT, EXACT, money, to_cents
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


def excessive_penalties(copy: Copy, books: Mapping[str, Book]) -> list[Row]:
    """A penalty is on what was unpaid, which the feed does not always show. It cannot be on more than was asked."""
    found = []
    for utility in copy.feeds().keys() & books.keys():
        rate = max(terms.penalty_rate for terms in books[utility].terms)
        for seq, name, invoice, amount, asked in copy.penalties(utility):
            most = to_cents(EXACT.multiply(asked, rate))
            if asked and amount > most + CENT:  # each receivable's is rounded apart
                reason = f"it is for {amount}, but your books allow at most {rate:f} × the {asked} of {invoice}: {most}"
                found.append({"utility": utility, "seq": seq, "id": name, "reason": reason})
    return found
