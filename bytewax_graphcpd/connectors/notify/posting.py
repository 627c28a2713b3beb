"""HTTP requests to a receiver."""

import ipaddress
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from email.utils import mktime_tz, parsedate_tz
from http.client import HTTPException, HTTPResponse
from urllib.error import URLError
from urllib.parse import urlsplit, urlunsplit
from urllib.request import HTTPHandler, HTTPSHandler, OpenerDirector, ProxyHandler, Request

from bytewax_graphcpd.connectors.formats.json_records import encode
from bytewax_graphcpd.connectors.notify.answer import Answer, http_answer
from bytewax_graphcpd.connectors.notify.receiver import Receiver
from bytewax_graphcpd.core.errors import DeliveryError, InputError

_TIMEOUT_SECONDS = 10
# A mistaken Retry-After must not silence a job for days.
_LONGEST_RETRY_AFTER = 3600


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
        headers = {"Content-Type": "application/json", "Idempotency-Key": idempotency_key}
        try:
            with self._reply(self._receiver.url, body, headers) as reply:
                return http_answer(reply.status, seconds_to_wait(reply.headers.get("Retry-After", "")))
        except DeliveryError as error:
            return Answer("failed", str(error))

    def get_beside(self, name: str) -> bytes:
        """Fetch what has another last part of the path, whatever its status. Raise `DeliveryError` if nothing comes."""
        parts = urlsplit(self._receiver.url)
        with self._reply(urlunsplit(parts._replace(path=f"{parts.path.rpartition('/')[0]}/{name}")), None, {}) as reply:
            return reply.read()

    @contextmanager
    def _reply(self, url: str, body: bytes | None, headers: dict[str, str | None]) -> Iterator[HTTPResponse]:
        try:
            headers = headers | {"User-Agent": "graphcpd", "Authorization": self._receiver.authorization()}
            request = Request(url, body, {name: value for name, value in headers.items() if value})
            with self._opener.open(request, timeout=_TIMEOUT_SECONDS) as reply:
                yield reply
        except (OSError, HTTPException, ValueError) as error:
            raise DeliveryError(self._explain(error.reason if isinstance(error, URLError) else error)) from None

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


def seconds_to_wait(retry_after: str) -> float:
    """Read a Retry-After header, which has seconds or a date. Anything else is 0."""
    seconds = 0.0
    with suppress(ValueError, OverflowError):
        if retry_after.strip().isdecimal():
            seconds = float(retry_after)
        elif date := parsedate_tz(retry_after):
            seconds = mktime_tz(date) - time.time()
    return min(max(seconds, 0), _LONGEST_RETRY_AFTER)
