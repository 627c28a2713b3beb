"""Serves the page while a job runs. Browsers ask for news, so the job never waits for one."""

import ipaddress
import secrets
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from bytewax_graphcpd.core.errors import InputError, warn_once
from bytewax_graphcpd.report.content import chart_of, fixed_content, news_of
from bytewax_graphcpd.report.page import as_json, page_with
from bytewax_graphcpd.report.recording import Recording

# Each connection holds a thread and one answer, so these bound what browsers that stop reading can cost.
_MOST_CONNECTIONS, _PATIENCE_SECONDS = 32, 10
_PIECE = 2**16
# A page asks several times in this long. So one that asked within it is open, and will soon learn that the job ended.
_FAREWELL_SECONDS = 1.0
_STARTING = b"The job is starting, and may be training its model. This page will reload by itself.\n"


class ViewServer(ThreadingTCPServer):
    """Listens at `[HOST:]PORT`, on loopback unless a host is named, and shows a recording once it has one.

    It answers only to the `names` given and to its own, so that another site cannot read it by DNS rebinding.
    """

    daemon_threads = True
    # On Windows, this would let two jobs share a port.
    allow_reuse_address = sys.platform != "win32"
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, address: str | int, names: Iterable[str] = ()) -> None:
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
        self._is_local = bound.is_loopback
        own = ["localhost", host, *([] if self._is_local else [socket.gethostname()])]
        self._names = {name.lower().rstrip(".") for name in (*own, *names)}
        shown = "localhost" if bound.is_unspecified else f"[{host}]" if ":" in host else host
        self.url = f"http://{shown}:{self.server_address[1]}/"
        self._slots, self._making_page = threading.BoundedSemaphore(_MOST_CONNECTIONS), threading.Lock()
        self._shown: tuple[Recording, Callable[[], str]] | None = None
        self._page: bytes | None = None
        self._run, self._has_ended, self._last_asked = secrets.token_hex(8), False, -float("inf")

    def start(self) -> None:
        """Begin to answer, in threads of its own."""
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def stop(self) -> None:
        """Tell any open page that the job has ended, and stop listening."""
        self._has_ended = True
        if time.monotonic() - self._last_asked < _FAREWELL_SECONDS:
            time.sleep(_FAREWELL_SECONDS)
        self.shutdown()
        self.server_close()

    def show(self, recording: Recording, summary: Callable[[], str]) -> None:
        """Begin to serve a recording, and a line of counts."""
        self._shown = recording, summary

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

    def is_own(self, host: str) -> bool:
        """Say whether a Host header names this server. Its port may be any, as it is through a tunnel."""
        try:
            name = (urlsplit(f"//{host}").hostname or "").rstrip(".")
            return name in self._names or ipaddress.ip_address(name).is_loopback or not self._is_local
        except ValueError:
            return False

    def answer(self, path: str, query: dict[str, str]) -> tuple[HTTPStatus, str, bytes]:
        """Return the status, the type and the body for a request."""
        if path not in ("/", "/news", "/chart"):
            return HTTPStatus.NOT_FOUND, "text/plain", b"The view is at /\n"
        self._last_asked = time.monotonic()
        if self._shown is None:
            return HTTPStatus.SERVICE_UNAVAILABLE, "text/plain", _STARTING
        recording, summary = self._shown
        if path == "/":
            with self._making_page:
                self._page = self._page or page_with(fixed_content(recording) | {"run": self._run}).encode()
            return HTTPStatus.OK, "text/html", self._page
        if path == "/chart":
            return HTTPStatus.OK, "application/json", as_json(chart_of(recording, query.get("incident", ""))).encode()
        try:
            rows, version = int(query.get("ticks", 0)), int(query.get("version", -1))
        except ValueError:
            return HTTPStatus.BAD_REQUEST, "text/plain", b"ticks and version must be whole numbers\n"
        news = {"run": self._run, "ended": self._has_ended} | news_of(recording, summary(), rows, version)
        return HTTPStatus.OK, "application/json", as_json(news).encode()


class _Handler(BaseHTTPRequestHandler):
    server: ViewServer
    timeout = _PATIENCE_SECONDS

    def do_GET(self) -> None:
        if not self.server.is_own(self.headers.get("Host", "")):
            self._send(HTTPStatus.FORBIDDEN, "text/plain", b"The view has another name: add this one to view_hosts\n")
            return
        path, _, query = self.path.partition("?")
        self._send(*self.server.answer(path, dict(parse_qsl(query))))

    def _refuse(self) -> None:
        self._send(HTTPStatus.METHOD_NOT_ALLOWED, "text/plain", b"The view is read-only\n")

    do_HEAD = do_GET
    do_POST = do_PUT = do_PATCH = do_DELETE = _refuse

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body)), "Allow": "GET, HEAD"}
        headers |= {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
        if status == HTTPStatus.SERVICE_UNAVAILABLE:
            headers["Refresh"] = "2"
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        # The timeout is for each write, so a slow link still gets a large page.
        for start in range(0, 0 if self.command == "HEAD" else len(body), _PIECE):
            self.wfile.write(body[start : start + _PIECE])

    def log_message(self, *_: Any) -> None:
        """Log nothing, since a page asks several times a second."""
