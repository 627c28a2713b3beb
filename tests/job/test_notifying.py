"""Jobs that notify, run in this process."""

import pytest
from bytewax.testing import run_main
from typer.testing import CliRunner

from bytewax_graphcpd import DeliveryError, InputError, configure, run, save_model
from bytewax_graphcpd.cli.commands import app
from bytewax_graphcpd.connectors.notify import roster
from bytewax_graphcpd.connectors.notify.store import Store
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.job.dataflow import open_source
from bytewax_graphcpd.job.execution import run_job
from bytewax_graphcpd.job.notifying import Notifications, check_receivers
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.receivers import Alertmanager, Webhook, two_changes
from tests.support.running import eventually, json_lines, validate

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
