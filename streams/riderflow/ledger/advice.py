"""What the terms call for next. A person's event decides."""

from datetime import date
from typing import NamedTuple

from riderflow.amounts import ZERO, dollars, money
from riderflow.dates import DAY
from riderflow.ledger import credit
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.deposits import past_grace
from riderflow.ledger.remedies import OPTIONS
from riderflow.tariff.book import Book


class Advice(NamedTuple):
    """`action` is the event, or the document, that follows it."""

    words: str
    action: str | None = None
    fields: dict[str, str] = {}


def recommendations(account: Account, book: Book) -> list[Advice]:
    advice, security = [], account.security
    cited = book.rep_terms("delivery", account.day).paragraphs.get("default", "2.D.3")
    if late := delinquencies(account, book):
        last = min(debt.default_on or account.day for debt in late) - DAY
        owed = dollars(sum((debt.due for debt in late), ZERO))
        follows = "the REP is in default already" if account.status == "default" else f"default follows after {last}"
        words = f"A notice of delinquency is due: {owed} is past due, and {follows} (4.4.6)."
        advice.append(Advice(words, "delinquency"))
    held = sum((holding.amount for holding in security.holdings), ZERO)
    if held > 0 and (drawable := min(held, sum((debt.due for debt in past_grace(account)), ZERO))):
        advice.append(
            Advice(
                f"Recourse is open for up to {dollars(drawable)} ({cited}).", "recourse", {"amount": money(drawable)}
            )
        )
    if security.default_deposit and book.credit and (short := credit.shortfall(account, book.credit)):
        words = (
            f"After its default the REP must add {dollars(short)} of deposit, "
            f"held through {security.default_deposit_until} (4.5.2)."
        )
        advice.append(Advice(words, "credit_support", {"kind": "cash", "amount": money(short)}))
    advice += [Advice(f"{words[0].upper()}{words[1:]}.") for words in account.interest_not_computed[-3:]]
    if account.status != "default":
        return advice
    if account.polr:
        if not account.servicer_bills:
            words = "The provider of last resort is in default: billing passes to the servicer (2.D.4)."
            advice.append(Advice(words, "servicer_billing"))
    elif account.remedy_failed and not account.remedy:
        advice.append(Advice(f"Implement {OPTIONS['polr']} ({cited}).", "remedy_selected", {"option": "polr"}))
    elif not account.remedy:
        words = (
            "The REP must now select (a) the provider of last resort, (b) an agreed arrangement or "
            f"(c) a lock-box. If it does not, implement (a) ({cited})."
        )
        advice.append(Advice(words, "remedy_selected"))
    return advice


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
