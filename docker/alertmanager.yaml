# Sends each incident to Slack when it opens, when it turns critical and when it closes: docs/how-to/page-someone.md.
route:
  receiver: on-call
  # One message for each severity of an incident. Alerts with no incident, as in alerts.yaml, go by name and job.
  group_by: [alertname, job, incident, severity]
  group_wait: 5s
  group_interval: 30s
  repeat_interval: 4h

# An incident's warning fires until it closes, so that nobody is told too soon. This mutes it once it is critical.
inhibit_rules:
  - source_matchers: ['severity="critical"', 'incident!=""']
    target_matchers: ['severity="warning"']
    equal: [incident]

receivers:
  - name: on-call
    slack_configs:
      - api_url_file: slack-url
        send_resolved: true
        # Slack reads <...> as a link or a mention, so a sensor's name is escaped, and is kept out of the titles.
        title: &title >-
          {{ .Status | toUpper }}: {{ .CommonLabels.alertname }} in {{ .CommonLabels.job }}
          {{- with .CommonLabels.severity }} ({{ . }}){{ end }}
        fallback: *title
        title_link: "{{ or .CommonAnnotations.link .ExternalURL }}"
        mrkdwn_in: [pretext]
        text: >-
          {{ range .Alerts }}{{ printf "%s\n%s\n" .Annotations.summary .Annotations.description
          | reReplaceAll "&" "&amp;" | reReplaceAll "<" "&lt;" | reReplaceAll ">" "&gt;" }}{{ end }}
