"""Why a client's connections fail. Both libraries retry for ever, and neither raises the cause."""

from collections.abc import Mapping
from typing import Any

HUNG_UP = "it hung up during the login"
# What a broker's TLS alerts say of the certificate that the client showed, or did not show.
_CLIENT_ALERTS = "certificate required", "bad certificate", "certificate unknown", "certificate expired", "unknown ca"
_CLIENT_CERTIFICATES = "ssl_certfile", "ssl_context", "ssl_certificate_location", "ssl_certificate_pem"
_AWAY = "connection refused", "econnrefused", "unreachable", "resolve", "dns"


class Connections:
    """Keeps the last failure to connect to each broker, since the client last worked."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = {name.replace(".", "_"): value for name, value in options.items()}
        self._refusals: dict[object, str] = {}
        self.last_error = ""

    @property
    def refusal(self) -> str | None:
        """Why a broker turns this client away, if one does."""
        return next(iter(self._refusals.copy().values()), None)

    def failed(self, broker: object, error: str) -> None:
        """Note the library's own words for a failure."""
        self.last_error, said = error, error.lower()
        if refusal := self._diagnose(said):
            self._refusals[broker] = refusal
        elif HUNG_UP in said:
            # The broker often hangs up before its refusal has been read.
            self._refusals.setdefault(broker, f"{HUNG_UP}, as it does for a wrong {self._credentials}, or mechanism")
        elif any(words in said for words in _AWAY):
            self._refusals.pop(broker, None)

    def succeeded(self) -> None:
        """Forget the failures."""
        self._refusals, self.last_error = {}, ""

    @property
    def _mechanism(self) -> str:
        return str(self._options.get("sasl_mechanism", self._options.get("sasl_mechanisms", ""))).upper()

    @property
    def _credentials(self) -> str:
        return {"OAUTHBEARER": "OAuth token", "GSSAPI": "Kerberos ticket"}.get(self._mechanism, "user name or password")

    def _diagnose(self, said: str) -> str | None:
        if "certificate verify failed" in said:
            return "its TLS certificate is not trusted"
        if any(f"alert {alert}" in said for alert in _CLIENT_ALERTS):
            if any(map(self._options.get, (*_CLIENT_CERTIFICATES, "ssl_keystore_location"))):
                return "it refused this client's TLS certificate"
            return "it requires a client certificate: set kafka.ssl_certfile and kafka.ssl_keyfile"
        if "unsupportedsaslmechanism" in said.replace(" ", ""):
            return f"it does not offer the SASL mechanism {self._mechanism}"
        if (start := said.find("cannot get an oauth token")) >= 0:
            return self.last_error[start:]
        if "saslauthenticationfailed" in said or "sasl authentication error" in said:
            is_cut_off = "transport failure" in said or "timed out" in said
            return None if is_cut_off else f"it refused the {self._credentials}"
        return None
