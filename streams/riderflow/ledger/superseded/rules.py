"""The first rules, as the fold calls on them."""

from riderflow.events import facts as f
from riderflow.ledger import credit, desk, holdback, remedies
from riderflow.ledger.ledger import Forbidden, Ledger, Rules
from riderflow.ledger.superseded import days, disputes, money, security


def _unknown(ledger: Ledger, fact: f.Dated) -> None:
    raise Forbidden(None, "the store's rules are older than this event. It counts after `riderflow rates sync`")


FIRST_RULES = Rules(
    next_turn=days.next_turn,
    open_day=days.open_day,
    excuse=lambda ledger, invoice: None,
    reduce=money.reduce,
    use_credit=money.use_credit,
    before_fact=days.cover,
    steps={
        f.RepRegistered: desk.register,
        f.Voided: desk.void,
        f.PayerClassified: desk.classify,
        f.CreditRating: credit.rate,
        f.CreditSupport: security.post,
        f.DepositEarnings: security.earn,
        f.DepositReview: credit.review,
        f.BondsRetired: credit.retire_bonds,
        f.PolrAppointed: remedies.appoint_polr,
        f.Payment: money.pay,
        f.CreditMemo: _unknown,
        f.PaymentCleared: desk.follow_payment,
        f.PaymentReturned: desk.follow_payment,
        f.PaymentAccepted: desk.follow_payment,
        f.PenaltyWaived: money.waive,
        f.BalanceWrittenOff: money.write_off,
        f.RemedyFailed: remedies.fail,
        f.RemedySelected: remedies.select,
        f.ServicerBilling: remedies.pass_to_servicer,
        f.LockBoxReceipt: security.lock_box,
        f.Recourse: security.draw,
        f.DisputeOpened: disputes.open_dispute,
        f.ComplaintFiled: disputes.complain,
        f.DisputeResolved: disputes.resolve,
        f.SupportReleased: security.release,
        f.ChargeOffRate: holdback.set_rate,
        f.WriteOff: holdback.write_off,
        f.ChargeOffReconciliation: holdback.reconcile,
        f.RatesAdjusted: holdback.adjust_rates,
        f.DebtAssumed: money.assume,
        f.CreditRecovered: _unknown,
        f.Refund: money.refund,
        f.NoticeSent: desk.note_notice,
    },
    close_day=days.close_day,
)
