"""A stand-in for Confluent's schema registry on the loopback interface, with the calls that serializers and we make."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote, urlsplit

PROTO_TEXT = 'syntax = "proto3"; // What a registry serves unless it is asked for the serialized form.'


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url, registry = urlsplit(self.path), self.server
        registry.requests.append(self.path)
        if registry.login and self.headers["Authorization"] != registry.login:
            return self.answer(401, {})
        if registry.troubles:
            return self.answer(registry.troubles.pop(), {})
        match list(map(unquote, url.path.strip("/").split("/"))):
            case ["schemas", "ids", number] if 0 < int(number) <= len(registry.schemas):
                entry = registry.schemas[int(number) - 1]
            case ["schemas", "ids", _]:
                return self.answer(404, {"error_code": 40403, "message": "Schema not found"})
            case ["schemas", "ids", number, "versions"]:
                own = registry.schemas[int(number) - 1]
                return self.answer(200, [{"subject": name} for name, each in registry.subjects.items() if own in each])
            case ["subjects", subject, *_] if subject in registry.deleted and "deleted=true" not in url.query:
                return self.answer(404, {"error_code": 40401, "message": "Subject not found"})
            case ["subjects", subject, "versions", version]:
                entry = registry.subjects[subject][-1 if version == "latest" else int(version) - 1]
            case _:
                return self.answer(404, {"error_code": 404, "message": "Not found"})
        is_text = entry.get("schemaType") == "PROTOBUF" and "format=serialized" not in url.query
        return self.answer(200, entry | {"schema": PROTO_TEXT} if is_text else entry)

    def do_POST(self):
        entry = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        subject = unquote(urlsplit(self.path).path.strip("/").split("/")[1])
        number = self.server.add(entry, subject)
        version = self.server.subjects[subject].index(entry) + 1
        self.answer(200, entry | {"id": number, "subject": subject, "version": version})

    def answer(self, status, body):
        self.send_response(status)
        if status in (429, 503):
            self.send_header("Retry-After", "0")
        self.send_header("Content-Length", str(len(content := json.dumps(body).encode())))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


class StandIn(HTTPServer):
    def __init__(self, login):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.login = f"http://127.0.0.1:{self.server_port}", login
        self.schemas, self.subjects, self.requests = [], {}, []
        self.troubles, self.deleted = [], set()
        """The statuses with which to refuse the next requests, and the subjects that are soft-deleted."""

    def add(self, entry, subject):
        for known in (self.schemas, self.subjects.setdefault(subject, [])):
            if entry not in known:
                known.append(entry)
        return self.schemas.index(entry) + 1

    def add_avro(self, schema, subject="any", references=()):
        """Return the framing of the schema's records. A reference's subject is its name."""
        others = [{"name": name, "subject": name, "version": 1} for name in references]
        return self.add({"schema": json.dumps(schema), "references": others}, subject).to_bytes(5)


@contextmanager
def registry(login=None):
    with StandIn(login) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
