import base64
import logging
import sqlite3
import time
from contextlib import closing
from email.utils import formatdate

import pytest

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors.notify import posting
from tests.support.broker import free_ports
from tests.support.receivers import Webhook, event, self_signed
from tests.support.running import eventually

LIFE = [event("x"), event("x", "update"), event("x", "close")]
IDS = [each["id"] for each in LIFE]


def test_each_event_is_posted_whole_and_in_order_under_its_id(start, hook):
    events = [*LIFE, event("y", vertices=["</script>", "a\nb", "é\udc80", '"{{ . }}'])]
    (notifier := start(f"{hook.url}/in?x=1")).submit(events)
    notifier.end()
    assert hook.accepted == events and b"</" not in hook.heard[-1].raw
    assert [each.headers["Idempotency-Key"] for each in hook.heard] == [each["id"] for each in events]
    assert {(each.path, each.headers["Content-Type"]) for each in hook.heard} == {("/in?x=1", "application/json")}
    assert str(notifier.accounts[0]) == f"Events for {hook.url}: 4 delivered"


def test_failures_are_tried_again_with_growing_pauses(start, hook):
    hook.script = [(status, {}) for status in (500, 503, 408, 429)]
    (notifier := start(hook.url)).submit(LIFE)
    eventually(lambda: hook.ids == IDS)
    assert [each.body["id"] for each in hook.heard[:5]] == ["x-open"] * 5
    assert all(hook.heard[n + 1].at - hook.heard[n].at >= 0.75 * 0.02 * 2**n for n in range(4))
    eventually(lambda: notifier.accounts[0].trouble is None)


def test_retry_after_is_kept_to_even_at_the_end(start, hook):
    hook.script = [(429, {"Retry-After": "1"})]
    (notifier := start(hook.url)).submit(LIFE)
    notifier.end()
    assert hook.ids == IDS and hook.heard[1].at - hook.heard[0].at >= 1


def test_retry_after_may_be_a_date_or_nonsense():
    assert posting.seconds_to_wait(formatdate(time.time() + 600, usegmt=True)) == pytest.approx(600, abs=60)
    headers = "", "soon", "-5", "nan", formatdate(0), "9" * 400
    assert list(map(posting.seconds_to_wait, headers)) == [0, 0, 0, 0, 0, 3600]


@pytest.mark.parametrize("status", [301, 302, 307, 308, 400, 401, 404])
def test_a_refusal_is_counted_and_logged_and_no_redirect_is_followed(start, hook, status, caplog):
    hook.script = [(status, {"Location": f"{hook.url}/elsewhere"})]
    (notifier := start(f"{hook.url}/in")).submit(LIFE)
    notifier.end()
    assert hook.ids == IDS[1:] and [each.path for each in hook.heard] == ["/in"] * 3
    assert +notifier.accounts[0].outcomes == {"refused": 1, "delivered": 2}
    assert f"refused event x-open with status {status}" in caplog.text


def test_a_receiver_that_hangs_holds_up_neither_the_dataflow_nor_another(start, hook):
    with Webhook() as hanging:
        hanging.gate.clear()
        notifier = start([hanging.url, hook.url])
        for each in LIFE:
            notifier.submit([each])
        eventually(lambda: hook.ids == IDS)
        assert notifier.accounts[0].waiting == 3


def test_a_request_that_times_out_is_sent_again(start, hook, monkeypatch, caplog):
    monkeypatch.setattr(posting, "_TIMEOUT_SECONDS", 0.1)
    hook.gate.clear()
    start(hook.url).submit(LIFE)
    eventually(lambda: len(hook.heard) > 1)
    assert set(hook.ids) == {"x-open"} and "no answer within" in caplog.text


def test_the_queue_survives_a_restart_and_a_replay_is_not_sent_again(start, tmp_path, caplog):
    (port,), queue = free_ports(1), tmp_path / "queue"
    (first := start(f"http://127.0.0.1:{port}", queue)).submit(LIFE[:2])
    first.end(0.1)
    assert "2 events were not sent" in caplog.text and f"stay in {queue}" in caplog.text
    with Webhook(port=port) as hook:
        second = start(hook.url, queue)
        eventually(lambda: hook.ids == IDS[:2])
        second.submit(LIFE)
        second.end()
        (third := start(hook.url, queue)).submit(LIFE)
        third.end()
    assert hook.ids == IDS


