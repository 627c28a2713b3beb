"""Waits for a cluster that cannot answer for the moment."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from bytewax_graphcpd.connectors.kafka.client import Admin, ClientError, DeniedError, Landmark, Position, TopicInfo
from bytewax_graphcpd.connectors.kafka.topic import Topic, UnreachableError
from bytewax_graphcpd.connectors.kafka.troubles import WARN_AFTER, name_partitions
from bytewax_graphcpd.core.errors import DeliveryError

log = logging.getLogger(__name__)
T = TypeVar("T")

# Time enough for a cluster to notice that a broker has died, and to elect other leaders.
START_SECONDS = 30
_PAUSE = 0.25


def patiently(attempt: Callable[[], T], seconds: float, purpose: str) -> T:
    """Try until it works, with a warning if that takes a while. `purpose` completes "cannot ..."."""
    started, has_warned = time.monotonic(), False
    while True:
        try:
            return attempt()
        except DeniedError:
            raise
        except (ClientError, UnreachableError) as error:
            if (waited := time.monotonic() - started) > seconds:
                raise DeliveryError(f"cannot {purpose}: {error}") from None
            if waited > WARN_AFTER and not has_warned:
                log.warning("waiting up to %g seconds to %s: %s", seconds, purpose, error)
                has_warned = True
        time.sleep(_PAUSE)


def describe(admin: Admin, topic: Topic) -> TopicInfo:
    """Describe a topic that must exist."""
    if not (info := admin.describe()):
        raise topic.missing()
    return info


def locate_all(admin: Admin, topic: Topic, landmark: Landmark) -> dict[int, Position]:
    """Return a place in every partition, or fail with the names of those that are offline."""
    info = describe(admin, topic)
    found = admin.locate(info, landmark)
    if offline := info.leaders.keys() - found.keys():
        raise ClientError(f"no leader answers for {name_partitions(topic.name, offline)}")
    return found
