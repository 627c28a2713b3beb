# Sends each incident to Slack when it opens and when it closes: docs/how-to/page-someone.md.
route:
  receiver: on-call
  # One message for each incident. Alerts that have no incident, such as those of alerts.yaml, go by name and job.
  group_by: [alertname, job, incident]
  group_wait: 5s
  group_interval: 30s
  repeat_interval: 4h

receivers:
  - name: on-call
    slack_configs:
      - api_url_file: slack-url
        send_resolved: true
        # Slack reads <...> as a link or a mention, so a sensor's name is escaped, and is kept out of the titles.
        title: "{{ .Status | toUpper }}: {{ .CommonLabels.alertname }} in {{ .CommonLabels.job }}"
        fallback: "{{ .Status | toUpper }}: {{ .CommonLabels.alertname }} in {{ .CommonLabels.job }}"
        mrkdwn_in: [pretext]
        text: >-
          {{ range .Alerts }}{{ printf "%s\n%s\n" .Annotations.summary .Annotations.description
          | reReplaceAll "&" "&amp;" | reReplaceAll "<" "&lt;" | reReplaceAll ">" "&gt;" }}{{ end }}
