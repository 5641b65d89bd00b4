"""How the versions of the rules differ, as data. A released version never changes.

A store is folded by the version that its book was recorded with until `rates sync`, and `verify` redoes each part of
its journal by the version of the time. So every change of a rule is a setting of the book, or a switch here that the
released versions have off. The first version differs too much for switches: `superseded` has its own code.
"""

from collections.abc import Mapping
from typing import NamedTuple

from riderflow.tariff.book import Book
from riderflow.tariff.terms import Topic


class Version(NamedTuple):
    # The facts of one day take effect in this order. "named" is one that names an invoice; "away" is another REP's.
    order: tuple[str, ...]
    paragraphs: Mapping[Topic, str] = {}  # cited in place of the book's
    keeps_waived_payments: bool = False  # an account remembers what was paid of a penalty that is later waived
    delivery_terms_govern: bool = False  # an account with no transition charges follows the delivery terms throughout
    recoveries: bool = False  # a draw or a lock-box receipt pays what is due, and then what was written off
    draws_judged_as_made: bool = False  # neither that day's events nor a later reduction make a draw unlawful
    withholding_frees_money: bool = False  # unallocated money moves off what is withheld, to what is not
    withholding_has_own_interest: bool = False  # never at the rate for overcharges, and also on what was paid late
    charge_off_credit_at_once: bool = False  # it is used before that day's payments
    refunds_stay: bool = False  # a refund that is owed back is no charge, so another REP cannot assume it
    lapse_renews_deposit: bool = False  # a default on the deposit starts its months again
    interest_only_on_disputed: bool = False  # and not on all of a larger rebill that settles the dispute
    empty_invoices_ignored: bool = False  # a slip and its undo do not make a month of billing, to size a deposit on
    shelter_is_pro_rata: bool = False  # money that paid a penalty stands against both receivables, as a payment would
    forgets_payments_for_good: bool = False  # after an invoice's last correction, wherever the fold happens to pause
    reasons_are_corrected: bool = False  # a status is posted again when hindsight changes only its reason


_WHO_AND_CREDIT = (
    "rep_registered", "voided away", "voided", "payer_classified",
    "credit_rating", "credit_support", "deposit_earnings", "deposit_review", "bonds_retired", "polr_appointed",
)  # fmt: skip

# Whatever lowers or sets aside a particular debt comes before money that could go to another. A write-off that names
# no invoice comes after all money, and gives up what is then left.
_LEAST_HARM = (
    *_WHO_AND_CREDIT,
    "dispute_opened", "complaint_filed", "dispute_resolved",
    "charge_off_rate", "write_off", "charge_off_reconciliation", "rates_adjusted",
    "penalty_waived", "balance_written_off named", "credit_memo named", "payment named", "credit_memo", "payment",
    "payment_cleared", "payment_returned", "payment_accepted",
    "remedy_failed", "remedy_selected", "servicer_billing", "lock_box_receipt", "recourse",
    "debt_assumed away", "debt_assumed", "credit_recovered", "refund", "balance_written_off",
    "support_released", "notice_sent",
)  # fmt: skip

_PAYMENTS_FIRST = (
    *_WHO_AND_CREDIT,
    "payment named", "payment", "credit_memo", "payment_cleared", "payment_returned", "payment_accepted",
    "penalty_waived", "balance_written_off",
    "remedy_failed", "remedy_selected", "servicer_billing", "lock_box_receipt", "recourse",
    "dispute_opened", "complaint_filed", "dispute_resolved", "support_released",
    "charge_off_rate", "write_off", "charge_off_reconciliation", "rates_adjusted",
    "debt_assumed away", "debt_assumed", "credit_recovered", "refund", "notice_sent",
)  # fmt: skip

# The first two versions cite these at every utility, and their entries must read back the same.
_ONCORS: dict[Topic, str] = {
    "payment": "2.D.2", "assumption": "2.D.2", "holdback": "2.D.6", "write_offs": "2.D.6(a)",
    "support": "2.C.3", "deposit": "2.C.5", "recourse": "2.D.3", "options": "2.D.3", "lock_box": "2.D.3(c)",
    "polr": "2.D.4", "dispute": "2.D.7", "complaint": "2.D.7",
    "rebilling": "4.4.3", "delinquency": "4.4.6", "dispute_limit": "4.4.8", "withholding": "4.4.8",
    "default_deposit": "4.5.2",
}  # fmt: skip

VERSIONS = {
    1: Version(_PAYMENTS_FIRST, _ONCORS),
    2: Version(_PAYMENTS_FIRST, _ONCORS, keeps_waived_payments=True),
    3: Version(
        _LEAST_HARM,
        keeps_waived_payments=True,
        delivery_terms_govern=True,
        recoveries=True,
        draws_judged_as_made=True,
        withholding_frees_money=True,
        withholding_has_own_interest=True,
        charge_off_credit_at_once=True,
        refunds_stay=True,
        lapse_renews_deposit=True,
        interest_only_on_disputed=True,
        empty_invoices_ignored=True,
        shelter_is_pro_rata=True,
        forgets_payments_for_good=True,
        reasons_are_corrected=True,
    ),
}


def version_of(book: Book) -> Version:
    return VERSIONS[book.rules]
