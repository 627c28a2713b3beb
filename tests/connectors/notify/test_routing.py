"""An event's `notify` chooses among the receivers."""

import bytewax.operators as op
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource, run_main

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors import NotifySink
from bytewax_graphcpd.connectors.notify import senders
from bytewax_graphcpd.core.errors import warn_once
from tests.support.receivers import event
from tests.support.running import eventually


def heard_at(hook, path):
    return [each.body["id"] for each in hook.heard if each.path == path]


@pytest.fixture
def urls(hook):
    return [f"{hook.url}/a#name=a", f"{hook.url}/b#name=b", f"{hook.url}/nameless"]


def test_no_list_means_all_and_an_empty_one_none(start, hook, urls):
    (notifier := start(urls)).submit([event("all"), event("none", notify=[]), event("one", notify=["a"])])
    notifier.end()
    assert heard_at(hook, "/a") == ["all-open", "one-open"]
    assert heard_at(hook, "/b") == heard_at(hook, "/nameless") == ["all-open"]
    assert str(notifier.accounts[1]) == "Events for b: 1 delivered, 2 skipped"


def test_whoever_was_told_of_an_incident_is_told_of_its_end(start, hook, urls, tmp_path):
    for each in event("x", notify=["a"]), event("x", "update", notify=["b", "chat"]), event("x", "close"):
        (notifier := start([*urls, f"{hook.url}/chat#name=chat&format=slack"], tmp_path / "queue")).submit([each])
        notifier.end()
    assert heard_at(hook, "/a") == ["x-open", "x-update", "x-close"]
    assert (heard_at(hook, "/b"), heard_at(hook, "/nameless")) == (["x-update", "x-close"], [])
    assert [each.body["text"].split()[0] for each in hook.heard if each.path == "/chat"] == ["Warning", "Closed"]


def test_alertmanager_is_reminded_only_of_its_own_incidents(start, hook, monkeypatch):
    monkeypatch.setattr(senders, "RESEND_SECONDS", 0.05)
    start(f"alertmanager://{hook.address}#name=a").submit([event("x", notify=["a"]), event("y", notify=[])])
    eventually(lambda: len(hook.accepted) >= 3)
    assert {alert["labels"]["incident"] for body in hook.accepted for alert in body} == {"x"}


def test_a_name_that_no_receiver_has_is_reported(start, urls, caplog):
    warn_once.cache_clear()
    start(urls).submit([event("x", notify=["c"])])
    assert "unknown receiver 'c': choose from a, b" in caplog.text


@pytest.mark.parametrize("fields", [{"notify": "ops"}, {"notify": None}, {"labels": {"floor": 3}}, {"labels": ["a"]}])
def test_the_sink_refuses_a_field_of_the_wrong_type(hook, fields):
    flow = Dataflow("test")
    op.output("notify", op.input("in", flow, TestingSource([("", event("x", **fields))])), NotifySink(hook.url))
    with pytest.raises(Exception) as raised:
        run_main(flow)
    error = raised.value
    while error and not isinstance(error, InputError):
        error = error.__cause__
    assert f"the {next(iter(fields))} of event x-open" in str(error)
