"""Serves the console while a job runs. Browsers ask for news, so the job never waits for one."""

import ipaddress
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs

from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.report.access import Access, RefusalError
from bytewax_graphcpd.report.answers import Answers
from bytewax_graphcpd.report.content import as_json

# Each connection holds a thread and one answer, so these bound what browsers that stop reading can cost.
_MOST_CONNECTIONS, _PATIENCE_SECONDS = 32, 10
_PIECE, _LONGEST_CONTROL = 2**16, 2**23
# A page asks several times in this long. So one that asked within it is open, and will soon learn that the job ended.
_FAREWELL_SECONDS = 1.0
_STARTING = "The job is starting, and may be training its model. This page will reload by itself."


class ViewServer(ThreadingTCPServer):
    """Listens at `[HOST:]PORT`, on loopback unless a host is named. `names` and `token` are for `Access`."""

    daemon_threads = True
    # On Windows, this would let two jobs share a port.
    allow_reuse_address = sys.platform != "win32"
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, address: str | int, names: Iterable[str] = (), token: str | None = None) -> None:
        host, _, port = str(address).rpartition(":")
        host = host.strip("[]") or "127.0.0.1"
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, int(port)), _Handler)
        except (ValueError, TypeError, OverflowError, socket.gaierror):
            raise InputError(f"view cannot be {address!r}: give PORT or HOST:PORT") from None
        except OSError as error:
            raise InputError(f"cannot serve the view at {address}: {error.strerror}") from None
        bound = ipaddress.ip_address(str(self.server_address[0]))
        try:
            self.access = Access(host, str(bound), names, token)
        except InputError:
            self.server_close()
            raise
        shown = "localhost" if bound.is_unspecified else f"[{host}]" if ":" in host else host
        self.url = f"http://{shown}:{self.server_address[1]}/"
        self._slots = threading.BoundedSemaphore(_MOST_CONNECTIONS)
        self.answers: Answers | None = None
        """Until it has them, it says that the job is starting."""
        self.last_asked = -float("inf")

    def start(self) -> None:
        """Begin to answer, in threads of its own."""
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def stop(self) -> None:
        """Tell any open page that the job has ended, and stop listening."""
        if self.answers:
            self.answers.has_ended = True
        if time.monotonic() - self.last_asked < _FAREWELL_SECONDS:
            time.sleep(_FAREWELL_SECONDS)
        self.shutdown()
        self.server_close()

    def process_request(self, request: Any, client_address: Any) -> None:
        if self._slots.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Say nothing of a browser that has gone away."""
        if not isinstance(error := sys.exception(), OSError):
            warn_once(f"the view could not answer a request: {error!r}")


class _Handler(BaseHTTPRequestHandler):
    server: ViewServer
    timeout = _PATIENCE_SECONDS

    def do_GET(self) -> None:
        self._answer(self._look_up)

    def do_POST(self) -> None:
        self._answer(self._act)

    do_HEAD = do_GET
    do_PUT = do_PATCH = do_DELETE = do_POST

    def _answer(self, make: Callable[[Answers], tuple[str, bytes]]) -> None:
        try:
            self.server.access.check_host(self.headers)
            self.server.last_asked = time.monotonic()
            if self.server.answers is None:
                raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, _STARTING)
            self._send(HTTPStatus.OK, *make(self.server.answers))
        except RefusalError as refusal:
            self._send(refusal.status, "text/plain", f"{refusal}\n".encode(errors="replace"))

    def _look_up(self, answers: Answers) -> tuple[str, bytes]:
        path, _, query = self.path.partition("?")
        if path == "/":
            return "text/html", answers.page(self.server.access.describe()).encode()
        if path[1:] not in answers.PATHS:
            raise RefusalError(HTTPStatus.NOT_FOUND, "The view is at /")
        return "application/json", as_json(getattr(answers, path[1:])(parse_qs(query, keep_blank_values=True)))

    def _act(self, answers: Answers) -> tuple[str, bytes]:
        length = self.headers.get("Content-Length", "0")
        if not (length.isdecimal() and len(length) < 10 and int(length) <= _LONGEST_CONTROL):
            raise RefusalError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "That is too long for a control")
        # Closing a connection that has unread data could lose the answer.
        body = self.rfile.read(int(length))
        if not answers.write_control:
            raise RefusalError(HTTPStatus.METHOD_NOT_ALLOWED, "The view is read-only, since the job has no control")
        if (self.command, self.path) != ("POST", "/control"):
            raise RefusalError(HTTPStatus.METHOD_NOT_ALLOWED, "Only controls can be sent")
        self.server.access.check_acting(self.headers)
        return "application/json", as_json(answers.control(body))

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body)), "Allow": "GET, HEAD"}
        headers |= {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
        if status == HTTPStatus.SERVICE_UNAVAILABLE:
            headers["Refresh"] = "2"
        if self.server.answers and self.server.answers.write_control:
            # Another site could lay its own page over the buttons.
            headers["X-Frame-Options"] = "DENY"
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        # The timeout is for each write, so a slow link still gets a large page.
        for start in range(0, 0 if self.command == "HEAD" else len(body), _PIECE):
            self.wfile.write(body[start : start + _PIECE])

    def log_message(self, *_: Any) -> None:
        """Log nothing, since a page asks several times a second."""
