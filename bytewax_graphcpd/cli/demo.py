"""The demo: a simulated network through the real job, and what it found beside what was planted."""

import json
import os
import tempfile
from contextlib import nullcontext
from pathlib import Path

from rich.console import Console
from rich.table import Table

from bytewax_graphcpd.cli.live_feed import slowly_on_stdin
from bytewax_graphcpd.cli.scenarios import SCENARIOS, Scenario
from bytewax_graphcpd.cli.terminal import abandon, end_phases, progress, say
from bytewax_graphcpd.core.settings import unknown_name
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.job.execution import run_job
from bytewax_graphcpd.job.sources import open_source
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.training import fit_model
from bytewax_graphcpd.model.storage import save_model

_JOB = """\
format = 1
input = "{input}"
model = "model.npz"
output = "alarms.jsonl"
"""


def run_demo(scenario: str, seed: int, keep: Path | None, view: str | None = None) -> None:
    """Simulate, run and compare. With `keep`, the files stay in that folder, and with `view`, it is served live."""
    if scenario not in SCENARIOS:
        raise unknown_name("scenario", scenario, SCENARIOS)
    # Windows cannot delete a file that a source still has open.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        scene = SCENARIOS[scenario](seed, folder)
        say(f"Simulated {scene.title}")
        (folder / "job.toml").write_text(_JOB.format(**scene.files))
        job = load_job(None, {name: folder / path for name, path in scene.files.items()} | scene.settings)
        summary = Summary(job.reads)
        with progress(summary.headline):
            save_model(fit_model(job, open_source(job), Summary()), folder / "model.npz")
            report = _report_path(keep) if keep or view is None else None
            with nullcontext() if view is None else slowly_on_stdin(folder / scene.files["input"], scene):
                keys = {"report": report} | ({} if view is None else {"input": "-", "view": view})
                if view is not None and job.reads == "readings":
                    keys["control"] = Path(scratch, "controls.jsonl")
                run_job(load_job(folder / "job.toml", keys), summary, abandon, end_phases)
        events = [json.loads(line) for line in (folder / "alarms.jsonl").read_bytes().splitlines()]
    say(summary.headline())
    _compare(scene, events, max(summary.gauges.get("scored", {}).values(), default=None))
    if keep:
        say(f"The input, the model, the job file and the alarms are in {keep}")
    if report:
        say(f"Open {report} in a browser to see it")


def _report_path(keep: Path | None) -> Path | None:
    if keep:
        return keep / "report.html"
    return Path("graphcpd-demo.html") if os.access(Path.cwd(), os.W_OK) else None


def _compare(scene: Scenario, events: list[Event], reached: float | None) -> None:
    """Print what was found of each change. A live demo may have been stopped before it `reached` them all."""
    opened = [event for event in events if event["state"] == "open"]
    latest = {event["incident"]: event for event in events}
    table = Table("Planted", "Change", "Sensors", "Found", "Delay", "Peak", "Sensors named")
    explained = set()
    for change in scene.changes:
        near = [
            event
            for event in opened
            if 0 <= scene.tick_of(event["time"]) - change.tick <= scene.longest_delay
            and set(event["vertices"]) & set(change.vertices)
        ]
        explained |= {event["incident"] for event in near}
        row = [scene.time_text(change.tick), change.what, str(len(change.vertices))]
        if near:
            last, found = latest[near[0]["incident"]], scene.tick_of(near[0]["time"])
            named = f"{len(last['vertices'])} ({len(set(last['vertices']) & set(change.vertices))} planted)"
            row += [scene.time_text(found), str(found - change.tick), f"{last['peak']} {last['direction']}", named]
        is_due = reached is not None and scene.tick_of(reached) > change.tick
        table.add_row(*row, *([] if near else ["missed" if is_due else "not yet"]))
    console = Console(highlight=False)
    console.print(table)
    console.print(f"Other incidents: {len(opened) - len(explained)}")
