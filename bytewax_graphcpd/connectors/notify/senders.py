"""The thread that empties one receiver's queue, so that a slow receiver holds up neither detection nor another one."""

import logging
import math
import random
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

from bytewax_graphcpd.connectors.notify import roster
from bytewax_graphcpd.connectors.notify.alerts import as_alert
from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.connectors.notify.outbox import Outbox
from bytewax_graphcpd.connectors.notify.posting import Answer, Poster
from bytewax_graphcpd.connectors.notify.receiver import Receiver
from bytewax_graphcpd.connectors.notify.store import Store
from bytewax_graphcpd.core.errors import DeliveryError

log = logging.getLogger(__name__)

# The pause after a failure doubles from the first of these to the second. A job that is ending keeps to the first.
FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
# How often a sender looks for what time alone has made due.
_LOOK_SECONDS = 0.25
RESEND_SECONDS = 60.0
# Alertmanager tells nobody of an alert that is resolved before it has looked at it, as one from a queue would be.
SHORTEST_FIRING = 5.0
# As many as Prometheus sends in one request.
_ALERTS_AT_ONCE = 64


class Sender(ABC):
    """Sends what is due, and backs off while the receiver fails. It calls `tend` before each look at the queue."""

    def __init__(self, receiver: Receiver, job: str, store: Store, outbox: Outbox, tend: Callable[[], None]) -> None:
        self.receiver, self.outbox = receiver, outbox
        self._poster, self._job, self._store, self._tend = Poster(receiver), job, store, tend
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


class WebhookSender(Sender):
    """Posts each event by itself, in order."""

    def _send_next(self) -> Answer | None:
        with self._store.transaction() as database:
            notices = self.outbox.first(database, 1)
        if not notices:
            return None
        ((event, _, _),) = notices.values()
        self._settle(notices, answer := self._poster.post(event, event["id"]))
        return answer


class AlertmanagerSender(Sender):
    """Posts the changes of alerts, and every open alert again each minute, since Alertmanager keeps none on disk."""

    def __init__(self, receiver: Receiver, job: str, store: Store, outbox: Outbox, tend: Callable[[], None]) -> None:
        super().__init__(receiver, job, store, outbox, tend)
        self._resend_at = -math.inf
        self._to_resend: list[Notice] = []
        self._firing_until: dict[str, float] = {}
        """For the incidents that were announced just now, when they may be resolved."""

    def _send_next(self) -> Answer | None:
        # A round of repeats is finished first, since one that came after its incident's close would fire again.
        if not self._to_resend and time.monotonic() >= self._resend_at:
            with self._store.transaction() as database:
                waiting = self.outbox.incidents(database)
                self._to_resend = [each for each in roster.announced(database) if each.event["incident"] not in waiting]
            self._resend_at = time.monotonic() + RESEND_SECONDS
        answer = self._resend() if self._to_resend else self._send_changes()
        if answer and answer.outcome == "failed":
            # It may be restarting, and then needs all of them.
            self._to_resend, self._resend_at = [], -math.inf
        return answer

    def _resend(self) -> Answer:
        notices, self._to_resend = self._to_resend[:_ALERTS_AT_ONCE], self._to_resend[_ALERTS_AT_ONCE:]
        answer = self._post(notices)
        if answer.outcome == "refused" and answer.detail != self.outbox.account.trouble:
            log.warning("%s refused the open alerts with %s", self.receiver.name, answer.detail)
        return answer

    def _send_changes(self) -> Answer | None:
        now = time.monotonic()
        self._firing_until = {name: until for name, until in self._firing_until.items() if until > now}
        notices: dict[int, Notice] = {}
        latest: dict[str, Notice] = {}
        with self._store.transaction() as database:
            for number, notice in self.outbox.first(database, _ALERTS_AT_ONCE).items():
                name, closes = notice.event["incident"], notice.event["state"] == "close"
                if closes and name in self._firing_until:
                    self.outbox.defer(database, number, self._firing_until[name])
                    self.wake()
                elif not (closes and name in latest):
                    notices[number] = latest[name] = notice
        if not notices:
            return None
        answer = self._post(latest.values())
        if answer.outcome == "delivered":
            firing = [name for name, notice in latest.items() if notice.event["state"] != "close"]
            self._firing_until |= dict.fromkeys(firing, time.monotonic() + SHORTEST_FIRING)
        self._settle(notices, answer)
        return answer

    def _post(self, notices: Iterable[Notice]) -> Answer:
        return self._poster.post([as_alert(each, self._job, self.receiver.labels, time.time()) for each in notices])
