"""Stops a job when it is signalled, whatever it is doing."""

import logging
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

log = logging.getLogger(__name__)

# Windows sends SIGBREAK for Ctrl-Break, which is the only one that a supervisor there can aim at a process.
STOP_SIGNALS = tuple(getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGBREAK") if hasattr(signal, name))


def end_at_once(number: int, _: object = None) -> NoReturn:
    """Exit with the status that a shell gives a process which that signal has killed."""
    os._exit(128 + number)


@contextmanager
def stopping(stop: Callable[[], None], is_connected: Callable[[], bool], patience: float | None) -> Iterator[None]:
    """Call `stop` at the first signal, since Bytewax takes a last snapshot only when its sources end.

    The process ends at once if it is not connected yet, at a second signal, or after `patience` seconds.

    A thread listens, because Python runs no handler while Bytewax waits for a host.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def next_signal() -> int | None:
        while received := reader.recv(1):
            if received[0] in STOP_SIGNALS:
                return received[0]
        return None

    def listen() -> None:
        with reader:
            if (first := next_signal()) is None:
                return
            if not is_connected():
                log.warning("Stopped while waiting for the other hosts. Nothing had been read")
                end_at_once(first)
            stop()
            reader.settimeout(patience)
            with suppress(TimeoutError):
                if second := next_signal():
                    end_at_once(second)
                return
            log.warning("The hosts did not all stop within %g seconds, so the snapshot before stands", patience)
            end_at_once(first)

    with writer:
        threading.Thread(target=listen, daemon=True).start()
        wakeup_before = signal.set_wakeup_fd(writer.fileno())
        before = {each: signal.signal(each, lambda *_: None) for each in STOP_SIGNALS}
        try:
            yield
        finally:
            for each, handler in before.items():
                signal.signal(each, handler)
            signal.set_wakeup_fd(wakeup_before)
