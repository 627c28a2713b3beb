"""Logins and ACLs, on a broker with Kafka's own authorizer."""

import json
import os
import re
import threading
import time
from base64 import b64encode, urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs

import pytest
from kafka import KafkaConsumer, TopicPartition

from bytewax_graphcpd import DeliveryError, InputError, configure, run, save_model
from bytewax_graphcpd.connectors import KafkaSink, KafkaSource
from tests.support import scenes
from tests.support.broker import free_ports, make_certificate
from tests.support.running import ROOT, eventually, graphcpd, metric
from tests.support.topics import Reading, health, numbered, read_to_end, running

MODEL = configure(scenes.awkward(), "dagfss", sigma=1, tick=1)
QUICKLY = {"bootstrap_timeout_ms": 2500}


@pytest.fixture
def topic(broker):
    broker.send(name := broker.topic(), numbered(range(3)))
    return name


def login_url(broker, topic):
    return f"kafka://{broker.login_address}/{topic}"


def as_flags(options):
    given = options | {"sasl_plain_password": "env:SECRET"}
    return [f"--set=kafka.{name}={value}" for name, value in given.items()]


def test_without_a_right_to_the_group_a_source_only_warns(broker, client, topic, caplog):
    user, options = broker.user()
    broker.allow(user, ("READ", "TOPIC", topic))
    with Reading(KafkaSource(login_url(broker, topic), group="lag", options=options, client=client)) as reading:
        reading.until(lambda: reading.snapshots() and "needs READ on group 'lag'" in caplog.text, 30)
        broker.send(topic, numbered([3]))
        reading.until(lambda: reading.times == [0, 1, 2, 3])
    assert caplog.text.count("needs READ on group") == 1


def test_a_right_that_is_missing_is_named(broker, client, topic):
    user, options = broker.user()
    given = {"options": options, "client": client}
    broker.allow(user, ("DESCRIBE", "TOPIC", topic))
    with pytest.raises(InputError, match="may not use it"):
        KafkaSource(login_url(broker, broker.topic()), **given)
    with pytest.raises(DeliveryError, match="needs READ on the topic"):
        read_to_end(KafkaSource(login_url(broker, topic), until_end=True, **given))
    broker.allow(user, ("WRITE", "TOPIC", broker.topic()))
    writer = KafkaSink(login_url(broker, topic), **given).build("out", 0, 1)
    with pytest.raises(DeliveryError, match="needs WRITE on the topic"):
        writer.write_batch([("key", "value")])
    writer.close()


def documented_acls():
    """The rows of the manual's table, as (operation, kind of resource, what the resource is to the job)."""
    rows = re.findall(r"^\| `(\w+)` \| (Topic|Group) \| ([^|]+) \|", (ROOT / "docs/operations.md").read_text(), re.M)
    return [(what, kind.upper(), role) for what, kind, roles in rows for role in re.findall(r"`([\w -]+)`", roles)]


@pytest.mark.slow
def test_the_documented_acls_are_all_that_a_job_needs(broker, client, tmp_path):
    (user, options), values = broker.user(), scenes.shifted()
    names = {role: broker.topic() for role in ("input", "topology", "output", "dead_letters")}
    urls = [f"--{role.replace('_', '-')}={login_url(broker, name)}" for role, name in names.items()]
    names |= {"group": user, "replay --to": names["input"], "replay --partitions": f"new-{user}"}
    broker.allow(user, *((what, kind, names[role]) for what, kind, role in documented_acls() if "replay" not in role))
    save_model(MODEL, tmp_path / "model")
    command = ["run", "--model", tmp_path / "model", "--state", tmp_path / "state", *urls, *as_flags(options)]
    command += ["--until-end", f"--set=client={client}", f"--set=group={user}"]
    records, environment = [(0, each) for each in scenes.records(values)], os.environ | {"SECRET": broker.password}
    for part in (records[: 23 * 250], records[23 * 250 :]):
        broker.send(names["input"], [*part, (0, b"unreadable")])
        assert "warning" not in graphcpd(*command, env=environment).stderr
    assert broker.read(names["output"]) == run(MODEL, values).events and len(broker.read(names["dead_letters"])) == 2
    with KafkaConsumer(bootstrap_servers=broker.address, group_id=user) as consumer:
        assert consumer.committed(TopicPartition(names["input"], 0)) == len(records) + 2
    user, options = broker.user()
    broker.allow(user, *((what, kind, f"new-{user}") for what, kind, role in documented_acls() if "replay" in role))
    file, url = scenes.write_jsonl(tmp_path / "in", scenes.records(values[:2])), login_url(broker, f"new-{user}")
    graphcpd("replay", file, "--to", url, "--partitions", 2, *as_flags(options), env=environment)
    assert len(broker.records(f"new-{user}")) == 46


