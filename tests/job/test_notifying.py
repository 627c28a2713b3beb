"""Jobs that notify, run in this process."""

import json
import re
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from bytewax.testing import run_main
from typer.testing import CliRunner

from bytewax_graphcpd import DeliveryError, InputError, configure, run, save_model
from bytewax_graphcpd.cli.commands import app
from bytewax_graphcpd.connectors.notify import roster
from bytewax_graphcpd.connectors.notify.store import Store
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.job.execution import run_job
from bytewax_graphcpd.job.notifying import Notifications
from bytewax_graphcpd.job.receivers import check_receiver_names, check_receivers
from bytewax_graphcpd.job.sources import open_source
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.viewing import Pages
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.receivers import Alertmanager, Webhook, two_changes
from tests.support.running import ROOT, eventually, json_lines, validate
from tests.support.services import StandIn, divert, mail_server

# The first incident has closed by the end, and the second has not.
VALUES = two_changes()[:520]
MODEL = configure(scenes.awkward(), "dagfss", sigma=1, tick=1)
EXPECTED = run(MODEL, VALUES).events


@pytest.fixture
def hook():
    with Webhook() as running:
        yield running


@pytest.fixture
def keys(tmp_path):
    save_model(MODEL, tmp_path / "model")
    readings = scenes.write_jsonl(tmp_path / "in", scenes.records(VALUES))
    return {"input": readings, "model": tmp_path / "model", "output": tmp_path / "out"}


def watch(keys, **more):
    run_job(load_job(None, keys | more), summary := Summary(), pytest.fail, lambda: None)
    return summary


def test_the_command_sends_each_receiver_what_the_output_has(keys, hook):
    flags = [part for name, value in keys.items() for part in (f"--{name}", str(value))]
    with Webhook() as other:
        done = CliRunner().invoke(app, ["run", *flags, "--notify", hook.url, "--notify", other.url, "--workers", "2"])
    assert hook.accepted == other.accepted == json_lines(keys["output"].read_text()) == EXPECTED
    assert f"Events for {hook.url}: {len(EXPECTED)} delivered" in done.output


def test_bytewaxs_own_runner_notifies_too(keys, hook):
    run_main(job_flow(**keys, notify=hook.url))
    assert hook.accepted == EXPECTED


def test_a_report_notifies_nobody(keys, hook, tmp_path):
    (job := tmp_path / "job.toml").write_text(f'input = "in"\nmodel = "model"\nnotify = "{hook.url}"')
    assert CliRunner().invoke(app, ["report", str(job), "--out", str(tmp_path / "page")]).exit_code == 0
    assert hook.heard == []


def test_a_receiver_that_is_down_stops_nothing_and_gets_its_events_in_the_next_run(keys, tmp_path):
    (port,) = free_ports(1)
    keys |= {"notify": f"http://127.0.0.1:{port}", "state": tmp_path / "state"}
    (account,) = watch(keys, notify_wait="200ms").receivers
    assert json_lines(keys["output"].read_text()) == EXPECTED
    assert str(account).endswith(f"0 delivered, {len(EXPECTED)} not yet sent")
    with Webhook(port=port) as hook:
        watch(keys)
    assert hook.accepted == EXPECTED


def test_a_job_resumes_whether_notify_and_stalled_after_come_or_go(keys, hook, tmp_path):
    both = {"notify": hook.url, "stalled_after": "1h"}
    for end, more in [(50, {}), (120, both), (490, {}), (520, both)]:
        scenes.write_jsonl(keys["input"], scenes.records(VALUES[:end]))
        watch(keys, state=tmp_path / "state", **more)
    assert json_lines(keys["output"].read_text()) == EXPECTED
    assert hook.accepted == [event for event in EXPECTED if not 120 <= event["time"] < 490] != EXPECTED
    # The incident that closed while nobody was notified must not be sent to Alertmanager for ever.
    store = Store(tmp_path / "state/notifications.sqlite3")
    with store.transaction() as database:
        assert roster.awaiting_close(database).keys() == {EXPECTED[-1]["incident"]}
    store.close()


def test_a_stall_is_not_kept_open_once_nothing_could_close_it(keys, hook):
    class Recorder:
        def resume(self, followed):
            self.followed = set(followed)

    for more, expected in ({}, {"x"}), ({"stalled_after": 5}, {"x", "y"}):
        job = load_job(None, keys | {"notify": hook.url} | more)
        sink = Notifications(job, open_source(job))
        sink._notifier = Recorder()
        sink.build_part("notify", "queue", {"format": 1, "open": {"x": "alarm", "y": "stalled"}})
        assert sink._notifier.followed == expected


def test_a_file_is_sent_whole_however_old_unless_the_job_says_otherwise(keys, hook):
    scenes.write_jsonl(keys["input"], scenes.records(VALUES, range(1_700_000_000, 1_700_000_520)))
    watch(keys, notify=hook.url)
    events = json_lines(keys["output"].read_text())
    closed = {event["incident"] for event in events if event["state"] == "close"}
    assert hook.accepted == events and closed
    hook.heard.clear()
    watch(keys, notify=hook.url, notify_max_age="1h")
    assert {event["incident"] for event in hook.accepted} == {event["incident"] for event in events} - closed != set()


