"""Who may read a live view, and who may act through it."""

import hmac
import ipaddress
import socket
from collections.abc import Iterable
from email.message import Message
from http import HTTPStatus
from urllib.parse import urlsplit

from bytewax_graphcpd.core.errors import InputError

_SHORTEST_TOKEN = 16
_FORWARDED = "Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Real-IP", "Via"
_NO_TOKEN = "Other machines can reach this view, so acting needs a token: give the job a view_token"


class RefusalError(Exception):
    """A request that is not carried out, and why."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Access:
    """The rules for a server that was asked to listen at `host`, and does so at `bound`.

    It answers only to the `names` given and to its own, so that another site cannot reach it by DNS rebinding.
    """

    def __init__(self, host: str, bound: str, names: Iterable[str], token: str | None) -> None:
        if token is not None and not (len(token) >= _SHORTEST_TOKEN and all("!" <= each <= "~" for each in token)):
            raise InputError(f"view_token must have at least {_SHORTEST_TOKEN} letters, digits or signs of ASCII")
        self._is_local, self._token = ipaddress.ip_address(bound).is_loopback, token
        self._public = {name.lower().rstrip(".") for name in names}
        own = ["localhost", host, *([] if self._is_local else [socket.gethostname()])]
        self._names = self._public | {name.lower().rstrip(".") for name in own}
        # A public name means a proxy, through which other machines' requests come from loopback too.
        self._is_private = self._is_local and not self._public

    def describe(self) -> dict[str, object]:
        """Return for the page whether acting takes a token, or why it is not possible."""
        return {"needsToken": bool(self._token), "hindrance": None if self._token or self._is_private else _NO_TOKEN}

    def check_host(self, headers: Message) -> None:
        """Refuse a request for another server. Its port may be any, as it is through a tunnel."""
        try:
            name = _name_in(f"//{headers.get('Host', '')}")
            if name in self._names or ipaddress.ip_address(name).is_loopback or not self._is_local:
                return
        except ValueError:
            pass
        raise RefusalError(HTTPStatus.FORBIDDEN, "The view has another name: add this one to view_hosts")

    def check_acting(self, headers: Message) -> None:
        """Refuse a request to act that another site has made, or that lacks a token which it needs."""
        if not self._is_own_page(headers):
            raise RefusalError(HTTPStatus.FORBIDDEN, "Only the view's own page may act")
        if self._token:
            given = headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, f"Bearer {self._token}".encode()):
                raise RefusalError(HTTPStatus.UNAUTHORIZED, "The token is missing or wrong")
        elif not self._is_private or any(name in headers for name in _FORWARDED):
            raise RefusalError(HTTPStatus.FORBIDDEN, _NO_TOKEN)

    def _is_own_page(self, headers: Message) -> bool:
        # A browser sends JSON to another origin only after asking, which this server never grants.
        if headers.get_content_type() != "application/json":
            return False
        origin = headers.get("Origin", "")
        try:
            # A proxy may have put its own target in the Host header.
            is_own = urlsplit(origin).netloc == headers["Host"] or _name_in(origin) in self._public
        except ValueError:
            return False
        return is_own and headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"


def _name_in(url: str) -> str:
    return (urlsplit(url).hostname or "").rstrip(".")
