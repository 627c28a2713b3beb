"""State of format 2 from the middle of a tick, so that blocks wait at the joins, with a sensor of every kind.

In `tests/formats/2/waiting`, vertex 1 is high from tick 840 to 899, and vertex 14 low from 1000 to 1039. Each job had
6 shards, and stopped in tick 861. The JSON beside it has the events that the release gave when it went on from there.
"""

import gzip
import json
from collections import Counter
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
from bytewax.recovery import RecoveryConfig

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.interactive.storage import opened_monitor
from tests.support import running

FORMAT_2 = running.ROOT / "tests/formats/2"
SAMPLES = FORMAT_2 / "waiting"


def resumed(name, folder):
    """The events after the restart, and how many scores each tick got."""
    (folder / "part-0.sqlite3").write_bytes(gzip.decompress((SAMPLES / f"{name}.sqlite3.gz").read_bytes()))
    rows = np.loadtxt(SAMPLES / "readings.csv.gz", delimiter=",").tolist()
    items = [(str(n), (int(row[0]), value)) for row in rows for n, value in enumerate(row[1:]) if not np.isnan(value)]
    state = {"recovery_config": RecoveryConfig(folder), "epoch_interval": timedelta(0)}
    with mock.patch.object(running, "as_array", return_value=([], None)) as scored:
        found = running.detect(
            gcpd.load_model(SAMPLES / f"{name}.npz"), items, 200, recovery=state, shards=6, once_per_tick=True
        )
    return found.events, Counter(time for _, (time, _) in scored.call_args.args[0])


@pytest.mark.parametrize(("name", "leeway"), [("scan", 1), ("dagfss", 60)])
def test_a_job_goes_on_as_the_release_did(name, leeway, tmp_path):
    """The scores of `dagfss` fade slowly past its release, so a slight difference moves a close by many ticks."""
    events, scored = resumed(name, tmp_path)
    now, then = (
        [each for each in events if each["state"] != "update"],
        json.loads((SAMPLES / f"{name}.json").read_text()),
    )
    assert (now[0]["state"], now[0]["incident"]) == ("close", then[0]["incident"])
    for event, released in zip(now[:3], then[:3], strict=True):
        assert event["state"] == released["state"] and abs(event["time"] - released["time"]) <= leeway
    assert all(scored[tick] == 24 for tick in range(861, 1100))


@pytest.mark.parametrize(("name", "residual", "profile"), [("scan", 0, 1), ("dagfss", 0, 0)])
def test_a_monitor_keeps_what_it_had_learned(name, residual, profile):
    path = FORMAT_2 / f"monitors/{name}.monitor"
    with opened_monitor(path) as (model, saved):
        before = saved["run"]["blocks"]["steps"]
    after = gcpd.Monitor.load(path)._runner.state()["blocks"]["steps"]

    def old(key):
        return [state for state in before if key in state]

    np.testing.assert_array_equal(after["Noise"]["size"], old("usual")[residual]["size"])
    np.testing.assert_array_equal(after["Level"]["means"], old("filled")[residual]["means"])
    np.testing.assert_array_equal(after["Profile"]["means"], old("curve")[profile]["means"])
    corrections = old("corrections")[0]["weights"]
    assert corrections.any()
    np.testing.assert_allclose(
        (after["PeerCurves"]["weights"] - model.baseline.peers.gains.T)[: len(corrections)], corrections, atol=1e-12
    )


@pytest.mark.parametrize("name", ["scan", "dagfss"])
def test_a_migrated_model_is_saved_as_format_3_and_scores_the_same(name, tmp_path):
    table, model = np.loadtxt(SAMPLES / "readings.csv.gz", delimiter=","), gcpd.load_model(SAMPLES / f"{name}.npz")
    gcpd.save_model(model, tmp_path / "again.npz")
    assert json.loads(np.load(tmp_path / "again.npz")["header"].tobytes())["format"] == 3
    scores = (
        gcpd.run(each, table[:, 1:], times=table[:, 0]).scores
        for each in (model, gcpd.load_model(tmp_path / "again.npz"))
    )
    np.testing.assert_array_equal(*scores)
