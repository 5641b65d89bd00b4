"""What follows a default: the options, and the provider of last resort (2.D.3, 2.D.4; 4.6.2)."""

from riderflow.events import facts
from riderflow.events.facts import Remedy
from riderflow.ledger import credit
from riderflow.ledger.account import Account
from riderflow.ledger.ledger import Forbidden, Ledger
from riderflow.tariff.terms import Terms

_IN_FULL: dict[Remedy, str] = {
    "polr": "billing by the provider of last resort or a REP of the customer's choice",
    "arrangement": "an agreed arrangement",
    "lock_box": "a lock-box",
}
_IN_SHORT: dict[Remedy, str] = {**_IN_FULL, "polr": "the provider of last resort"}


def option(terms: Terms, remedy: Remedy) -> str:
    return f"option {terms.options[remedy]}, {_IN_FULL[remedy]}"


def in_short(terms: Terms, remedy: Remedy) -> str:
    """With no letter if it was selected under other terms, which these do not offer."""
    return f"{terms.options.get(remedy, '')} {_IN_SHORT[remedy]}".lstrip()


def choices(terms: Terms) -> str:
    *others, last = (in_short(terms, remedy) for remedy in terms.options)
    return f"{', '.join(others)} or {last}" if others else last


def _only_in_default(account: Account) -> None:
    if account.status != "default":
        raise Forbidden("options", f"the options are for a REP in default, and this one is {account.status}")


def select(ledger: Ledger, fact: facts.RemedySelected) -> None:
    account, terms = ledger.account, ledger.terms
    _only_in_default(account)
    if fact.option not in terms.options:
        raise Forbidden("options", f"{_IN_SHORT[fact.option]} is not an option. The REP must select {choices(terms)}")
    if account.remedy_failed and fact.option != "polr":
        left = terms.options["polr"]
        raise Forbidden("options", f"once a REP has failed to select or keep to an option, only {left} is left")
    account.remedy = fact.option
    ledger.record(fact, f"{option(terms, fact.option)}, is in place")


def fail(ledger: Ledger, fact: facts.RemedyFailed) -> None:
    account = ledger.account
    _only_in_default(account)
    account.remedy, account.remedy_failed = None, True
    who = "the servicer" if ledger.terms.servicer_replaces_polr else "the utility"
    ledger.record(fact, f"{who} must implement {option(ledger.terms, 'polr')}")


def appoint_polr(ledger: Ledger, fact: facts.PolrAppointed) -> None:
    account = ledger.account
    if (
        not fact.ended
        and ledger.terms.servicer_replaces_polr
        and credit.standing(account, ledger.credit_terms) != "met"
    ):
        raise Forbidden("polr", "a provider of last resort must first meet the credit requirements")
    account.polr, account.servicer_bills = not fact.ended, False
    ledger.record(fact, f"{fact.rep} is {'no longer ' if fact.ended else ''}the provider of last resort")


def pass_to_servicer(ledger: Ledger, fact: facts.ServicerBilling) -> None:
    account = ledger.account
    if not ledger.terms.servicer_replaces_polr:
        raise Forbidden("polr", "billing passes to a servicer only for transition charges, and this account has none")
    if not account.polr or not (fact.ineligible or account.status == "default"):
        raise Forbidden("polr", "billing passes only from a provider of last resort in default or ineligible")
    account.servicer_bills = True
    ledger.record(fact, "the servicer bills until a new provider of last resort is named")
