"""Checks the receivers of a job's notifications, and sends them a test."""

import secrets
import time
from collections.abc import Iterable, Iterator
from typing import cast

from bytewax_graphcpd.connectors.notify.alerts import as_alerts
from bytewax_graphcpd.connectors.notify.answer import Answer
from bytewax_graphcpd.connectors.notify.delivery import delivery_to
from bytewax_graphcpd.connectors.notify.grouping import ShortestFiring
from bytewax_graphcpd.connectors.notify.message import Origin, parse_view_url
from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.connectors.notify.posting import Poster
from bytewax_graphcpd.connectors.notify.receiver import check_names, parse_receivers
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.core.errors import DeliveryError, InputError
from bytewax_graphcpd.incidents.events import SCHEMA, WHOLE_INPUT, Event
from bytewax_graphcpd.job.spec import Job

_TEST_ALERT_SECONDS = 60


def check_receiver_names(job: Job, names: Iterable[str]) -> None:
    """Raise `InputError` for a name that no `notify` URL of the job has as its `#name=`."""
    check_names(names, parse_receivers(job.notify))


def check_receivers(job: Job, send_test: bool) -> Iterator[str]:
    """Yield a line for each receiver, after one try at sending it a test if that is asked for. Fail if any failed."""
    receivers, failed = parse_receivers(job.notify), []
    if send_test and not receivers:
        raise InputError("there is nobody to send a test to: give --notify URL")
    notice, origin = Notice.first(_test_event(job.name)), Origin(job.name, parse_view_url(job.view_url))
    for receiver in receivers:
        if not send_test:
            yield f"Notify: {receiver.name}, to which --send-test sends a test"
            continue
        if receiver.is_alertmanager:
            poster = Poster(receiver)
            try:
                lease = max(_TEST_ALERT_SECONDS, ShortestFiring(receiver, poster).seconds())
                answer = poster.post(as_alerts(notice, origin, receiver.labels, time.time(), lease))
            except DeliveryError as error:
                answer = Answer("failed", str(error))
        else:
            answer = delivery_to(receiver, origin)(notice)
        is_delivered = answer.outcome == "delivered"
        yield f"Notify: {receiver.name} {'took' if is_delivered else 'did not take'} the test: {answer.detail}"
        if not is_delivered:
            failed.append(receiver.name)
    if failed:
        raise DeliveryError(f"the test notification did not reach {', '.join(failed)}")


def _test_event(job: str) -> Event:
    now = format_time(round(time.time()), dates=True)
    event = {
        "schema": SCHEMA,
        "id": secrets.token_hex(8),
        "type": "test",
        "incident": secrets.token_hex(8),
        "state": "open",
        "detector": "check",
        "time": now,
        "onset": now,
        "vertices": [WHOLE_INPUT],
        "peak": WHOLE_INPUT,
        "score": 1.0,
        "direction": None,
        "summary": f"This is a test of the notifications of {job}, and nothing is wrong",
        "kind": "test",
        "evidence": [],
        "severity": "warning",
    }
    return cast(Event, event)
