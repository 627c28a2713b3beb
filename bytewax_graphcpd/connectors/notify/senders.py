"""The thread that empties one receiver's queue, so that a slow receiver holds up neither detection nor another one."""

import logging
import math
import random
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

from bytewax_graphcpd.connectors.notify import roster
from bytewax_graphcpd.connectors.notify.alerts import as_alerts
from bytewax_graphcpd.connectors.notify.answer import Answer
from bytewax_graphcpd.connectors.notify.delivery import delivery_to
from bytewax_graphcpd.connectors.notify.grouping import ShortestFiring
from bytewax_graphcpd.connectors.notify.message import Origin
from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.connectors.notify.outbox import Outbox
from bytewax_graphcpd.connectors.notify.posting import Poster
from bytewax_graphcpd.connectors.notify.receiver import Receiver
from bytewax_graphcpd.connectors.notify.store import Store
from bytewax_graphcpd.core.errors import DeliveryError

log = logging.getLogger(__name__)

# The pause after a failure doubles from the first of these to the second. A job that is ending keeps to the first.
FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
# How often a sender looks for what time alone has made due.
_LOOK_SECONDS = 0.25
RESEND_SECONDS = 60.0
# As many as Prometheus sends in one request.
_ALERTS_AT_ONCE = 64


class Sender(ABC):
    """Sends what is due, and backs off while the receiver fails. It calls `tend` before each look at the queue."""

    def __init__(self, receiver: Receiver, store: Store, outbox: Outbox, tend: Callable[[], None]) -> None:
        self.receiver, self.outbox, self._store, self._tend = receiver, outbox, store, tend
        self._pause, self._backed_off_until, self._asked_to_wait_until = 0.0, -math.inf, -math.inf
        self._is_hurried = self._is_stopped = False
        self._news = threading.Event()

    def start(self) -> None:
        """Begin to send."""
        threading.Thread(target=self._run, name=f"notify {self.receiver.name}", daemon=True).start()

    def wake(self) -> None:
        """Look at the queue now."""
        self._news.set()

    def hurry(self) -> None:
        """Stop backing off, though not where the receiver has asked for that."""
        self._is_hurried, self._backed_off_until = True, -math.inf
        self.wake()

    def stop(self) -> None:
        """Send no more. A request that is under way stays in the queue."""
        self._is_stopped = True
        self.wake()

    @abstractmethod
    def _send_next(self) -> Answer | None:
        """Make one request, if there is anything to send."""

    def _run(self) -> None:
        while not self._is_stopped:
            self._news.clear()
            if time.monotonic() >= max(self._backed_off_until, self._asked_to_wait_until) and (answer := self._try()):
                self._note(answer)
            else:
                self._news.wait(_LOOK_SECONDS)

    def _try(self) -> Answer | None:
        try:
            self._tend()
            return self._send_next()
        except Exception as error:  # A thread that died would silence the job for good.
            detail = str(error) if isinstance(error, DeliveryError) else f"unexpected {type(error).__name__}"
            return None if self._is_stopped else Answer("failed", detail)

    def _note(self, answer: Answer) -> None:
        account, name = self.outbox.account, self.receiver.name
        if answer.outcome == "failed":
            if answer.detail != account.trouble:
                log.warning("Cannot notify %s: %s. Its events wait, and are tried again", name, answer.detail)
            self._pause = FIRST_PAUSE if self._is_hurried else min(max(2 * self._pause, FIRST_PAUSE), _LONGEST_PAUSE)
            # The jitter keeps jobs that failed together from coming back together.
            self._backed_off_until = time.monotonic() + self._pause * random.uniform(0.75, 1)
            self._asked_to_wait_until = time.monotonic() + answer.retry_after
        elif self._pause:
            log.info("%s answers again", name)
            self._pause = 0
        account.trouble = None if answer.outcome == "delivered" else answer.detail

    def _settle(self, notices: dict[int, Notice], answer: Answer) -> None:
        if answer.outcome != "failed":
            first = next(iter(notices.values())).event
            why = f"it refused event {first['id']} with {answer.detail}" if answer.outcome == "refused" else ""
            with self._store.transaction() as database:
                self.outbox.settle(database, notices, answer.outcome, why)


