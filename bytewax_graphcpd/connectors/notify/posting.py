"""One POST to a receiver, and what its answer means.

A server may echo a secret in its body, its reason phrase or a redirect, so only the status is ever reported.
"""

import ipaddress
import ssl
import time
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from http.client import HTTPException, responses
from typing import Literal, NamedTuple
from urllib.error import URLError
from urllib.parse import urlsplit
from urllib.request import HTTPHandler, HTTPSHandler, OpenerDirector, ProxyHandler, Request

from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.connectors.notify.receiver import Receiver
from bytewax_graphcpd.core.errors import InputError

_TIMEOUT_SECONDS = 10
# A mistaken Retry-After must not silence a job for days.
_LONGEST_RETRY_AFTER = 3600
_PASSING = HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS


class Answer(NamedTuple):
    """What came of a POST. One that has failed is worth trying again, and one that was refused is not."""

    outcome: Literal["delivered", "refused", "failed"]
    detail: str
    retry_after: float = 0


class Poster:
    """Posts JSON to one receiver."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver, self._host = receiver, str(urlsplit(receiver.url).hostname)
        # Unlike `build_opener`, this has no handler that follows redirects.
        self._opener = OpenerDirector()
        self._opener.add_handler(HTTPHandler())
        if not _is_loopback(self._host):
            self._opener.add_handler(ProxyHandler())
        if receiver.url.startswith("https"):
            self._opener.add_handler(HTTPSHandler(context=ssl.create_default_context(cafile=receiver.ca_file)))

    def post(self, content: object, idempotency_key: str | None = None) -> Answer:
        """Send `content` once."""
        # The escape means the same in JSON, and is inert where a receiver pastes the body into a page.
        body = encode(content).replace(b"<", rb"\u003c")
        headers = {"Content-Type": "application/json", "User-Agent": "graphcpd", "Idempotency-Key": idempotency_key}
        try:
            headers["Authorization"] = self._receiver.authorization()
            request = Request(self._receiver.url, body, {name: value for name, value in headers.items() if value})
            with self._opener.open(request, timeout=_TIMEOUT_SECONDS) as reply:
                return _answer(reply.status, reply.headers.get("Retry-After", ""))
        except (OSError, HTTPException, ValueError) as error:
            return Answer("failed", self._explain(error.reason if isinstance(error, URLError) else error))

    def _explain(self, error: object) -> str:
        match error:
            case InputError():
                return str(error)
            case ssl.SSLCertVerificationError():
                return f"its certificate is not trusted: {error.verify_message.replace(self._host, 'its host')}"
            case ssl.SSLError():
                return f"TLS failed: {error.reason}"
            case TimeoutError():
                return f"no answer within {_TIMEOUT_SECONDS} seconds"
            case OSError(strerror=str(reason)):
                return reason
        return f"no HTTP answer ({type(error).__name__})"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"


def _answer(status: int, retry_after: str) -> Answer:
    detail = f"status {status} {responses.get(status, '')}".strip()
    if 200 <= status < 300:
        return Answer("delivered", detail)
    if status >= 500 or status in _PASSING:
        return Answer("failed", detail, seconds_to_wait(retry_after))
    return Answer("refused", f"{detail}, and redirects are not followed" if 300 <= status < 400 else detail)


def seconds_to_wait(retry_after: str) -> float:
    """Read a Retry-After header, which has seconds or a date. Anything else is 0."""
    seconds = 0.0
    with suppress(ValueError, OverflowError):
        if retry_after.strip().isdecimal():
            seconds = float(retry_after)
        elif date := parsedate_tz(retry_after):
            seconds = mktime_tz(date) - time.time()
    return min(max(seconds, 0), _LONGEST_RETRY_AFTER)
