"""What a live view keeps, against what it was given."""

import json
import resource
import signal
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.report import lives, roster
from bytewax_graphcpd.report.content import network_of, news_of, recording_of
from bytewax_graphcpd.report.store import Store
from bytewax_graphcpd.steps.chain import Block
from tests.report.serving import ABOUT, MODEL, event, readings_of, rows

IDS = [f"s{number}" for number in range(40)]


def add(store, start, stop, ids=("a", "b"), value=None):
    ticks = np.arange(start, stop)
    values = np.add.outer(ticks, np.zeros(len(ids))) if value is None else value
    store.add(ticks.astype(float), ticks, ids, {"observed": values}, Clock(), may_grow=True)
    store.trim()


STEPS = st.tuples(
    st.integers(-20, 3), st.integers(1, 30), st.lists(st.sampled_from(IDS), min_size=1, unique=True), st.booleans()
)


@settings(max_examples=25, deadline=None)
@given(st.lists(STEPS, min_size=1, max_size=12), st.sampled_from([2e4, 1e6]))
def test_it_has_the_latest_that_was_added_through_restarts_replays_and_changes_of_sensors(
    tmp_path_factory, steps, size
):
    store, truth, end = Store(folder := tmp_path_factory.mktemp("store"), size), {}, 0
    for number, (jump, length, ids, restarts) in enumerate(steps):
        store, start = Store(folder, size) if restarts else store, end + jump
        values = np.random.default_rng(number).normal(size=(length, len(ids)))
        add(store, start, end := start + length, ids, values)
        truth = {tick: row for tick, row in truth.items() if tick < start}
        truth |= {start + row: dict(zip(ids, each, strict=True)) for row, each in enumerate(values)}
    kept = Store(folder, size).read(IDS, ["observed"])
    assert kept.ticks.tolist() == list(truth)[-len(kept.ticks) :] and (size < 1e6 or len(kept.ticks) == len(truth))
    expected = [[truth[tick].get(name, np.nan) for name in IDS] for tick in kept.ticks]
    np.testing.assert_array_equal(kept.fields["observed"], expected)
    assert sum(each.stat().st_size for each in folder.glob("*.rows")) <= size


def test_a_torn_row_and_a_damaged_layout_lose_only_themselves(tmp_path, caplog):
    add(Store(tmp_path, 1e5), 0, 100)
    first, *_, last = sorted(tmp_path.glob("*.rows"))
    lost = len(Store(tmp_path).segments[0].rows())
    last.write_bytes(last.read_bytes()[:-3])
    first.with_suffix(".json").write_text("{")
    add(store := Store(tmp_path, 1e5), 100, 102)
    assert store.read(["b"], ["observed"]).fields["observed"][:, 0].tolist() == [*range(lost, 99), 100, 101]
    assert "is damaged" in caplog.text


def test_format_1_is_read_as_it_is_documented_and_a_later_one_is_refused(tmp_path):
    clock = {"length": 60.0, "offset": 0.0, "dates": True, "second": 1.0}
    layout = {"format": 1, "ids": ["e"], "width": 2, "fields": {"observed": "<f8", "score": "<f4"}, "clock": clock}
    (tmp_path / "000000000.json").write_text(json.dumps(layout))
    np.array([(600, 10, 4.5, 0, 0.5, 0)], "<f8,<i8,<f8,<f8,<f4,<f4").tofile(tmp_path / "000000000.rows")
    assert readings_of(recording_of(MODEL, live=Store(tmp_path)), "e") == {600: 4.5}
    (tmp_path / "000000000.json").write_text(json.dumps(layout | {"format": 2}))
    with pytest.raises(gcpd.InputError, match="has format 2"):
        Store(tmp_path)


def test_a_disk_that_takes_no_more_is_a_problem_on_the_page_and_does_not_stop_the_job():
    recording, limits = recording_of(MODEL, live=Store()), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    recording.add([rows(0, 10)])
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        recording.add([rows(10, 50_000)], [event("i", 20)])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    news = news_of(recording, ABOUT)
    assert "cannot be kept" in news["problems"][0] and news["listed"] == ["i"]
    recording.add([rows(50_000, 50_001)])
    assert (
        list(readings_of(recording, "e").values()) == [*range(10), 50_000] and not news_of(recording, ABOUT)["problems"]
    )


def test_memory_is_bounded_and_an_incident_keeps_its_readings(monkeypatch):
    monkeypatch.setattr(lives, "MOST_LIVE", 20)
    recording = recording_of(MODEL, live=Store(most_bytes=40_000))

    def go_on(start, stop):
        for tick in range(start, stop, 20):
            recording.add(
                [rows(tick, tick + 20)], [event(f"f{tick}", tick + 5, "close", type="silent", vertices=["=1+1"])]
            )
        return tracemalloc.get_traced_memory()[0]

    recording.add([rows(0, 110)], [event("early", 100), event("early", 105, "close", onset=100)])
    tracemalloc.start()
    try:
        settled, later = go_on(110, 1110), go_on(1110, 2110)
    finally:
        tracemalloc.stop()
    assert later < 1.2 * settled and len(recording.lives.by_id) == 20 and recording.extent[0] > 1800
    assert list(readings_of(recording, "e", last=1500).values()) == list(range(28, 130))


def test_sensors_that_are_long_gone_are_forgotten(monkeypatch):
    monkeypatch.setattr(roster, "_MOST_FORGOTTEN", 5)
    recording = recording_of(MODEL, live=Store(most_bytes=20_000))
    for tick in range(300):
        fields = {name: np.full((1, 6), tick / 200) for name in ("value", "observed")}
        recording.add([Block(np.array([tick]), fields, Clock(), Revision.of([f"new{tick}"]))])
    names = network_of(recording)["names"]
    assert len(names) < 100 and "new0" not in names
    assert recording.heat(299, 299, 0).scores[0, names.index("new299")] == 150
