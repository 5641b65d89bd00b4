"""Whose terms govern an account as a whole, and which of their paragraphs to cite."""

from riderflow.events.fields import Receivable
from riderflow.ledger.account import Account
from riderflow.ledger.versions import version_of
from riderflow.tariff.book import Book
from riderflow.tariff.terms import Terms, Topic

NO_PARAGRAPH = "none"
_ALWAYS_OF: dict[Topic, Receivable] = {
    **dict.fromkeys(("delinquency", "rebilling", "default_deposit", "dispute_limit", "withholding"), "delivery"),
    **dict.fromkeys(("holdback", "write_offs", "complaint"), "transition"),
}
# A book need not name the narrower paragraphs.
_PART_OF: dict[Topic, Topic] = {
    "payment": "invoice",
    **dict.fromkeys(("remedies", "recourse", "options", "lock_box"), "default"),
    **dict.fromkeys(("dispute_limit", "withholding", "complaint"), "dispute"),
}


def governing_receivable(account: Account, book: Book) -> Receivable:
    """Transition, while any such charges are owed or secured. An account not yet billed may still have some."""
    if not version_of(book).delivery_terms_govern:
        return "transition"
    if any(debt.receivable == "transition" and debt.owed for debt in account.debts):
        return "transition"
    security = account.security
    if security.retired or (account.billed and not any(security.monthly_transition.values())):
        return "delivery"
    return "transition"


def governing_terms(account: Account, book: Book) -> Terms:
    return book.rep_terms(governing_receivable(account, book), account.day)


def paragraph(account: Account, book: Book, topic: Topic | None) -> str:
    if topic is None:
        return NO_PARAGRAPH
    if fixed := version_of(book).paragraphs:
        return fixed.get(topic) or book.rep_terms("delivery", account.day).paragraphs.get("default", fixed["options"])
    terms = book.rep_terms(_ALWAYS_OF.get(topic) or governing_receivable(account, book), account.day)
    named = terms.paragraphs or book.rep_terms("transition", account.day).paragraphs  # whose terms then stand in
    return named.get(topic) or named.get(_PART_OF.get(topic, topic), NO_PARAGRAPH)


def citation(account: Account, book: Book, topic: Topic) -> str:
    """To end a sentence with: " (4.4.6)", or nothing if the book names no paragraph."""
    number = paragraph(account, book, topic)
    return "" if number == NO_PARAGRAPH else f" ({number})"
