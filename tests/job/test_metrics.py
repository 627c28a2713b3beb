"""The metrics' units, and their presence before any data."""

import time

import networkx as nx
import pytest
from bytewax.testing import run_main

from bytewax_graphcpd import Sharding, configure, fit
from bytewax_graphcpd.cli.simulation.radio import RadioNetwork
from bytewax_graphcpd.connectors import FileSource
from bytewax_graphcpd.job import metrics
from bytewax_graphcpd.job.dataflow import Endpoints, build_flow
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from tests.end_to_end.test_deployment import scrape
from tests.support import record_scenes, scenes
from tests.support.broker import free_ports

START = 1_700_006_400  # A midnight.


def served(summary, source):
    (port,) = free_ports(1)
    with metrics.serving(port, 0, summary, source):
        return {name.removeprefix("graphcpd_"): value for name, value in scrape(port).items()}


def after_a_run(model, records, folder):
    keys = {"input": scenes.write_jsonl(folder / "in", records), "output": folder / "out"}
    if model.detector.reads == "readings":
        keys["new_sensors"] = "reject"
    job, summary = load_job(None, keys | {"detector": model.detector.name}), Summary()
    run_main(build_flow(job, ends := Endpoints(job), model, Sharding(model.graph), summary))
    return served(summary, ends.source)


def assert_reached(found, moment, names=("watermark", "scored")):
    assert [found[name] for name in names] == [moment] * len(names)
    assert found["watermark_lag_seconds"] == pytest.approx(time.time() - moment, abs=60)


@pytest.mark.parametrize("unit", [1, 10**3, 10**9])
@pytest.mark.parametrize("knows_the_unit", [True, False])
def test_times_are_in_seconds_whatever_the_epochs_unit(tmp_path, unit, knows_the_unit):
    values, times = scenes.shifted(2, 60), [(START + 60 * n) * unit for n in range(60)]
    if knows_the_unit:
        model = fit(values, nx.path_graph(2), detector="gfss", times=times)
    else:
        model = configure(nx.path_graph(2), "gfss", sigma=1, tick=60 * unit)
    assert_reached(after_a_run(model, scenes.records(values, times), tmp_path), START + 3600)


def test_the_lag_of_reception_on_epoch_milliseconds(tmp_path):
    network = RadioNetwork(0, stations=6)
    messages = [
        message | {"time": (START + day * 86_400 + n) * 1000}
        for day in range(11)
        for n, message in enumerate(network.messages(range(day, day + 1)))
    ]
    assert_reached(after_a_run(fit(messages, detector="reception"), messages, tmp_path), START + 11 * 86_400)


def test_a_stream_of_graphs_has_a_lag_too(tmp_path):
    model, records, _ = record_scenes.scene("graph-stream")
    records = [record | {"time": (START + n) * 1000} for n, record in enumerate(records[:20])]
    assert_reached(after_a_run(model, records, tmp_path), START + 19, ["scored"])


@pytest.mark.parametrize("gauge", ["watermark", "scored"])
def test_where_times_are_counters_the_lag_is_the_time_since_they_moved(gauge, monkeypatch):
    """A process that holds no shard knows only what has been scored."""
    summary, lags = Summary(), []
    collector = metrics._JobCollector(summary)
    for now, reached in [(100, 7), (160, 7), (220, 7), (280, 8)]:
        monkeypatch.setattr(time, "monotonic", lambda now=now: now)
        summary.note((gauge, ("key", reached)))
        lags.append(collector._gauges()["watermark_lag_seconds"])
    assert lags == [0, 60, 120, 0]


def test_counters_and_the_lag_are_there_before_any_data(tmp_path):
    found = served(Summary(), FileSource(scenes.write_jsonl(tmp_path / "in", ["{}"])))
    assert 0 < found.pop("watermark_lag_seconds") < 60
    assert {"readings_total used", "rejected_total late", "events_total open"} <= found.keys()
    assert set(found.values()) == {0}
