"""The ledger's rules, as the fold calls on them. A book names their version; `superseded` has the first."""

from collections.abc import Callable, Mapping
from datetime import date
from typing import Any, NamedTuple

from riderflow.events import facts as f
from riderflow.ledger import (
    assuming,
    cash,
    corrections,
    credit,
    deposits,
    desk,
    disputes,
    holdback,
    relief,
    remedies,
    status,
)
from riderflow.ledger.account import Reduction
from riderflow.ledger.ledger import Ledger
from riderflow.tariff.terms import Terms


class Rules(NamedTuple):
    next_turn: Callable[[Ledger], date]
    open_day: Callable[[Ledger], None]
    excuse: Callable[[Ledger, str], None]  # an invoice that later corrections lower
    reduce: Callable[[Ledger, Reduction, Terms], None]
    use_credit: Callable[[Ledger, str], None]
    before_fact: Callable[[Ledger], None]
    steps: Mapping[type[f.Fact], Callable[[Ledger, Any], None]]  # facts of one day take effect in this order
    close_day: Callable[[Ledger], None]
    dates_waived_payments: bool = True  # whether an account keeps what was paid of a penalty that is later waived


RULES = Rules(
    next_turn=status.next_turn,
    open_day=status.open_day,
    excuse=corrections.excuse,
    reduce=corrections.apply,
    use_credit=cash.use_credit,
    before_fact=status.reckon,
    steps={
        f.RepRegistered: desk.register,
        f.Voided: desk.void,
        f.PayerClassified: desk.classify,
        f.CreditRating: credit.rate,
        f.CreditSupport: deposits.post,
        f.DepositEarnings: deposits.earn,
        f.DepositReview: credit.review,
        f.BondsRetired: credit.retire_bonds,
        f.PolrAppointed: remedies.appoint_polr,
        f.Payment: cash.pay,
        f.CreditMemo: cash.give_credit,
        f.PaymentCleared: desk.follow_payment,
        f.PaymentReturned: desk.follow_payment,
        f.PaymentAccepted: desk.follow_payment,
        f.PenaltyWaived: relief.waive,
        f.BalanceWrittenOff: relief.write_off,
        f.RemedyFailed: remedies.fail,
        f.RemedySelected: remedies.select,
        f.ServicerBilling: remedies.pass_to_servicer,
        f.LockBoxReceipt: remedies.lock_box,
        f.Recourse: deposits.draw,
        f.DisputeOpened: disputes.open_dispute,
        f.ComplaintFiled: disputes.complain,
        f.DisputeResolved: disputes.resolve,
        f.SupportReleased: deposits.release,
        f.ChargeOffRate: holdback.set_rate,
        f.WriteOff: holdback.write_off,
        f.ChargeOffReconciliation: holdback.reconcile,
        f.RatesAdjusted: holdback.adjust_rates,
        f.DebtAssumed: assuming.assume,
        f.CreditRecovered: cash.recover_credit,
        f.Refund: cash.refund,
        f.NoticeSent: desk.note_notice,
    },
    close_day=status.close_day,
)
