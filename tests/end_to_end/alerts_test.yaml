# For `promtool test rules`. Each case has a job that must raise the alert, and one that must not.
rule_files: [../../docker/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="graphcpd-a", instance="a:1"}', values: 1 0x10}
      - {series: 'up{job="graphcpd-restarted", instance="b:1"}', values: 1 1 1 1 1 0 1}
      - {series: 'up{job="other", instance="c:1"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 2m, alertname: GraphcpdDown}
      - eval_time: 5m
        alertname: GraphcpdDown
        exp_alerts:
          - exp_labels: {job: graphcpd-a, instance: "a:1", severity: critical}
            exp_annotations: {summary: "a:1 does not answer, so nothing may be watching the sensors"}
  - interval: 1m
    input_series:
      - {series: 'graphcpd_watermark_lag_seconds{job="stopped"}', values: 0+60x30}
      - {series: 'graphcpd_watermark_lag_seconds{job="prompt"}', values: 120x30}
    alert_rule_test:
      - {eval_time: 20m, alertname: GraphcpdBehind}
      - eval_time: 30m
        alertname: GraphcpdBehind
        exp_alerts:
          - exp_labels: {job: stopped, severity: warning}
            exp_annotations: {summary: The last closed tick is 30m 0s old}
  - interval: 1m
    input_series:
      - {series: 'graphcpd_rejected_total{job="some", instance="a", reason="late"}', values: 0+10x30}
      - {series: 'graphcpd_readings_total{job="some", instance="b", outcome="used"}', values: 0+90x30}
      - {series: 'graphcpd_readings_total{job="some", instance="b", outcome="filtered"}', values: 0+9000x30}
      - {series: 'graphcpd_rejected_total{job="all", reason="malformed"}', values: 0+10x30}
      - {series: 'graphcpd_rejected_total{job="few", reason="late"}', values: 0+1x30}
      - {series: 'graphcpd_readings_total{job="few", outcome="used"}', values: 0+99x30}
      - {series: 'graphcpd_rejected_total{job="idle", reason="late"}', values: 0x30}
    alert_rule_test:
      - eval_time: 30m
        alertname: GraphcpdRejecting
        exp_alerts:
          - exp_labels: {job: some, severity: warning}
            exp_annotations: {summary: "10% of the records are rejected, and the dead letters say why"}
          - exp_labels: {job: all, severity: warning}
            exp_annotations: {summary: "100% of the records are rejected, and the dead letters say why"}
  - interval: 1m
    input_series:
      - {series: 'graphcpd_threshold_factor{job="noisy"}', values: 1.75x70}
      - {series: 'graphcpd_threshold_factor{job="usual"}', values: 1.2x70}
    alert_rule_test:
      - eval_time: 65m
        alertname: GraphcpdThresholdRaised
        exp_alerts:
          - exp_labels: {job: noisy, severity: warning}
            exp_annotations: {summary: "The threshold is 1.75 times the fitted one, so faint changes are missed"}
  - interval: 1m
    input_series:
      - {series: 'graphcpd_receiver_failing{job="a", receiver="env:DOWN"}', values: 1x10}
      - {series: 'graphcpd_receiver_failing{job="a", receiver="env:FLAKY"}', values: 1 1 1 0 1 1 1 0 1 1 1}
      - {series: 'graphcpd_notifications_total{job="a", receiver="env:DOWN", outcome="overflowed"}', values: 0x4 1x30}
      - {series: 'graphcpd_notifications_total{job="a", receiver="env:FLAKY", outcome="old"}', values: 0+1x30}
    alert_rule_test:
      - eval_time: 10m
        alertname: GraphcpdReceiverFailing
        exp_alerts:
          - exp_labels: {job: a, receiver: "env:DOWN", severity: critical}
            exp_annotations: {summary: "env:DOWN does not take notifications, and the job's log says why"}
      - eval_time: 10m
        alertname: GraphcpdNotificationsLost
        exp_alerts:
          - exp_labels: {job: a, receiver: "env:DOWN", severity: critical}
            exp_annotations: {summary: "Events for env:DOWN were refused, or did not fit in its queue"}
      - {eval_time: 25m, alertname: GraphcpdNotificationsLost}