@pytest.mark.parametrize("name", ["notify_wait", "notify_max_age", "notify_queue_size", "stalled_after"])
def test_a_wrong_setting_is_named(keys, name):
    with pytest.raises(InputError, match=f"^{name} cannot be 'soon'"):
        watch(keys, **{name: "soon"})


def test_check_sends_a_test_only_when_asked(keys, hook):
    flags = ["check", "--input", str(keys["input"]), "--model", str(keys["model"]), "--notify", f"{hook.url}/secret"]
    assert f"Notify: {hook.url}," in CliRunner().invoke(app, flags).output and hook.heard == []
    done = CliRunner().invoke(app, [*flags, "--send-test"])
    assert done.exit_code == 0 and f"Notify: {hook.url} took the test: status 200 OK" in done.output
    validate("event", hook.accepted)
    assert [event["type"] for event in hook.accepted] == ["test"]


def test_check_tries_every_receiver_and_fails_if_one_does(keys, hook, tmp_path):
    closed, lines = f"http://127.0.0.1:{free_ports(1)[0]}", []
    with Alertmanager(tmp_path, hook) as manager:
        with pytest.raises(DeliveryError, match=f"did not reach {closed}$"):
            lines.extend(check_receivers(load_job(None, keys | {"notify": [closed, manager.url]}), send_test=True))
        (told,) = eventually(lambda: hook.accepted)
    assert "did not take the test: Connection refused" in lines[0] and "took the test" in lines[1]
    assert (told["status"], told["commonLabels"]["alertname"]) == ("firing", "GraphcpdTest")
    with pytest.raises(InputError, match="nobody"):
        list(check_receivers(load_job(None, keys), send_test=True))


@pytest.mark.parametrize("public", [None, "https://plant.example/a view/"])
def test_messages_link_to_the_view_or_to_its_public_address(keys, public):
    (port,) = free_ports(1)
    with StandIn("teams") as teams:
        watch(keys, notify=f"{teams.url}#format=teams", view=port, view_url=public)
    address = "https://plant.example/a%20view/" if public else f"http://127.0.0.1:{port}/"
    card = teams.shown[0]["attachments"][0]["content"]
    assert card["actions"][0]["url"] == f"{address}#incident={EXPECTED[0]['incident']}"
    assert card["body"][1]["inlines"][0]["text"] == EXPECTED[0]["summary"]


def test_the_view_answers_to_its_public_name(keys):
    pages = Pages(load_job(None, keys | {"view": 0, "view_url": "https://plant.example/"}))

    def status(host):
        with closing(HTTPConnection("127.0.0.1", urlsplit(pages.url).port)) as connection:
            connection.request("GET", "/", headers={"Host": host})
            return connection.getresponse().status

    with pages:
        assert status("plant.example") == status("localhost") != status("other.example") == 403


@pytest.mark.parametrize("url", ["plant.example", "https://me:hunter2@plant.example", "http://a/#b", "http://[", ""])
def test_a_wrong_public_address_is_refused_and_not_quoted(keys, url):
    with pytest.raises(InputError, match=r"^view_url") as raised:
        watch(keys, view_url=url)
    assert "hunter2" not in str(raised.value)


def test_names_are_checked_against_the_jobs_receivers(keys):
    job = load_job(None, keys | {"notify": ["http://127.0.0.1:1#name=ops", "http://127.0.0.1:2"]})
    check_receiver_names(job, ["ops"])
    with pytest.raises(InputError, match="unknown receiver 'opps': did you mean 'ops'"):
        check_receiver_names(job, ["ops", "opps"])
    with pytest.raises(InputError, match="end a notify URL with #name=ops"):
        check_receiver_names(load_job(None, keys), ["ops"])


def test_the_how_tos_job_reaches_a_chat_a_mailbox_and_a_pager(keys, tmp_path, monkeypatch):
    """Its own job file, with only the input and the mail server changed."""
    text = re.search(r"```ini\n(.*?)```", (ROOT / "docs/how-to/page-someone.md").read_text(), re.DOTALL)[1]
    (tmp_path / "job.toml").write_text(text)
    with Webhook() as hook, mail_server() as box:
        divert(monkeypatch, hook)
        monkeypatch.setenv("SLACK_URL", "https://hooks.slack.com/services/T0/B0/X")
        monkeypatch.setenv("MAIL_URL", f"mailto://{box.address}?from=job@plant.example&to=ops@plant.example")
        monkeypatch.setenv("PAGER_URL", "pagerduty://key@key")
        job = load_job(tmp_path / "job.toml", keys | {"view": 0, "metrics": free_ports(1)[0]})
        assert [line.split()[1:3] for line in check_receivers(job, True)] == [
            [x, "took"] for x in ("chat", "mail", "pager")
        ]
        run_job(job, Summary(), pytest.fail, lambda: None)
    texts = [json.dumps(each.body, ensure_ascii=False) for each in hook.heard] + [x.get_content() for _, x in box.mails]
    assert sum("This is a test" in each for each in texts) == 3
    link = f"https://plant.example.com/#incident={EXPECTED[0]['incident']}"
    assert sum(EXPECTED[0]["summary"] in each and link in each for each in texts) == 3
