"""Reads the URL of a receiver. Any part of one may be a secret, so no message here quotes it."""

import base64
import re
import ssl
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from urllib.parse import SplitResult, quote, unquote, urlsplit, urlunsplit

from bytewax_graphcpd.connectors.kafka.properties import resolve_secret
from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.errors import InputError

_TRANSPORTS = {"http": "http", "https": "https", "alertmanager": "http", "alertmanager+https": "https"}
_ALERTMANAGER_PORT, _ALERTS_PATH = 9093, "/api/v2/alerts"
_INDIRECT = "env:", "file:"
_LABEL = re.compile(r"label\.([a-zA-Z_][a-zA-Z0-9_]*)")
_OWN_LABELS = "incident", "type", "detector", "sensor"
_HOST = re.compile(r"[\w.:%-]+")
_HEADER_VALUE = re.compile(r"[ -~]+")
# What may stand in a path or a query as it is. The percent sign keeps what is escaped already.
_UNESCAPED = "%/?:@!$&'()*+,;=[]"


@dataclass(frozen=True)
class Receiver:
    """A webhook or an Alertmanager."""

    name: str
    """What logs and metrics call it: its scheme, host and port, or the variable or file that holds its URL."""
    key: str
    """What its events wait under. A new password, token or label leaves it as it is."""
    is_alertmanager: bool
    url: str = field(repr=False)
    login: str | None = field(repr=False)
    """The URL's user and password, as an Authorization header."""
    token: str | None
    """Where the token is: env:NAME or file:PATH."""
    ca_file: str | None
    labels: dict[str, str]

    def authorization(self) -> str | None:
        """Return the Authorization header. A token is read anew each time, since it may have been rotated."""
        if self.token is None:
            return self.login
        try:
            token = str(resolve_secret(f"the token of {self.name}", self.token)).strip()
        except UnicodeError:
            token = ""
        if not _HEADER_VALUE.fullmatch(token):
            raise InputError(f"the token of {self.name} must be one line of ASCII, and {self.token} is not")
        return f"Bearer {token}"


def parse_receivers(urls: object) -> list[Receiver]:
    """Read one URL or several, and give each receiver a name of its own."""
    urls = [urls] if isinstance(urls, str) else urls
    if not isinstance(urls, Sequence) or not all(isinstance(url, str) for url in urls):
        raise InputError("notify takes a URL, or a list of URLs")
    receivers = [_parse(url.strip(), f"notify URL {number}") for number, url in enumerate(urls, 1)]
    if len({receiver.key for receiver in receivers}) < len(receivers):
        raise InputError("notify has the same URL twice")
    names = Counter(receiver.name for receiver in receivers)
    return [
        replace(receiver, name=f"{receiver.name} ({number})") if names[receiver.name] > 1 else receiver
        for number, receiver in enumerate(receivers, 1)
    ]


def _parse(given: str, which: str) -> Receiver:
    address, _, options = given.partition("#")
    is_indirect = address.startswith(_INDIRECT)
    content, _, inner_options = str(resolve_secret(which, address) if is_indirect else address).strip().partition("#")
    parts, host = _split(content, which)
    is_alertmanager = parts.scheme.startswith("alertmanager")
    path = parts.path.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH if is_alertmanager else parts.path
    path, query = (quote(text, _UNESCAPED, errors="surrogateescape") for text in (path, parts.query))
    url = urlunsplit((_TRANSPORTS[parts.scheme], host, path, query, ""))
    login = None
    if parts.username is not None:
        pair = unquote(f"{parts.username}:{parts.password or ''}").encode(errors="surrogateescape")
        login = f"Basic {base64.b64encode(pair).decode()}"
    name = address if is_indirect else f"{parts.scheme}://{host}"
    key = digest(is_alertmanager, address if is_indirect else url)
    receiver = Receiver(name, key, is_alertmanager, url, login, *_options(f"{inner_options}&{options}", which))
    _check(receiver)
    return receiver


def _split(url: str, which: str) -> tuple[SplitResult, str]:
    """Return a URL's parts, and its host with any port."""
    try:
        parts = urlsplit(url)
        host, port = (parts.hostname or "").encode("idna").decode(), parts.port
    except ValueError:
        raise InputError(f"{which} has a wrong host or port. In a password, write / ? # as %2F %3F %23") from None
    if parts.scheme not in _TRANSPORTS:
        raise InputError(f"{which} must begin with {', '.join(f'{name}://' for name in _TRANSPORTS)}, env: or file:")
    if not _HOST.fullmatch(host) or port == 0:
        raise InputError(f"{which} has no host, or a wrong host or port")
    port = port or (_ALERTMANAGER_PORT if parts.scheme.startswith("alertmanager") else None)
    return parts, (f"[{host}]" if ":" in host else host) + (f":{port}" if port else "")


def _options(fragment: str, which: str) -> tuple[str | None, str | None, dict[str, str]]:
    """Return the token, the CA file and the labels. They follow a #, which is the part of a URL that is never sent."""
    options, labels = {}, {}
    for pair in filter(None, fragment.split("&")):
        name, _, value = pair.partition("=")
        if value and name in ("token", "ca_file"):
            options[name] = unquote(value)
        elif value and (label := _LABEL.fullmatch(name)):
            labels[label[1]] = unquote(value)
        else:
            raise InputError(f"after its #, {which} may have token=, ca_file= and label.NAME=, with & between them")
    return options.get("token"), options.get("ca_file"), labels


def _check(receiver: Receiver) -> None:
    name = receiver.name
    if receiver.token and not receiver.token.startswith(_INDIRECT):
        raise InputError(f"the token of {name} is a secret: give it as env:NAME or file:PATH")
    if receiver.token and receiver.login:
        raise InputError(f"{name} has both a token and a user: give one")
    if receiver.labels and not receiver.is_alertmanager:
        raise InputError(f"labels are for Alertmanager, and {name} is a webhook")
    if taken := [label for label in _OWN_LABELS if label in receiver.labels]:
        raise InputError(f"{name} cannot set the label {taken[0]}, which each incident has of its own")
    if receiver.ca_file and not receiver.url.startswith("https"):
        raise InputError(f"{name} has a ca_file but no TLS: use https:// or alertmanager+https://")
    if receiver.ca_file:
        try:
            ssl.create_default_context(cafile=receiver.ca_file)
        except OSError:
            raise InputError(f"cannot read a certificate from {receiver.ca_file}, the ca_file of {name}") from None
    receiver.authorization()