class OrderedSender(Sender):
    """Sends each event by itself, in order."""

    def __init__(
        self, receiver: Receiver, origin: Origin, store: Store, outbox: Outbox, tend: Callable[[], None]
    ) -> None:
        super().__init__(receiver, store, outbox, tend)
        self._deliver = delivery_to(receiver, origin)

    def _send_next(self) -> Answer | None:
        with self._store.transaction() as database:
            notices = self.outbox.first(database, 1)
        if not notices:
            return None
        self._settle(notices, answer := self._deliver(*notices.values()))
        return answer


class AlertmanagerSender(Sender):
    """Posts the changes of alerts, and every open alert again each minute, since Alertmanager keeps none on disk."""

    def __init__(
        self, receiver: Receiver, origin: Origin, store: Store, outbox: Outbox, tend: Callable[[], None]
    ) -> None:
        super().__init__(receiver, store, outbox, tend)
        self._origin, self._poster = origin, Poster(receiver)
        self._shortest_firing = ShortestFiring(receiver, self._poster)
        self._resend_at = -math.inf
        self._to_resend: list[Notice] = []
        self._began = time.monotonic()
        self._raised_at: dict[str, float] = {}
        """When each open incident last gained an alert. One from an earlier run may have done so as that run ended."""

    def _send_next(self) -> Answer | None:
        # A round of repeats is finished first, since one that came after its incident's close would fire again.
        if not self._to_resend and time.monotonic() >= self._resend_at:
            with self._store.transaction() as database:
                waiting, announced = self.outbox.incidents(database), roster.announced(database)
            self._to_resend = [x for x in announced if x.event["incident"] not in waiting and self.receiver.takes(x)]
            self._resend_at = time.monotonic() + RESEND_SECONDS
            current = waiting | {each.event["incident"] for each in announced}
            self._raised_at = {name: moment for name, moment in self._raised_at.items() if name in current}
        return self._resend() if self._to_resend else self._send_changes()

    def _note(self, answer: Answer) -> None:
        super()._note(answer)
        if answer.outcome == "failed":
            # It may be restarting, and then needs all of them.
            self._to_resend, self._resend_at = [], -math.inf

    def _resend(self) -> Answer:
        notices, self._to_resend = self._to_resend[:_ALERTS_AT_ONCE], self._to_resend[_ALERTS_AT_ONCE:]
        answer = self._poster.post(self._alerts(notices))
        if answer.outcome == "refused" and answer.detail != self.outbox.account.trouble:
            log.warning("%s refused the open alerts with %s", self.receiver.name, answer.detail)
        return answer

    def _send_changes(self) -> Answer | None:
        with self._store.transaction() as database:
            if is_ending := self._is_hurried:
                self.outbox.recall(database)
            due = self.outbox.first(database, _ALERTS_AT_ONCE)
        has_closes = any(notice.event["state"] == "close" for notice in due.values())
        shortest = self._shortest_firing.seconds() if has_closes else 0
        notices: dict[int, Notice] = {}
        latest: dict[str, Notice] = {}
        left_to_fire: list[dict[str, Any]] = []
        with self._store.transaction() as database:
            for number, notice in due.items():
                name, closes = notice.event["incident"], notice.event["state"] == "close"
                if closes and name in latest:
                    continue
                until = self._raised_at.get(name, self._began) + shortest
                if closes and (left := until - time.monotonic()) > 0:
                    if not is_ending:
                        self.outbox.defer(database, number, until)
                        self.wake()
                        continue
                    # The job cannot wait, so Alertmanager is left to end it. That never shortens the lease of an alert
                    # which fires, so the one request resolves it and raises it again.
                    left_to_fire += self._alerts([notice], left)
                notices[number] = latest[name] = notice
        if not notices:
            return None
        answer = self._poster.post(self._alerts(latest.values()) + left_to_fire)
        if answer.outcome == "delivered":
            raised = [each.event["incident"] for each in notices.values() if each.is_major]
            self._raised_at |= dict.fromkeys(raised, time.monotonic())
        self._settle(notices, answer)
        return answer

    def _alerts(self, notices: Iterable[Notice], lease: float | None = None) -> list[dict[str, Any]]:
        labels, now = self.receiver.labels, time.time()
        return [alert for notice in notices for alert in as_alerts(notice, self._origin, labels, now, lease)]
