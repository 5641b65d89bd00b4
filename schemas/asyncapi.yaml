asyncapi: 3.0.0
info:
  title: riderflow
  version: 0.1.0
  description: The worker's topics. RIDERFLOW_TOPIC_PREFIX replaces the first word
    of each address.
defaultContentType: application/json
servers:
  local:
    host: localhost:9092
    protocol: kafka
channels:
  meter-reads:
    address: riderflow.meter-reads
    description: Reads and cancellations, keyed by premise.
    messages:
      meter_read:
        $ref: '#/components/messages/meter_read'
      read_cancelled:
        $ref: '#/components/messages/read_cancelled'
      read_released:
        $ref: '#/components/messages/read_released'
  rate-changes:
    address: riderflow.rate-changes
    description: Rate changes and billing policies, keyed by utility.
    messages:
      rate_change:
        $ref: '#/components/messages/rate_change'
      rates_confirmed:
        $ref: '#/components/messages/rates_confirmed'
      billing_policy:
        $ref: '#/components/messages/billing_policy'
      voided:
        $ref: '#/components/messages/voided'
  account-events:
    address: riderflow.account-events
    description: Payments, day closes, and credit, remedy, holdback and dispute facts,
      keyed by REP.
    messages:
      service_charge:
        $ref: '#/components/messages/service_charge'
      day_closed:
        $ref: '#/components/messages/day_closed'
      period_closed:
        $ref: '#/components/messages/period_closed'
      payment:
        $ref: '#/components/messages/payment'
      payment_returned:
        $ref: '#/components/messages/payment_returned'
      payment_cleared:
        $ref: '#/components/messages/payment_cleared'
      payment_accepted:
        $ref: '#/components/messages/payment_accepted'
      notice_sent:
        $ref: '#/components/messages/notice_sent'
      penalty_waived:
        $ref: '#/components/messages/penalty_waived'
      balance_written_off:
        $ref: '#/components/messages/balance_written_off'
      credit_memo:
        $ref: '#/components/messages/credit_memo'
      credit_recovered:
        $ref: '#/components/messages/credit_recovered'
      refund:
        $ref: '#/components/messages/refund'
      voided:
        $ref: '#/components/messages/voided'
      rep_registered:
        $ref: '#/components/messages/rep_registered'
      credit_rating:
        $ref: '#/components/messages/credit_rating'
      credit_support:
        $ref: '#/components/messages/credit_support'
      support_released:
        $ref: '#/components/messages/support_released'
      deposit_earnings:
        $ref: '#/components/messages/deposit_earnings'
      deposit_review:
        $ref: '#/components/messages/deposit_review'
      bonds_retired:
        $ref: '#/components/messages/bonds_retired'
      recourse:
        $ref: '#/components/messages/recourse'
      remedy_selected:
        $ref: '#/components/messages/remedy_selected'
      remedy_failed:
        $ref: '#/components/messages/remedy_failed'
      lock_box_receipt:
        $ref: '#/components/messages/lock_box_receipt'
      polr_appointed:
        $ref: '#/components/messages/polr_appointed'
      servicer_billing:
        $ref: '#/components/messages/servicer_billing'
      debt_assumed:
        $ref: '#/components/messages/debt_assumed'
      charge_off_rate:
        $ref: '#/components/messages/charge_off_rate'
      write_off:
        $ref: '#/components/messages/write_off'
      charge_off_reconciliation:
        $ref: '#/components/messages/charge_off_reconciliation'
      rates_adjusted:
        $ref: '#/components/messages/rates_adjusted'
      dispute_opened:
        $ref: '#/components/messages/dispute_opened'
      complaint_filed:
        $ref: '#/components/messages/complaint_filed'
      dispute_resolved:
        $ref: '#/components/messages/dispute_resolved'
      payer_classified:
        $ref: '#/components/messages/payer_classified'
  feed:
    address: riderflow.feed.{rep}
    description: One REP's events in seq order. Read it with isolation.level=read_committed.
    parameters:
      rep:
        description: The REP's name.
    messages:
      charge:
        $ref: '#/components/messages/charge'
      invoice_issued:
        $ref: '#/components/messages/invoice_issued'
      payment_applied:
        $ref: '#/components/messages/payment_applied'
      credit_applied:
        $ref: '#/components/messages/credit_applied'
      penalty_assessed:
        $ref: '#/components/messages/penalty_assessed'
      penalty_reversed:
        $ref: '#/components/messages/penalty_reversed'
      status_changed:
        $ref: '#/components/messages/status_changed'
      account_adjusted:
        $ref: '#/components/messages/account_adjusted'
      fact_recorded:
        $ref: '#/components/messages/fact_recorded'
      fact_flagged:
        $ref: '#/components/messages/fact_flagged'
      flag_cleared:
        $ref: '#/components/messages/flag_cleared'
      balance_stated:
        $ref: '#/components/messages/balance_stated'
      rate_notice:
        $ref: '#/components/messages/rate_notice'
  account-status:
    address: riderflow.account-status
    description: Every REP's events but charges, keyed by REP.
    messages:
      invoice_issued:
        $ref: '#/components/messages/invoice_issued'
      payment_applied:
        $ref: '#/components/messages/payment_applied'
      credit_applied:
        $ref: '#/components/messages/credit_applied'
      penalty_assessed:
        $ref: '#/components/messages/penalty_assessed'
      penalty_reversed:
        $ref: '#/components/messages/penalty_reversed'
      status_changed:
        $ref: '#/components/messages/status_changed'
      account_adjusted:
        $ref: '#/components/messages/account_adjusted'
      fact_recorded:
        $ref: '#/components/messages/fact_recorded'
      fact_flagged:
        $ref: '#/components/messages/fact_flagged'
      flag_cleared:
        $ref: '#/components/messages/flag_cleared'
      balance_stated:
        $ref: '#/components/messages/balance_stated'
      rate_notice:
        $ref: '#/components/messages/rate_notice'
  rejected:
    address: riderflow.rejected
    description: Dead letters.
    messages:
      rejected:
        $ref: '#/components/messages/rejected'
  alerts:
    address: riderflow.alerts
    description: The monitor's alerts, keyed by REP or by utility. Drop repeats by
      id.
    messages:
      alert:
        $ref: '#/components/messages/alert'
