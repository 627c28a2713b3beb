"""The demo: a simulated network through the real job, and what it found beside what was planted."""

import json
import tempfile
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table

from bytewax_graphcpd.cli.terminal import abandon, end_phases, progress, say
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.job.dataflow import open_source
from bytewax_graphcpd.job.execution import run_job
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.training import fit_model
from bytewax_graphcpd.model_file import save_model
from bytewax_graphcpd.simulation import Planted, Scenario, pressure_network

_JOB = """\
format = 1
input = "readings.csv"
model = "model.npz"
output = "alarms.jsonl"
"""
_FIT_FILES = {"input": "readings.csv", "coordinates": "sensors.csv"}
_FIT = {"train": 600, "false_alarm_every": 20_000}
_LONGEST_DELAY = 100


def run_demo(seed: int, keep: Path | None) -> None:
    """Simulate, run and compare. With `keep`, the files stay in that folder."""
    scenario = pressure_network(seed)
    say(f"Simulating {len(scenario.graph)} pressure sensors for {len(scenario.values):,} ticks")
    with tempfile.TemporaryDirectory() as scratch:
        folder = keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        _write_files(scenario, folder)
        summary = Summary()
        with progress(summary.headline):
            job = load_job(None, {name: folder / path for name, path in _FIT_FILES.items()} | _FIT)
            save_model(fit_model(job, open_source(job), Summary()), folder / "model.npz")
            run_job(load_job(folder / "job.toml"), summary, abandon, end_phases)
        events = [json.loads(line) for line in (folder / "alarms.jsonl").read_text().splitlines()]
    say(summary.headline())
    _compare(scenario.planted, events)
    if keep:
        say(f"The readings, the model, the job file and the alarms are in {keep}")


def _write_files(scenario: Scenario, folder: Path) -> None:
    names = scenario.graph.vertices
    sensors = (f"{name},{x},{y}\n" for name, (x, y) in zip(names, scenario.points.tolist(), strict=True))
    (folder / "sensors.csv").write_text("vertex,x,y\n" + "".join(sensors))
    cells = np.where(np.isnan(scenario.values), "", scenario.values.round(2).astype(str))
    rows = (f"{tick},{','.join(row)}\n" for tick, row in enumerate(cells.tolist()))
    (folder / "readings.csv").write_text(f"time,{','.join(names)}\n" + "".join(rows))
    (folder / "job.toml").write_text(_JOB)


def _compare(planted: list[Planted], events: list[Event]) -> None:
    opened = [event for event in events if event["state"] == "open"]
    latest = {event["incident"]: event for event in events}
    table = Table("Planted", "Shift", "Sensors", "Found", "Delay", "Peak", "Sensors named")
    explained = set()
    for change in planted:
        near = [
            event
            for event in opened
            if 0 <= int(event["time"]) - change.tick <= _LONGEST_DELAY and set(event["vertices"]) & set(change.vertices)
        ]
        explained |= {event["incident"] for event in near}
        row = [str(change.tick), f"{change.size:+g} σ", str(len(change.vertices))]
        if near:
            last, found = latest[near[0]["incident"]], int(near[0]["time"])
            named = f"{len(last['vertices'])} ({len(set(last['vertices']) & set(change.vertices))} planted)"
            row += [str(found), str(found - change.tick), f"{last['peak']} {last['direction']}", named]
        table.add_row(*row, *([] if near else ["missed"]))
    console = Console(highlight=False)
    console.print(table)
    console.print(f"Other incidents: {len(opened) - len(explained)}")
