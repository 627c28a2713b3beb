"""Reads the URL of a receiver. Any part of one may be a secret, so no message here quotes it."""

import base64
import re
import ssl
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from urllib.parse import SplitResult, quote, unquote, urlsplit, urlunsplit

from bytewax_graphcpd.connectors.kafka.properties import resolve_secret
from bytewax_graphcpd.connectors.notify.alerts import LEASE_SECONDS
from bytewax_graphcpd.connectors.notify.chat import BODIES, chat_at, confirmed
from bytewax_graphcpd.connectors.notify.notice import OWN_LABELS, Notice
from bytewax_graphcpd.connectors.notify.services import Service, is_service
from bytewax_graphcpd.core.arrays import digest
from bytewax_graphcpd.core.clock import parse_span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import unknown_name

_TRANSPORTS = {"http": "http", "https": "https", "alertmanager": "http", "alertmanager+https": "https"}
_ALERTMANAGER_PORT, _ALERTS_PATH = 9093, "/api/v2/alerts"
_INDIRECT = "env:", "file:"
_LABEL = re.compile(r"label\.([a-zA-Z_][a-zA-Z0-9_]*)")
_OPTIONS = "name", "format", "token", "ca_file", "min_firing"
_NAME = re.compile(r"[\w.-]+")
_SCHEME = re.compile(r"([a-zA-Z0-9]+)://")
# In Apprise's URLs, a # may also begin a channel.
_SERVICE_OPTIONS = re.compile(r"#(?=[\w.]+=)")
_PASSWORD = re.compile(r":[^/:@]*(?=@)|(?<=[?&])pass(word)?=[^&]*")
_HOST = re.compile(r"[\w.:%-]+")
_HEADER_VALUE = re.compile(r"[ -~]+")
# What may stand in a path or a query as it is. The percent sign keeps what is escaped already.
_UNESCAPED = "%/?:@!$&'()*+,;=[]"


@dataclass(frozen=True)
class Receiver:
    """Someone to notify."""

    name: str
    """What logs and metrics call it: its `given_name`, or its scheme, host and port, or where its URL is kept."""
    key: str
    """What its events wait under. A new password, token or option leaves it as it is."""
    kind: str
    """One of "event" for a plain webhook, a chat of `BODIES`, "alertmanager", and "service" for Apprise's."""
    url: str = field(repr=False)
    login: str | None = field(default=None, repr=False)
    """The URL's user and password, as an Authorization header."""
    given_name: str | None = None
    """What an event's `notify` calls it."""
    token: str | None = None
    """Where the token is: env:NAME or file:PATH."""
    ca_file: str | None = None
    labels: dict[str, str] = field(default_factory=dict)
    min_firing: float | None = None

    @property
    def is_alertmanager(self) -> bool:
        """Whether it takes alerts."""
        return self.kind == "alertmanager"

    def takes(self, notice: Notice) -> bool:
        """Say whether a notice is meant for it. People are spared the minor updates."""
        is_addressed = notice.audience is None or self.given_name in notice.audience
        return is_addressed and (notice.is_major or self.kind in ("event", "alertmanager"))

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
    if repeated := [each.name for each in receivers if each.given_name and names[each.name] > 1]:
        raise InputError(f"notify has two receivers named {repeated[0]}")
    return [
        replace(receiver, name=f"{receiver.name} ({number})") if names[receiver.name] > 1 else receiver
        for number, receiver in enumerate(receivers, 1)
    ]


def check_names(names: Iterable[str], receivers: list[Receiver]) -> None:
    """Refuse a name that none of the receivers has been given."""
    known = [receiver.given_name for receiver in receivers if receiver.given_name]
    for name in names:
        if name not in known:
            raise unknown_name("receiver", name, known, None if known else f"end a notify URL with #name={name}")


def _parse(given: str, which: str) -> Receiver:
    address, outer = _without_options(given)
    is_indirect = address.startswith(_INDIRECT)
    url, inner = _without_options(str(resolve_secret(which, address)).strip() if is_indirect else address)
    scheme = _service_scheme(url)
    if scheme and is_service(scheme):
        # Its host may be a token.
        receiver = Receiver(f"{scheme}://", digest(False, _PASSWORD.sub("", url)), "service", url)
    else:
        receiver = _over_http(url, which)
    if is_indirect:
        receiver = replace(receiver, name=address, key=digest(receiver.is_alertmanager, address))
    receiver = _with_options(receiver, f"{inner}&{outer}", which)
    _check(receiver, which)
    return replace(receiver, url=confirmed(receiver.url)) if receiver.kind == "discord" else receiver


def _service_scheme(url: str) -> str | None:
    """Return a URL's scheme, unless it is one of ours."""
    found = _SCHEME.match(url)
    return found[1].lower() if found and found[1].lower() not in _TRANSPORTS else None


