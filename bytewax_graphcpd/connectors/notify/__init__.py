"""Sends events to webhooks and to Alertmanager, through a queue that outlasts outages and restarts."""
