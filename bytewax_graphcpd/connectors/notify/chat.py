"""The incoming webhooks of Slack, Teams and Discord: how to know each by its URL, and the body that it takes.

These do not go through Apprise, which rebuilds their URLs, hides their `Retry-After` and cannot forbid mentions.
"""

import re
from collections.abc import Callable
from html import escape
from typing import Any
from urllib.parse import urlsplit, urlunsplit

from bytewax_graphcpd.connectors.notify.message import Message

# Each is matched against the start of the host and path.
_ADDRESSES = {
    "slack": r"hooks\.slack(-gov)?\.com/services/",
    "teams": r"[\w.-]+\.webhook\.office(365)?\.(com|us)/|outlook\.office(365)?\.com/webhook"
    r"|[\w.-]+\.(logic\.azure\.(com|us)|powerplatform\.(com|microsoft\.us))/.*/triggers/manual/",
    "discord": r"(\w+\.)?discord(app)?\.com/api/(v\d+/)?webhooks/",
}
_SLACK_LONGEST, _DISCORD_LONGEST = 3000, 2000
_DISCORD_NO_PREVIEWS = 4
_LINK_TEXT = "Open the view"


def chat_at(url: str) -> str | None:
    """Return the chat that a URL is plainly a webhook of."""
    parts = urlsplit(url)
    address = f"{str(parts.hostname).rstrip('.')}{parts.path}"
    return next((chat for chat, pattern in _ADDRESSES.items() if re.match(pattern, address)), None)


def confirmed(discord_url: str) -> str:
    """Return the URL at which Discord takes its own body, and says so if it does not save the message."""
    parts = urlsplit(discord_url)
    query = [pair for pair in parts.query.split("&") if pair and not pair.startswith("wait=")]
    return urlunsplit(parts._replace(path=parts.path.removesuffix("/slack"), query="&".join([*query, "wait=true"])))


def _slack(message: Message) -> dict[str, Any]:
    def plain(*lines: str) -> dict[str, Any]:
        return {"type": "plain_text", "text": escape("\n".join(lines), quote=False)[:_SLACK_LONGEST], "emoji": False}

    texts = [plain(message.title, message.summary), plain(*message.details)]
    if message.link:
        texts.append({"type": "mrkdwn", "text": f"<{escape(message.link)}|{_LINK_TEXT}>", "verbatim": True})
    # Beside blocks, `text` is what a phone's notification shows.
    return {"text": texts[0]["text"], "mrkdwn": False, "blocks": [{"type": "section", "text": each} for each in texts]}


def _teams(message: Message) -> dict[str, Any]:
    # Unlike a TextBlock, a TextRun is not read as Markdown.
    runs = [{"text": message.title, "weight": "Bolder"}, *({"text": x} for x in (message.summary, *message.details))]
    card = {
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.2",
        "body": [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", **run}]} for run in runs],
        "actions": [{"type": "Action.OpenUrl", "title": _LINK_TEXT, "url": message.link}] if message.link else [],
    }
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None, "content": card}
    return {"type": "message", "attachments": [attachment]}


def _discord(message: Message) -> dict[str, Any]:
    content = "\n".join([f"**{message.title}**", *message.body])[:_DISCORD_LONGEST]
    return {"content": content, "allowed_mentions": {"parse": []}, "flags": _DISCORD_NO_PREVIEWS}


BODIES: dict[str, Callable[[Message], dict[str, Any]]] = {"slack": _slack, "teams": _teams, "discord": _discord}
