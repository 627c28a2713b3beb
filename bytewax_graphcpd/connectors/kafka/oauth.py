"""Tokens for SASL/OAUTHBEARER, for either client: from a file, from an OAuth 2.0 server, or from the user's object."""

import json
import threading
import time
from base64 import b64encode
from collections.abc import Callable, Mapping
from functools import partial
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus, urlencode, urlsplit

from bytewax_graphcpd.core.errors import InputError

_FILE, _PROVIDER = "sasl_oauth_token_file", "sasl_oauth_token_provider"
# These have librdkafka's names, so that its users' job files serve either client.
_URL, _ID, _SECRET, _SCOPE, _EXTENSIONS, _METHOD = (
    f"sasl_oauthbearer_{name}"
    for name in ("token_endpoint_url", "client_id", "client_secret", "scope", "extensions", "method")
)
OPTIONS = _FILE, _PROVIDER, _URL, _ID, _SECRET, _SCOPE, _EXTENSIONS, _METHOD
_SERVER_SECONDS = 10
# What a token lasts if the server does not say.
_USUAL_SECONDS = 300


class Tokens:
    """Gives a token that is good now. `fetch` returns a new one, and the seconds for which to reuse it."""

    def __init__(self, fetch: Callable[[], tuple[str, float]], extensions: Callable[[], dict[str, str]]) -> None:
        self._fetch, self.extensions, self._lock = fetch, extensions, threading.Lock()
        self._token, self._renew_at = "", 0.0

    def token(self) -> str:
        with self._lock:
            if time.monotonic() >= self._renew_at:
                self._token, seconds = self._fetch()
                self._renew_at = time.monotonic() + seconds
            return self._token


def split_oauth(options: Mapping[str, Any]) -> tuple[dict[str, Any], Tokens | None]:
    """Return the options that are not about tokens, and the source of tokens if the mechanism needs one."""
    given = {name.replace(".", "_"): value for name, value in options.items()}
    others = {name: value for name, value in options.items() if name.replace(".", "_") not in OPTIONS}
    if str(given.get("sasl_mechanism", given.get("sasl_mechanisms"))).upper() != "OAUTHBEARER":
        return others, None
    pairs = (pair.partition("=") for pair in str(given.get(_EXTENSIONS, "")).split(",") if pair.strip())
    extensions = {name.strip(): value.strip() for name, _, value in pairs}
    if provider := given.get(_PROVIDER):
        if not hasattr(provider, "token"):
            raise InputError(f"kafka.{_PROVIDER} must be a Python object: in a job file, use kafka.{_FILE}")
        return others, Tokens(lambda: (provider.token(), 0), getattr(provider, "extensions", dict))
    if given.get(_FILE):
        return others, Tokens(partial(_from_file, str(given[_FILE])), extensions.copy)
    if all(map(given.get, (_URL, _ID, _SECRET))):
        return others, Tokens(partial(_from_server, given), extensions.copy)
    raise InputError(f"OAUTHBEARER needs a token: set kafka.{_FILE}, or kafka.{_URL} with {_ID} and {_SECRET}")


def _from_file(path: str) -> tuple[str, float]:
    """Read the file at every login, since whatever wrote it renews it."""
    try:
        token = Path(path).read_text(errors="replace").strip()
    except OSError as error:
        # The path is not quoted, since a user may have given the token in its place.
        raise InputError(f"cannot get an OAuth token from kafka.{_FILE}: {error.strerror}") from None
    if not token:
        raise InputError(f"cannot get an OAuth token from kafka.{_FILE}: the file is empty")
    return token, 0


def _from_server(given: Mapping[str, Any]) -> tuple[str, float]:
    """Ask with the client credentials grant, and reuse the token for half of its life."""
    from urllib.request import Request, urlopen  # Slow to import.

    url = str(given[_URL])
    if urlsplit(url).scheme not in ("http", "https"):
        raise InputError(f"kafka.{_URL} must be an http or https URL")
    form = {"grant_type": "client_credentials"} | ({"scope": given[_SCOPE]} if given.get(_SCOPE) else {})
    login = ":".join(quote_plus(str(given[name])) for name in (_ID, _SECRET))
    request = Request(url, urlencode(form).encode(), {"Accept": "application/json"})
    # A redirect must not carry the secret to another host.
    request.add_unredirected_header("Authorization", f"Basic {b64encode(login.encode()).decode()}")
    try:
        with urlopen(request, timeout=_SERVER_SECONDS) as response:
            answer = json.load(response)
        return str(answer["access_token"]), float(answer.get("expires_in", _USUAL_SECONDS)) / 2
    except (OSError, HTTPException) as error:
        why = str(error)
    except (ValueError, LookupError, TypeError):
        why = "its answer has no access_token"
    raise InputError(f"cannot get an OAuth token from {urlsplit(url).hostname}: {why}")
