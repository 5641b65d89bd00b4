"""What the terms call for next. A person's event decides."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.amounts import ZERO, dollars, money
from riderflow.dates import DAY
from riderflow.ledger import credit, remedies
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.collecting import open_to_recourse
from riderflow.ledger.governing import citation, governing_terms
from riderflow.ledger.versions import version_of
from riderflow.tariff.book import Book


class Advice(NamedTuple):
    """`action` is the event, or the document, that follows it."""

    words: str
    action: str | None = None
    fields: dict[str, str] = {}


def recommendations(account: Account, book: Book) -> list[Advice]:
    kinds = (_small_balance, _notice, _recourse, _deposit, _adjustment, _recovery, _interest, _remedy)
    return [advice for kind in kinds for advice in kind(account, book)]


def _small_balance(account: Account, book: Book) -> Iterator[Advice]:
    """The REP defaults over a cent, as the terms say, unless the utility gives the cent up."""
    limit = book.credit.small_balance if book.credit else None
    if not (limit and 0 < (overdue := account.overdue) < limit):
        return
    by_invoice: dict[str, Decimal] = {}
    for debt in account.debts:
        if debt.due_on < account.day and debt.due:
            by_invoice[debt.invoice] = by_invoice.get(debt.invoice, ZERO) + debt.due
    for invoice, due in by_invoice.items():
        words = f"Only {dollars(overdue)} is past due, which is under the book's limit of {dollars(limit)}."
        named = {"invoice": invoice} if invoice.startswith(f"{account.utility}:{account.rep}:") else {}
        fields = {"amount": money(due), **named}
        yield Advice(f"{words} You may write off the {dollars(due)} on {invoice}.", "balance_written_off", fields)


def _notice(account: Account, book: Book) -> Iterator[Advice]:
    if late := delinquencies(account, book):
        last = min(debt.default_on or account.day for debt in late) - DAY
        owed = dollars(account.overdue)
        follows = "the REP is in default already" if account.status == "default" else f"default follows after {last}"
        cited = citation(account, book, "delinquency")
        yield Advice(f"A notice of delinquency is due: {owed} is past due, and {follows}{cited}.", "delinquency")


def _recourse(account: Account, book: Book) -> Iterator[Advice]:
    held = sum((holding.amount for holding in account.security.holdings), ZERO)
    if held > 0 and (most := min(held, sum((debt.due for debt in open_to_recourse(account, book)), ZERO))):
        words = f"Recourse is open for up to {dollars(most)}{citation(account, book, 'remedies')}."
        yield Advice(words, "recourse", {"amount": money(most)})


def _deposit(account: Account, book: Book) -> Iterator[Advice]:
    security = account.security
    if security.default_deposit and book.credit and (short := credit.shortfall(account, book.credit)):
        words = (
            f"After its default the REP must add {dollars(short)} of deposit, "
            f"held through {security.default_deposit_until}{citation(account, book, 'default_deposit')}."
        )
        yield Advice(words, "credit_support", {"kind": "cash", "amount": money(short)})


def _adjustment(account: Account, book: Book) -> Iterator[Advice]:
    """In a quarter's first month, until the deposit has been reviewed in it (4.5.2.2)."""
    security, day = account.security, account.day
    if not (security.default_deposit and book.credit and day.month % 3 == 1):
        return
    terms, reviewed = book.rep_terms("delivery", day), (security.reviewed_on or date.min) >= day.replace(day=1)
    if reviewed or not (terms.quarterly_adjustment and terms.default_deposit_months):
        return
    if change := credit.estimated_deposit(security, terms.default_deposit_months) - security.default_deposit:
        required = credit.needed(account, book.credit) + change
        words = f"The deposit is to be adjusted this month. Billing now calls for {dollars(required)}"
        cited = citation(account, book, "default_deposit")
        yield Advice(f"{words}{cited}.", "deposit_review", {"required": money(required)})


def _recovery(account: Account, book: Book) -> Iterator[Advice]:
    """The REP may still be trading, so money that names no invoice is not taken for a recovery unasked."""
    if account.credit and version_of(book).recoveries and (written_off := account.written_off):
        amount = min(account.credit, written_off)
        words = (
            f"The REP holds {dollars(account.credit)} of credit, and {dollars(written_off)} is written off. "
            f"Unless the credit is for later invoices, recover {dollars(amount)} of it with credit_recovered."
        )
        yield Advice(words, "credit_recovered", {"amount": money(amount)})


def _interest(account: Account, book: Book) -> Iterator[Advice]:
    return (Advice(f"{words[0].upper()}{words[1:]}.") for words in account.interest_not_computed[-3:])


def _remedy(account: Account, book: Book) -> Iterator[Advice]:
    if account.status != "default":
        return
    terms, cited = governing_terms(account, book), citation(account, book, "remedies")
    if account.polr and terms.servicer_replaces_polr:
        if not account.servicer_bills:
            words = "The provider of last resort is in default: billing passes to the servicer"
            yield Advice(f"{words}{citation(account, book, 'polr')}.", "servicer_billing")
    elif account.remedy_failed and not account.remedy:
        yield Advice(f"Implement {remedies.option(terms, 'polr')}{cited}.", "remedy_selected", {"option": "polr"})
    elif not account.remedy:
        words = f"The REP must now select {remedies.choices(terms)}. If it does not, implement {terms.options['polr']}"
        yield Advice(f"{words}{cited}.", "remedy_selected")


def delinquencies(account: Account, book: Book) -> list[Debt]:
    """The debts for which the terms call for a written notice: past due, and within their grace (4.4.6)."""
    noticed = account.notices.get("delinquency", date.min)  # that notice was of all that was past due then
    late = (debt for debt in account.debts if noticed <= debt.due_on < account.day and debt.charges_due)
    return [
        debt
        for debt in late
        if debt.default_on
        and account.day < debt.default_on
        and book.rep_terms(debt.receivable, debt.billed_on).delinquency_notice
    ]
