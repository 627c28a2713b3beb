"""Stand-ins on loopback for chats, PagerDuty and mail. Each refuses a body that its service's manual does not allow."""

import json
import socket
from contextlib import contextmanager
from email import message_from_bytes, policy
from urllib.parse import urlsplit
from urllib.request import Request

from aiosmtpd.controller import Controller
from jsonschema import Draft202012Validator
from requests.adapters import HTTPAdapter

from bytewax_graphcpd.connectors.notify import posting
from tests.support.broker import free_ports
from tests.support.receivers import Webhook


def record(required, **optional):
    return {"type": "object", "properties": required | optional, "required": [*required], "additionalProperties": False}


def text(longest):
    return {"type": "string", "minLength": 1, "maxLength": longest}


def items(schema, least=1):
    return {"type": "array", "items": schema, "minItems": least, "maxItems": 50}


def only(*values):
    return {"enum": list(values)}


FLAG, URL = {"type": "boolean"}, {"type": "string", "pattern": "^https?://"}
_SLACK_TEXTS = [
    record({"type": only("plain_text"), "text": text(3000)}, emoji=FLAG),
    record({"type": only("mrkdwn"), "text": text(3000)}, verbatim=FLAG),
]
_SECTION = record({"type": only("section"), "text": {"oneOf": _SLACK_TEXTS}})
_RUN = record({"type": only("TextRun"), "text": text(28_000)}, weight=only("Default", "Lighter", "Bolder"))
_CARD = record(
    {
        "type": only("AdaptiveCard"),
        "version": only("1.2", "1.3", "1.4"),
        "body": items(record({"type": only("RichTextBlock"), "inlines": items(_RUN)})),
    },
    actions=items(record({"type": only("Action.OpenUrl"), "url": URL}, title=text(100)), 0),
    **{"$schema": URL},
)
_ATTACHMENT = record(
    {"contentType": only("application/vnd.microsoft.card.adaptive"), "content": _CARD}, contentUrl=only(None)
)
_MENTIONS = record({"parse": items(only("roles", "users", "everyone"), 0)})
_PAGE = record(
    {"summary": text(1024), "source": text(255), "severity": only("critical", "error", "warning", "info")},
    component=text(255),
)
_PAGES = [
    record(
        {"routing_key": text(32), "event_action": only("trigger"), "payload": _PAGE},
        dedup_key=text(255),
        client=text(255),
        links=items(record({"href": URL})),
    ),
    record({"routing_key": text(32), "event_action": only("resolve"), "dedup_key": text(255)}),
]
# The body that each takes, and its status for a good body and a bad one. Teams answers before it looks.
MANUALS = {
    "slack": (record({"text": text(40_000)}, mrkdwn=FLAG, blocks=items(_SECTION)), 200, 400),
    "teams": (record({"type": only("message"), "attachments": items(_ATTACHMENT)}), 202, 202),
    "discord": (record({"content": text(2000)}, allowed_mentions=_MENTIONS, flags=only(0, 4, 4096)), 200, 400),
    "pagerduty": ({"oneOf": _PAGES}, 202, 400),
}


class StandIn(Webhook):
    """`shown` has the bodies that would have reached a person."""

    def __init__(self, service):
        super().__init__()
        schema, self._good, self._bad = MANUALS[service]
        self._is_valid = Draft202012Validator(schema).is_valid

    def status_for(self, raw):
        return self._good if self._is_valid(json.loads(raw)) else self._bad

    @property
    def shown(self):
        return list(filter(self._is_valid, self.accepted))


def divert(monkeypatch, hook):
    """Bring every HTTP request of this process to `hook`, under its own host and path, and let nothing else out."""

    def diverted(url):
        return f"{hook.url}/{url.partition('://')[2]}" if urlsplit(url).hostname != "127.0.0.1" else url

    def send(adapter, request, send=HTTPAdapter.send, **options):
        request.url = diverted(request.url)
        return send(adapter, request, **options)

    def look_up(host, *rest, look_up=socket.getaddrinfo, **options):
        assert host == "127.0.0.1", f"a test tried to reach {host}"
        return look_up(host, *rest, **options)

    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(HTTPAdapter, "send", send)
    monkeypatch.setattr(posting, "Request", lambda url, *rest: Request(diverted(url), *rest))


class Mailbox:
    """Keeps (recipients, mail). `replies` has, for an address, what to answer at its next tries."""

    def __init__(self):
        self.mails, self.replies = [], {}

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if self.replies.get(address):
            return self.replies[address].pop(0)
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, _session, envelope):
        self.mails.append((envelope.rcpt_tos, message_from_bytes(envelope.content, policy=policy.default)))
        return "250 OK"


@contextmanager
def mail_server(port=None, **options):
    mailbox, port = Mailbox(), port or free_ports(1)[0]
    mailbox.address = f"127.0.0.1:{port}"
    server = Controller(mailbox, "127.0.0.1", port, server_hostname="localhost", **options)
    server.start()
    try:
        yield mailbox
    finally:
        server.stop()
