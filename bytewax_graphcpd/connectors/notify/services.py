"""Sends messages through Apprise, which knows mail, pagers and many chats by their URLs. It is slow to import."""

from typing import Any

from bytewax_graphcpd.connectors.notify.answer import Answer
from bytewax_graphcpd.connectors.notify.apprise_logs import overheard
from bytewax_graphcpd.connectors.notify.message import Message
from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.core.errors import InputError

_MAIL, _PAGERDUTY = "NotifyEmail", "NotifyPagerDuty"


def is_service(scheme: str) -> bool:
    """Say whether Apprise knows a scheme."""
    with overheard():
        from apprise import NotificationManager

        return scheme in NotificationManager()


class Service:
    """What one of Apprise's URLs names. Errors call it `name`."""

    def __init__(self, url: str, name: str) -> None:
        with overheard():
            from apprise import Apprise, AppriseAsset

            # Its icons would be fetched from its own site.
            images: dict[str, Any] = {"image_url_mask": "", "image_url_logo": ""}
            asset = AppriseAsset(app_id="graphcpd", app_desc="graphcpd", http_redirects=False, **images)
            try:
                self._plugin: Any = Apprise.instantiate(url, asset)
            except Exception:  # Its text may quote the URL.
                self._plugin = None
        if self._plugin is None:
            raise InputError(f"Apprise cannot use {name}: a part is missing or wrong, or it needs another package")
        self._kind = type(self._plugin).__name__
        if self._kind == _MAIL and not self._plugin.targets:
            raise InputError(f"{name} has no valid address to send mail to: give ?to=ADDRESS")
        # Apprise forgets between calls which of several recipients it has reached, and would send to them at each try.
        self._event_id, self._key, self._reached = "", "", set[str]()
        self._plugin.mark_delivered = lambda target, *_, **__: self._reached.add(f"{self._key} {target!r}")
        self._plugin.is_delivered = lambda target, *_, **__: f"{self._key} {target!r}" in self._reached

    def send(self, notice: Notice, message: Message) -> Answer:
        """Send a message once."""
        event = notice.event
        if event["id"] != self._event_id:
            self._event_id, self._reached = event["id"], set()
        closes = event["state"] == "close"
        level = "success" if closes else "failure" if event.get("severity") == "critical" else "warning"
        with overheard() as causes:
            try:
                if self._kind == _PAGERDUTY:
                    is_sent = self._page(notice, message, level)
                else:
                    is_sent = self._notify(message if self._kind == _MAIL else message.without_markup(), level)
            except Exception as error:  # Its text may quote the URL.
                return Answer("failed", f"unexpected {type(error).__name__} in Apprise")
        if is_sent:
            return Answer("delivered", "it was accepted")
        # It is given up only if no recipient is left that might yet take it.
        causes = causes or [Answer("failed", "Apprise could not send it, and gave no status")]
        return next((each for each in causes if each.outcome == "failed"), causes[0])

    def _page(self, notice: Notice, message: Message, level: str) -> bool:
        """Raise an alert of its own for each severity, since a repeat pages nobody. A close resolves them all."""
        severities = dict.fromkeys(labels.get("severity", "warning") for labels in notice.label_sets)
        self._plugin.action, self._plugin.click = "map", message.link or self._plugin.click
        results = []
        for severity in severities if level == "success" else list(severities)[-1:]:
            self._plugin.dedup = self._key = f"{notice.event['incident']}-{severity}"
            results.append(self._notify(message, level))
        return all(results)

    def _notify(self, message: Message, level: str) -> bool:
        # Where a service takes only Markdown, Apprise would escape the link as well. Nothing else is left to escape.
        is_markdown = self._plugin.resolve_format("text") == "markdown"
        body, form = ("\n\n".join(message.body), "markdown") if is_markdown else ("\n".join(message.body), "text")
        content = {"body": body, "body_format": form, "title": message.title, "notify_type": level}
        return bool(self._plugin.notify(**content, overflow="truncate"))