def test_a_full_queue_drops_updates_first_and_then_the_oldest(start, caplog):
    (port,) = free_ports(1)
    notifier = start(f"http://127.0.0.1:{port}", size=3)
    notifier.submit([event("w"), *LIFE, event("y")])
    with Webhook(port=port) as hook:
        notifier.end()
    assert hook.ids == ["x-open", "x-close", "y-open"] and "its queue is full at 3 events" in caplog.text
    assert str(notifier.accounts[0]).endswith("3 delivered, 2 overflowed")


def test_what_waited_for_a_receiver_that_is_gone_is_reported(start, hook, tmp_path, caplog):
    hook.status = 503
    (first := start(f"{hook.url}/old", tmp_path / "queue")).submit(LIFE)
    first.end(0)
    assert start(f"{hook.url}/new", tmp_path / "queue").accounts[0].waiting == 0
    assert "Dropped 3 events" in caplog.text


def test_secrets_are_sent_but_never_logged_or_stored(start, hook, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (token := tmp_path / "token").write_text("SECRET-1\n")
    hook.script, (closed,) = [(500, {}), (302, {"Location": "/SECRET"}), (403, {}), (500, {})], free_ports(1)
    urls = [f"{hook.url}/SECRET?key=SECRET#token=file:{token}", f"http://me:SECRET%2F@{hook.address}/basic"]
    notifier = start([*urls, f"http://me:SECRET@127.0.0.1:{closed}/SECRET"], tmp_path / "queue")
    notifier.submit(LIFE[:2])
    eventually(lambda: not any(account.waiting for account in notifier.accounts[:2]))
    token.write_text("SECRET-2")
    notifier.submit(LIFE[2:])
    eventually(lambda: hook.ids.count("x-close") == 2)
    notifier.end(0)
    basic = "Basic " + base64.b64encode(b"me:SECRET/").decode()
    assert {each.headers["Authorization"] for each in hook.heard} == {"Bearer SECRET-1", "Bearer SECRET-2", basic}
    assert "Connection refused" in caplog.text and "SECRET" not in caplog.text + repr(notifier.accounts)
    assert b"SECRET" not in (tmp_path / "queue").read_bytes()


def test_loopback_is_never_reached_through_a_proxy(start, hook, monkeypatch):
    with Webhook() as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        monkeypatch.setenv("no_proxy", "")
        (notifier := start(hook.url)).submit(LIFE)
        notifier.end()
        assert (hook.ids, proxy.heard) == (IDS, [])
        # The same address, taken for that of another machine.
        monkeypatch.setattr(posting, "_is_loopback", lambda _: False)
        (notifier := start(hook.url)).submit(LIFE)
        notifier.end()
        assert proxy.ids == IDS


def test_tls_needs_a_trusted_certificate(start, tmp_path, caplog):
    files = self_signed(tmp_path)
    with Webhook(certificate=files) as hook:
        trusting = f"#ca_file={files[0]}"
        notifier = start([f"{hook.url}/a", f"{hook.url}/b{trusting}", f"alertmanager+https://{hook.address}{trusting}"])
        notifier.submit(LIFE[:1])
        eventually(lambda: len(hook.heard) == 2 and "its certificate is not trusted" in caplog.text)
    assert {each.path for each in hook.heard} == {"/b", "/api/v2/alerts"}


def test_a_file_that_is_not_a_free_queue_is_refused_and_left_alone(start, hook, tmp_path):
    start(hook.url, tmp_path / "taken")
    start(hook.url, tmp_path / "newer").end()
    (tmp_path / "text").write_text("readings, perhaps\n" * 100)
    for name, change in ("other", "CREATE TABLE theirs (x)"), ("newer", "PRAGMA user_version = 3"):
        with closing(sqlite3.connect(tmp_path / name)) as database:
            database.execute(change)
    causes = {"taken": "another sink", "text": "not a database", "other": "another program's", "newer": "upgrade"}
    before = [(tmp_path / name).read_bytes() for name in ("text", "other")]
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            start(hook.url, tmp_path / name)
    assert before == [(tmp_path / name).read_bytes() for name in ("text", "other")]
