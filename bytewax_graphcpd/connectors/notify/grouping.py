"""How long an alert must fire for Alertmanager to pass it on.

Alertmanager first looks at a new group after `group_wait`, and then every `group_interval`. It tells nobody of an alert
that came and went between two looks.
"""

import json
import math
import re
import time

from bytewax_graphcpd.connectors.notify.posting import Poster
from bytewax_graphcpd.connectors.notify.receiver import Receiver
from bytewax_graphcpd.core.errors import warn_once

# Alertmanager's own, for a root route that gives none.
_DEFAULTS = {"group_wait": 30, "group_interval": 300}
_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400, "y": 365 * 86400}
MARGIN_SECONDS = 5.0
# A route for a daily digest must not keep every alert firing for a day.
_LONGEST_SECONDS = 900
_ASK_EVERY_SECONDS = 60


def longest_wait(config: str) -> float:
    r"""Return the longest time between two looks on any route, from a configuration as Alertmanager prints it.

    >>> longest_wait("route:\n  group_interval: 10s\n  routes:\n  - receiver: a\n    group_wait: 1m30s")
    90
    """
    waits: list[float] = [seconds for name, seconds in _DEFAULTS.items() if f"\n  {name}: " not in config]
    for duration in re.findall(r"(?m)^[ -]+group_(?:wait|interval): (\w+)$", config):
        waits.append(sum(int(count) * _UNITS[unit] for count, unit in re.findall(r"(\d+)(ms|[smhdwy])", duration)))
    return max(waits)


class ShortestFiring:
    """The receiver's `min_firing`, or else what its routes call for."""

    def __init__(self, receiver: Receiver, poster: Poster) -> None:
        self._receiver, self._poster = receiver, poster
        self._seconds, self._asked_at = 0.0, -math.inf

    def seconds(self) -> float:
        """Return it. This may ask Alertmanager, and raises `DeliveryError` if that does not answer."""
        if self._receiver.min_firing is not None:
            return self._receiver.min_firing
        if time.monotonic() - self._asked_at >= _ASK_EVERY_SECONDS:
            self._seconds, self._asked_at = self._ask() + MARGIN_SECONDS, time.monotonic()
        return self._seconds

    def _ask(self) -> float:
        name, status = self._receiver.name, self._poster.get_beside("status")
        try:
            wait = longest_wait(json.loads(status)["config"]["original"])
        except (ValueError, LookupError, TypeError):
            warn_once(f"{name} does not show its routes, so each alert fires for 5 minutes at least: give #min_firing=")
            return max(_DEFAULTS.values())
        if wait > _LONGEST_SECONDS:
            warn_once(f"a route of {name} waits for over 15 minutes, and may miss a brief incident: give #min_firing=")
        return min(wait, _LONGEST_SECONDS)
