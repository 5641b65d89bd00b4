"""What follows a default: the three options, and the provider of last resort (2.D.3, 2.D.4; 4.6.2)."""

from riderflow.events import facts
from riderflow.ledger import credit
from riderflow.ledger.account import Account
from riderflow.ledger.ledger import Forbidden, Ledger

OPTIONS = {
    "polr": "option (a), billing by the provider of last resort or a REP of the customer's choice",
    "arrangement": "option (b), an agreed arrangement",
    "lock_box": "option (c), a lock-box",
}


def _only_in_default(account: Account) -> None:
    if account.status != "default":
        raise Forbidden("options", f"the options are for a REP in default, and this one is {account.status}")


def select(ledger: Ledger, fact: facts.RemedySelected) -> None:
    account = ledger.account
    _only_in_default(account)
    if account.remedy_failed and fact.option != "polr":
        raise Forbidden("options", "once a REP has failed to select or keep to an option, only (a) is left")
    account.remedy = fact.option
    ledger.record(fact, f"{OPTIONS[fact.option]}, is in place")


def fail(ledger: Ledger, fact: facts.RemedyFailed) -> None:
    account = ledger.account
    _only_in_default(account)
    account.remedy, account.remedy_failed = None, True
    ledger.record(fact, f"the servicer must implement {OPTIONS['polr']}")


def appoint_polr(ledger: Ledger, fact: facts.PolrAppointed) -> None:
    account = ledger.account
    if not fact.ended and credit.standing(account, ledger.credit_terms) != "met":
        raise Forbidden("polr", "a provider of last resort must first meet the credit requirements")
    account.polr, account.servicer_bills = not fact.ended, False
    ledger.record(fact, f"{fact.rep} is {'no longer ' if fact.ended else ''}the provider of last resort")


def pass_to_servicer(ledger: Ledger, fact: facts.ServicerBilling) -> None:
    account = ledger.account
    if not account.polr or not (fact.ineligible or account.status == "default"):
        raise Forbidden("polr", "billing passes only from a provider of last resort in default or ineligible")
    account.servicer_bills = True
    ledger.record(fact, "the servicer bills until a new provider of last resort is named")
