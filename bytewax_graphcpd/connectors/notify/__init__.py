"""Sends events to chat, mail, pagers, webhooks and Alertmanager, through a queue that outlasts outages and restarts."""