@pytest.mark.slow
def test_a_login_that_is_refused_in_mid_run_fails_the_health_check_and_then_the_job(broker, client, topic, tmp_path):
    (user, options), (port,) = broker.user(), free_ports(1)
    broker.allow(user, ("READ", "TOPIC", topic))
    broker.send(topic, numbered(range(3, 20)))
    save_model(MODEL, tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--input", login_url(broker, topic), "--metrics", port, *as_flags(options)]
    environment = os.environ | {"SECRET": broker.password}
    with running(tmp_path / "log", "run", *flags, f"--set=client={client}", env=environment) as job:
        eventually(lambda: metric(port, "readings_total"))
        assert health(port) == (200, "ok\n")
        broker.remove_user(user)
        eventually(lambda: (found := health(port)) and found[0] == 503 and "user name or password" in found[1], 45)
        assert job.wait(120) == 1
    said = (tmp_path / "log").read_text()
    assert "warning: cannot log in" in said and said.splitlines()[-1].startswith("error: cannot log in")
    assert broker.password not in said


@pytest.mark.slow
def test_each_fault_of_a_certificate_is_blamed_on_its_owner(broker, client, topic, tmp_path):
    def source(patience=None, **files):
        options = {"security_protocol": "SSL"} | {name: str(path) for name, path in files.items()}
        url = f"kafka://{broker.mutual_address}/{topic}"
        return KafkaSource(url, options=options | (patience or {}), client=client, until_end=True)

    trusting, (stranger, its_key) = {"ssl_cafile": broker.certificate}, make_certificate(tmp_path, "broker")
    with pytest.raises(InputError, match=r"requires a client certificate: set kafka\.ssl_certfile"):
        source(**trusting)
    with pytest.raises(InputError, match="refused this client's TLS certificate"):
        source(QUICKLY, **trusting, ssl_certfile=stranger, ssl_keyfile=its_key)
    with pytest.raises(InputError, match="its TLS certificate is not trusted"):
        source(QUICKLY, ssl_cafile=stranger)
    assert read_to_end(source(**trusting, ssl_certfile=broker.certificate, ssl_keyfile=broker.key))[0] == [0, 1, 2]


def test_tls_takes_a_key_beside_its_certificate_and_trust_from_the_environment(broker, client, topic, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(broker.certificate))
    options = {"security_protocol": "SSL", "ssl_certfile": str(broker.key.with_name("keys.pem"))}
    source = KafkaSource(f"kafka://{broker.mutual_address}/{topic}", options=options, client=client, until_end=True)
    assert read_to_end(source)[0] == [0, 1, 2]


def unsigned_token(user, seconds=600):
    parts = {"alg": "none"}, {"sub": user, "iat": time.time() - 1200, "exp": time.time() + seconds}
    return ".".join(urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") for part in parts) + "."


@pytest.fixture
def with_oauth(broker, client, topic):
    def source(until_end=True, **options):
        options |= {"security_protocol": "SASL_PLAINTEXT", "sasl_mechanism": "OAUTHBEARER"}
        return KafkaSource(login_url(broker, topic), options=options, client=client, until_end=until_end)

    return source


def test_oauth_from_a_file_or_an_object_and_what_can_be_wrong_with_it(with_oauth, tmp_path):
    with pytest.raises(InputError, match=r"OAUTHBEARER needs a token: set kafka\.sasl_oauth_token_file"):
        with_oauth()
    with pytest.raises(InputError, match=r"cannot get an OAuth token .* No such file"):
        with_oauth(sasl_oauth_token_file=(file := tmp_path / "token"))
    file.write_text(unsigned_token("tester", seconds=-600))
    with pytest.raises(InputError, match=r"cannot log in .* OAuth token"):
        with_oauth(sasl_oauth_token_file=file, **QUICKLY)
    file.write_text(unsigned_token("tester") + "\n")
    assert read_to_end(with_oauth(sasl_oauth_token_file=file))[0] == [0, 1, 2]
    provider = type("Provider", (), {"token": lambda _: unsigned_token("tester")})()
    assert read_to_end(with_oauth(sasl_oauth_token_provider=provider))[0] == [0, 1, 2]


@pytest.mark.slow
def test_a_token_that_is_renewed_in_its_file_keeps_a_source_reading(broker, topic, with_oauth, tmp_path):
    (file := tmp_path / "token").write_text(unsigned_token("tester", seconds=20))
    expired = time.monotonic() + 25
    with Reading(with_oauth(until_end=False, sasl_oauth_token_file=file)) as reading:
        reading.until_all_are("drained")
        file.write_text(unsigned_token("tester"))
        reading.until(lambda: time.monotonic() > expired)
        broker.send(topic, numbered([3]))
        reading.until(lambda: reading.times == [0, 1, 2, 3])


@pytest.fixture
def token_server():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
            is_known = self.headers["Authorization"] == f"Basic {b64encode(b'job:right').decode()}"
            self.send_response(
                200 if is_known and form == {"grant_type": ["client_credentials"], "scope": ["kafka"]} else 401
            )
            self.end_headers()
            self.wfile.write(json.dumps({"access_token": unsigned_token("tester"), "expires_in": 600}).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/token"
        server.shutdown()


def test_oauth_from_a_server(with_oauth, token_server):
    given = {"token_endpoint_url": token_server, "client_id": "job", "scope": "kafka"}
    options = {f"sasl_oauthbearer_{name}": value for name, value in given.items()}
    assert read_to_end(with_oauth(**options, sasl_oauthbearer_client_secret="right"))[0] == [0, 1, 2]
    with pytest.raises(InputError, match=r"cannot get an OAuth token from 127\.0\.0\.1: HTTP Error 401: Unauthorized$"):
        with_oauth(**options, sasl_oauthbearer_client_secret="wrong")
