"""Takes events from a dataflow, and sees each to the receivers that it is meant for."""

import logging
import math
import time
from collections.abc import Callable, Collection
from pathlib import Path
from sqlite3 import Connection

from bytewax_graphcpd.connectors.notify import roster
from bytewax_graphcpd.connectors.notify.account import Account
from bytewax_graphcpd.connectors.notify.message import Origin
from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.connectors.notify.outbox import Outbox, discard_others
from bytewax_graphcpd.connectors.notify.receiver import Receiver, check_names
from bytewax_graphcpd.connectors.notify.senders import AlertmanagerSender, OrderedSender, Sender
from bytewax_graphcpd.connectors.notify.store import Store
from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.incidents.events import Event

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.02


class Notifier:
    """Begins at once to send what an earlier run left in the file `queue`. `max_age` is in seconds."""

    def __init__(
        self, receivers: list[Receiver], origin: Origin, queue: str | Path | None, size: int, max_age: float | None
    ) -> None:
        self._store, self._queue, self._max_age = Store(queue), queue, max_age
        self._senders: list[Sender] = []
        with self._store.transaction() as database:
            if count := discard_others(database, [receiver.key for receiver in receivers]):
                log.warning("Dropped %s events that waited for a URL which is no longer to be notified", f"{count:,}")
            for receiver in receivers:
                kind = AlertmanagerSender if receiver.is_alertmanager else OrderedSender
                outbox = Outbox(database, receiver.key, size, Account(receiver.name))
                self._senders.append(kind(receiver, origin, self._store, outbox, self._tend))
        self.accounts = [sender.outbox.account for sender in self._senders]
        for sender in self._senders:
            sender.start()

    def submit(self, events: list[Event]) -> None:
        """Queue the events that are news. They are on disk when this returns, so no snapshot can pass a lost one."""
        for name in {name for event in events for name in event.get("notify", ())} if self._senders else ():
            try:
                check_names([name], [sender.receiver for sender in self._senders])
            except InputError as error:
                warn_once(f"an event is meant for an {error}")
        with self._store.transaction() as database:
            notices, dropped = roster.admit(database, events, self._max_age)
            self._enqueue(database, notices)
            for account in self.accounts:
                account.count("old", dropped["old"], "events of a backlog that were out of date")
                account.count("continued", dropped["continued"])

    def resume(self, followed: Collection[str]) -> None:
        """Hear which incidents were open at the snapshot from which the dataflow goes on."""
        with self._store.transaction() as database:
            roster.doubt_all_but(database, followed)

    def checkpoint(self, is_caught_up: bool) -> dict[str, str]:
        """Hear that all events of what has been read so far have come. Return the open incidents, with their types."""
        with self._store.transaction() as database:
            if is_caught_up:
                roster.begin_grace(database)
            return roster.awaiting_close(database)

    def finish(self, patience: Callable[[], float]) -> None:
        """Wait for the queues to empty, for at most the seconds that `patience` gives, and then stop."""
        started = time.monotonic()
        try:
            with self._store.transaction() as database:
                self._enqueue(database, roster.release(database, math.inf))
            for sender in self._senders:
                sender.hurry()
            while any(each.waiting for each in self.accounts) and time.monotonic() - started < patience():
                time.sleep(_POLL_SECONDS)
        finally:
            for sender in self._senders:
                sender.stop()
            self._store.close()
        fate = f"They stay in {self._queue} for the next run" if self._queue else "They are lost"
        for account in self.accounts:
            if account.waiting:
                count, why = f"{account.waiting:,}", account.trouble or "time ran out"
                log.warning("%s events were not sent to %s: %s. %s", count, account.receiver, why, fate)

    def _enqueue(self, database: Connection, notices: list[Notice], alerts_only: bool = False) -> None:
        for sender in self._senders if notices else ():
            if sender.receiver.is_alertmanager or not alerts_only:
                sender.outbox.add(database, taken := list(filter(sender.receiver.takes, notices)))
                sender.outbox.account.count("skipped", len(notices) - len(taken))
                sender.wake()

    def _tend(self) -> None:
        with self._store.transaction() as database:
            self._enqueue(database, roster.release(database, time.monotonic()))
            # These closes are not the dataflow's, and any other receiver gets only events that the output has too.
            self._enqueue(database, roster.expire(database), alerts_only=True)