operations:
  receive-meter-reads:
    action: receive
    channel:
      $ref: '#/channels/meter-reads'
  receive-rate-changes:
    action: receive
    channel:
      $ref: '#/channels/rate-changes'
  receive-account-events:
    action: receive
    channel:
      $ref: '#/channels/account-events'
  send-feed:
    action: send
    channel:
      $ref: '#/channels/feed'
  send-account-status:
    action: send
    channel:
      $ref: '#/channels/account-status'
  send-rejected:
    action: send
    channel:
      $ref: '#/channels/rejected'
  send-alerts:
    action: send
    channel:
      $ref: '#/channels/alerts'
components:
  messages:
    meter_read:
      payload:
        $ref: ./meter_read.json
    read_cancelled:
      payload:
        $ref: ./read_cancelled.json
    read_released:
      payload:
        $ref: ./read_released.json
    service_charge:
      payload:
        $ref: ./service_charge.json
    rate_change:
      payload:
        $ref: ./rate_change.json
    rates_confirmed:
      payload:
        $ref: ./rates_confirmed.json
    billing_policy:
      payload:
        $ref: ./billing_policy.json
    day_closed:
      payload:
        $ref: ./day_closed.json
    period_closed:
      payload:
        $ref: ./period_closed.json
    payment:
      payload:
        $ref: ./payment.json
    payment_returned:
      payload:
        $ref: ./payment_returned.json
    payment_cleared:
      payload:
        $ref: ./payment_cleared.json
    payment_accepted:
      payload:
        $ref: ./payment_accepted.json
    notice_sent:
      payload:
        $ref: ./notice_sent.json
    penalty_waived:
      payload:
        $ref: ./penalty_waived.json
    balance_written_off:
      payload:
        $ref: ./balance_written_off.json
    credit_memo:
      payload:
        $ref: ./credit_memo.json
    credit_recovered:
      payload:
        $ref: ./credit_recovered.json
    refund:
      payload:
        $ref: ./refund.json
    voided:
      payload:
        $ref: ./voided.json
    rep_registered:
      payload:
        $ref: ./rep_registered.json
    credit_rating:
      payload:
        $ref: ./credit_rating.json
    credit_support:
      payload:
        $ref: ./credit_support.json
    support_released:
      payload:
        $ref: ./support_released.json
    deposit_earnings:
      payload:
        $ref: ./deposit_earnings.json
    deposit_review:
      payload:
        $ref: ./deposit_review.json
    bonds_retired:
      payload:
        $ref: ./bonds_retired.json
    recourse:
      payload:
        $ref: ./recourse.json
    remedy_selected:
      payload:
        $ref: ./remedy_selected.json
    remedy_failed:
      payload:
        $ref: ./remedy_failed.json
    lock_box_receipt:
      payload:
        $ref: ./lock_box_receipt.json
    polr_appointed:
      payload:
        $ref: ./polr_appointed.json
    servicer_billing:
      payload:
        $ref: ./servicer_billing.json
    debt_assumed:
      payload:
        $ref: ./debt_assumed.json
    charge_off_rate:
      payload:
        $ref: ./charge_off_rate.json
    write_off:
      payload:
        $ref: ./write_off.json
    charge_off_reconciliation:
      payload:
        $ref: ./charge_off_reconciliation.json
    rates_adjusted:
      payload:
        $ref: ./rates_adjusted.json
    dispute_opened:
      payload:
        $ref: ./dispute_opened.json
    complaint_filed:
      payload:
        $ref: ./complaint_filed.json
    dispute_resolved:
      payload:
        $ref: ./dispute_resolved.json
    payer_classified:
      payload:
        $ref: ./payer_classified.json
    charge:
      payload:
        $ref: ./charge.json
    invoice_issued:
      payload:
        $ref: ./invoice_issued.json
    payment_applied:
      payload:
        $ref: ./payment_applied.json
    credit_applied:
      payload:
        $ref: ./credit_applied.json
    penalty_assessed:
      payload:
        $ref: ./penalty_assessed.json
    penalty_reversed:
      payload:
        $ref: ./penalty_reversed.json
    status_changed:
      payload:
        $ref: ./status_changed.json
    account_adjusted:
      payload:
        $ref: ./account_adjusted.json
    fact_recorded:
      payload:
        $ref: ./fact_recorded.json
    fact_flagged:
      payload:
        $ref: ./fact_flagged.json
    flag_cleared:
      payload:
        $ref: ./flag_cleared.json
    balance_stated:
      payload:
        $ref: ./balance_stated.json
    rate_notice:
      payload:
        $ref: ./rate_notice.json
    rejected:
      payload:
        $ref: ./rejected.json
    alert:
      payload:
        $ref: ./alert.json
