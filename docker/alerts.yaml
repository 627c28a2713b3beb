# Prometheus rules for the health of a job. Its incidents go to Alertmanager directly, with --notify.
# Scrape all the processes of a job under one job name, which starts with "graphcpd".
groups:
  - name: graphcpd
    rules:
      - alert: GraphcpdDown
        expr: up{job=~"graphcpd.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so nothing may be watching the sensors"
      # Raise the limit to over four ticks if they are long.
      - alert: GraphcpdBehind
        expr: max by (job) (graphcpd_watermark_lag_seconds) > 900
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The last closed tick is {{ $value | humanizeDuration }} old"
      - alert: GraphcpdRejecting
        expr: >-
          sum by (job) (rate(graphcpd_rejected_total[10m]))
          / sum by (job) (rate(graphcpd_rejected_total[10m]) or rate(graphcpd_readings_total{outcome!="filtered"}[10m]))
          > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the records are rejected, and the dead letters say why"
      - alert: GraphcpdThresholdRaised
        expr: max by (job) (graphcpd_threshold_factor) > 1.5
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The threshold is {{ $value | humanize }} times the fitted one, so faint changes are missed"
      - alert: GraphcpdReceiverFailing
        expr: max by (job, receiver) (graphcpd_receiver_failing) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.receiver }} does not take notifications, and the job's log says why"
      - alert: GraphcpdNotificationsLost
        expr: sum by (job, receiver) (increase(graphcpd_notifications_total{outcome=~"refused|overflowed"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "Events for {{ $labels.receiver }} were refused, or did not fit in its queue"
