"""Receivers of notifications on loopback: a webhook that answers as it is told, and the real Alertmanager."""

import json
import shutil
import ssl
import subprocess
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.request import ProxyHandler, build_opener

import numpy as np
import yaml

from bytewax_graphcpd.core.clock import format_time
from tests.conftest import require
from tests.support.broker import free_ports
from tests.support.running import eventually


def event(incident, state="open", age=0, **fields):
    """An event of `age` seconds ago."""
    moment = format_time(round(time.time() - age), dates=True)
    common = {"schema": 1, "id": f"{incident}-{state}", "type": "alarm", "incident": incident, "state": state}
    where = {"vertices": ["a", "b"], "peak": "a", "score": 1.5, "direction": "up"}
    return common | {"detector": "scan", "time": moment, "onset": moment} | where | fields


def two_changes():
    """Readings of `scenes.awkward`, with changes at ticks 100 and 500. With `dagfss`, each is one whole incident."""
    values = 50 + np.random.default_rng(0).normal(size=(900, 23)).round(3) / 2
    values[100:, 2:6] += 3
    values[500:, 13:16] -= 4
    return values


def fetch(url):
    with build_opener(ProxyHandler({})).open(url, timeout=30) as reply:
        return reply.read().decode()


@dataclass
class Heard:
    path: str
    headers: dict
    raw: bytes
    status: int
    at: float

    @property
    def body(self):
        return json.loads(self.raw)


class Webhook:
    """Answers with each (status, headers) of `script` in turn, and then with `status`, once `gate` is open."""

    reply = b"ok"

    def __init__(self, script=(), status=200, port=0, certificate=None):
        self.script, self.status, self.heard, self.gate = list(script), status, [], threading.Event()
        self.gate.set()
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                raw = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, headers = hook.script.pop(0) if hook.script else (hook.status_for(raw), {})
                hook.heard.append(Heard(self.path, dict(self.headers), raw, status, time.monotonic()))
                hook.gate.wait()
                # As careless servers do, it echoes what it was sent.
                self.send_response(status, f"for {self.path} {self.headers['Authorization']}")
                for name, value in headers.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(hook.reply if status == 200 else self.path.encode())

            do_GET = do_POST

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", port), Handler)
        self._server.handle_error = lambda *_: None  # Tests hang up on purpose.
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"{'https' if certificate else 'http'}://{self.address}"

    def status_for(self, raw):
        return self.status

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.gate.set()
        self._server.shutdown()
        self._server.server_close()

    @property
    def accepted(self):
        return [each.body for each in list(self.heard) if each.status < 300]

    @property
    def ids(self):
        return [body["id"] for body in self.accepted]

    @property
    def pages(self):
        """What an Alertmanager has told it, as (incident, status)."""
        return [(alert["labels"]["incident"], alert["status"]) for body in self.accepted for alert in body["alerts"]]


def self_signed(folder):
    """The files of a certificate for 127.0.0.1, and of its key."""
    require(shutil.which("openssl"), "openssl")
    files = folder / "certificate.pem", folder / "key.pem"
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", files[1]]
    identity = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", "req", "-x509", *key, *identity, "-out", files[0]], check=True, capture_output=True)
    return files


class Alertmanager:
    """One node, which tells `hook` of each incident by itself. It can be stopped and started again."""

    def __init__(self, folder, hook, config=None, **route):
        require(shutil.which("prometheus-alertmanager"), "Debian's prometheus-alertmanager")
        (port,) = free_ports(1)
        self.folder, self.address = folder / "alertmanager", f"127.0.0.1:{port}"
        self.url = f"alertmanager://{self.address}"
        route = {"group_by": ["incident"], "group_wait": "1s", "group_interval": "1s"} | route
        config = config or {
            "route": {"receiver": "hook", **route},
            "receivers": [{"name": "hook", "webhook_configs": [{"url": hook.url, "send_resolved": True}]}],
        }
        self.folder.mkdir()
        (self.folder / "config.yaml").write_text(yaml.safe_dump(config))

    def start(self):
        files = ["--config.file=config.yaml", "--storage.path=data"]
        network = [f"--web.listen-address={self.address}", "--cluster.listen-address="]
        with (self.folder / "log").open("a") as log:
            # With no environment, it has no proxy.
            command = [shutil.which("prometheus-alertmanager"), *files, *network]
            self._process = subprocess.Popen(command, cwd=self.folder, env={}, stdout=log, stderr=log)
        try:
            eventually(self._is_ready)
        except BaseException:
            self.stop()
            raise

    def _is_ready(self):
        assert self._process.poll() is None, (self.folder / "log").read_text()
        try:
            return fetch(f"http://{self.address}/-/ready")
        except OSError:
            return False

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def alerts(self):
        """Those that are firing."""
        return json.loads(fetch(f"http://{self.address}/api/v2/alerts"))