def _without_options(given: str) -> tuple[str, str]:
    """Return an address and its options. They follow a #, which is the part of a URL that is never sent."""
    address, *options = _SERVICE_OPTIONS.split(given, maxsplit=1) if _service_scheme(given) else given.split("#", 1)
    return address, "".join(options)


def _over_http(given: str, which: str) -> Receiver:
    parts, host = _split(given, which)
    is_alertmanager = parts.scheme.startswith("alertmanager")
    path = parts.path.rstrip("/").removesuffix(_ALERTS_PATH) + _ALERTS_PATH if is_alertmanager else parts.path
    path, query = (quote(text, _UNESCAPED, errors="surrogateescape") for text in (path, parts.query))
    url = urlunsplit((_TRANSPORTS[parts.scheme], host, path, query, ""))
    login = None
    if parts.username is not None:
        pair = unquote(f"{parts.username}:{parts.password or ''}").encode(errors="surrogateescape")
        login = f"Basic {base64.b64encode(pair).decode()}"
    kind = "alertmanager" if is_alertmanager else chat_at(url) or "event"
    return Receiver(f"{parts.scheme}://{host}", digest(is_alertmanager, url), kind, url, login)


def _split(url: str, which: str) -> tuple[SplitResult, str]:
    """Return a URL's parts, and its host with any port."""
    try:
        parts = urlsplit(url)
        host, port = (parts.hostname or "").encode("idna").decode(), parts.port
    except ValueError:
        raise InputError(f"{which} has a wrong host or port. In a password, write / ? # as %2F %3F %23") from None
    if parts.scheme not in _TRANSPORTS:
        ours = ", ".join(f"{name}://" for name in _TRANSPORTS)
        raise InputError(f"{which} must begin with {ours}, env:, file: or a scheme of Apprise, such as mailtos://")
    if not _HOST.fullmatch(host) or port == 0:
        raise InputError(f"{which} has no host, or a wrong host or port")
    port = port or (_ALERTMANAGER_PORT if parts.scheme.startswith("alertmanager") else None)
    return parts, (f"[{host}]" if ":" in host else host) + (f":{port}" if port else "")


def _with_options(receiver: Receiver, fragment: str, which: str) -> Receiver:
    options, labels = {}, {}
    for pair in filter(None, fragment.split("&")):
        name, _, value = pair.partition("=")
        if value and name in _OPTIONS:
            options[name] = unquote(value)
        elif value and (label := _LABEL.fullmatch(name)):
            labels[label[1]] = unquote(value)
        else:
            known = "token=, ca_file=, name=, format=, min_firing= and label.NAME="
            raise InputError(f"after its #, {which} may have {known}, with & between them")
    if "name" in options and not _NAME.fullmatch(options["name"]):
        raise InputError(f"the name of {which} may have only letters, digits, dots, hyphens and underscores")
    if "format" in options and not {receiver.kind, options["format"]} <= {"event", *BODIES}:
        raise InputError(f"format is for http:// and https://, and is event, {', '.join(BODIES)}: correct {which}")
    return replace(
        receiver,
        name=options.get("name", receiver.name),
        kind=options.get("format", receiver.kind),
        given_name=options.get("name"),
        token=options.get("token"),
        ca_file=options.get("ca_file"),
        labels=labels,
        min_firing=_min_firing(options["min_firing"], which) if "min_firing" in options else None,
    )


def _min_firing(given: str, which: str) -> float:
    with suppress(InputError):
        if (seconds := parse_span(given, "min_firing")[0]) < LEASE_SECONDS:
            return seconds
    raise InputError(f"the min_firing of {which} must be a duration of under an hour, such as 2m")


def _check(receiver: Receiver, which: str) -> None:
    name = receiver.name
    if receiver.kind == "service":
        if receiver.token or receiver.ca_file:
            raise InputError(f"token and ca_file are for webhooks and Alertmanager, and {name} is neither")
        Service(receiver.url, f"{which} ({name})")
    if receiver.min_firing is not None and not receiver.is_alertmanager:
        raise InputError(f"min_firing is for Alertmanager, and {name} is not one")
    if receiver.token and not receiver.token.startswith(_INDIRECT):
        raise InputError(f"the token of {name} is a secret: give it as env:NAME or file:PATH")
    if receiver.token and receiver.login:
        raise InputError(f"{name} has both a token and a user: give one")
    if receiver.labels and not receiver.is_alertmanager:
        raise InputError(f"labels are for Alertmanager, and {name} is not one")
    if taken := [label for label in OWN_LABELS if label in receiver.labels]:
        raise InputError(f"{name} cannot set the label {taken[0]}, which each incident has of its own")
    if receiver.ca_file and not receiver.url.startswith("https"):
        raise InputError(f"{name} has a ca_file but no TLS: use https:// or alertmanager+https://")
    if receiver.ca_file:
        try:
            ssl.create_default_context(cafile=receiver.ca_file)
        except OSError:
            raise InputError(f"cannot read a certificate from {receiver.ca_file}, the ca_file of {name}") from None
    receiver.authorization()
