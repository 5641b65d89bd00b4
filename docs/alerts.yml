# Example Prometheus rules for the /metrics of the workers and the monitor.
# Gauges of the store are the same on every worker, hence max.
groups:
  - name: riderflow
    rules:
      - alert: RiderflowNoWorker
        expr: absent(riderflow_store_up == 1)
        for: 2m
        annotations: {summary: No worker is up with a store that answers.}
      - alert: RiderflowEventsLost
        expr: max(riderflow_losses_open) > 0
        annotations: {summary: "Kafka lost events before they were billed, and days stay open. See riderflow rejected list."}
      - alert: RiderflowFault
        expr: max(riderflow_faults_open) > 0
        annotations: {summary: "riderflow failed on an event that may be right, and set it aside. See riderflow rejected list."}
      - alert: RiderflowLagging
        expr: sum(riderflow_lag) > 50000
        for: 10m
        annotations: {summary: "Events are waiting in Kafka, and day closes wait with them."}
      - alert: RiderflowOutboxStuck
        expr: min_over_time(max(riderflow_outbox_depth)[5m:]) > 0 and sum(rate(riderflow_published_total[5m])) == 0
        annotations: {summary: Charges are billed but do not reach the feeds.}
      - alert: RiderflowFeedStalled
        expr: max by (topic) (riderflow_topic_behind) > 0
        for: 2m
        annotations: {summary: "{{ $labels.topic }} cannot be written. The worker's log says why."}
      - alert: RiderflowTopicMisconfigured
        expr: max by (topic) (riderflow_topic_problems) > 0
        annotations: {summary: "{{ $labels.topic }} has a setting to change. The worker's log says which."}
      - alert: RiderflowDayNotClosed
        expr: max by (utility) (riderflow_days_since_close) > 1
        for: 1h
        annotations: {summary: "Yesterday is still open at {{ $labels.utility }}."}
      - alert: RiderflowCloseHeld
        expr: max by (reason) (riderflow_close_held) > 0
        for: 15m
        annotations: {summary: "A day close is held by {{ $labels.reason }}. riderflow status says more."}
      - alert: RiderflowCashUnclaimed
        expr: max(riderflow_unclaimed_credits) > 0
        for: 1h
        annotations: {summary: "Money is at the bank that no payment accounts for. See riderflow reconcile."}
      - alert: RiderflowRejections
        expr: max(riderflow_rejected_open) > 0
        for: 30m
        annotations: {summary: "See riderflow rejected list."}
      - alert: RiderflowUnpriced
        # A counter that is new has no increase, so its first appearance counts too.
        expr: >-
          sum by (rider) (increase(riderflow_unpriced_total[1h]) > 0
          or (riderflow_unpriced_total unless riderflow_unpriced_total offset 1h)) > 0
        annotations: {summary: "Reads are being billed without {{ $labels.rider }}."}
      - alert: RiderflowFactorGoingStale
        expr: max by (utility, rider) (riderflow_days_until_stale) <= 30
        annotations: {summary: "{{ $labels.rider }} at {{ $labels.utility }} needs its next factor, or rates confirm."}
      - alert: RiderflowTimeToRaiseRunningOut
        expr: min by (utility, rider) (riderflow_days_to_raise) <= 30
        annotations: {summary: "{{ $labels.rider }} at {{ $labels.utility }} will soon be past raising. See riderflow report provisional."}
      - alert: RiderflowRepDefaulted
        expr: max by (utility, rep) (riderflow_rep_in_default or riderflow_monitor_status{status="default"}) > 0
        annotations: {summary: "{{ $labels.rep }} is in default at {{ $labels.utility }}."}
      # The monitor's rules still work when no worker does.
      - alert: RiderflowNoMonitor
        expr: absent(riderflow_monitor_active == 1)
        for: 5m
        annotations: {summary: No monitor is watching the accounts.}
      - alert: RiderflowBalanceDiffers
        expr: sum(increase(riderflow_monitor_alerts_total{kind="balance_differs"}[1h])) > 0
        annotations: {summary: "A stated balance is not the sum of its feed. The topic riderflow.alerts says whose."}
      - alert: RiderflowClosesStopped
        expr: max by (utility) (riderflow_monitor_days_since_close) > 4
        annotations: {summary: "No close has moved an account at {{ $labels.utility }} for over four days."}
      - alert: RiderflowRepLate
        expr: max by (utility, rep) (riderflow_monitor_status{status="late"}) > 0
        annotations: {summary: "{{ $labels.rep }} is late at {{ $labels.utility }}."}
