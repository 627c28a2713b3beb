"""What a `false` verdict does to a pattern that recurs, and how soon a control takes effect on an idle feed."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import hearing
from benchmarks.common import print_table, run_parts
from bytewax_graphcpd import Graph, Monitor, configure, save_model

PATTERNS = {"4 deviations for 20 ticks": (4, 20), "8 for 6": (8, 6), "6 for 60": (6, 60), "A spike of 15": (15, 1)}


def recurrences(seed, size, lasts, judges):
    """How many of ten recurrences page after the first has been called false, and whether twice the size then does."""
    (history, later), random = hearing.town(seed, 2400), np.random.default_rng(seed)
    monitor, starts = Monitor(hearing.fitted(history)), 50 + np.cumsum(random.integers(150, 190, 12))
    sensor, paged = later.columns[random.integers(36)], []
    monitor.update(later[: starts[0]])
    for start, stop in zip(starts, [*starts[1:], None], strict=True):
        later.loc[later.index[start : start + lasts], sensor] += size * (1 if stop else 2)
        events = [each for each in monitor.update(later[start:stop]).events if sensor in each["vertices"]]
        paged.append(any(each["state"] == "open" for each in events))
        if judges and paged[-1] and sum(paged) == 1:
            monitor.control(action="false", incident=events[0]["incident"])
    return sum(paged[1:-1]), paged[-1]


def false(seeds):
    rows = []
    for name, pattern in PATTERNS.items():
        plain, judged = (
            np.array([recurrences(seed, *pattern, each) for seed in range(seeds)]) for each in (False, True)
        )
        rows.append([name, f"{plain[:, 0].mean():.1f}", judged[:, 0].max(), f"{judged[:, 1].sum()} of {seeds}"])
    print_table(["Pattern", "Pages in ten, with no verdict", "At most, after `false`", "Twice the size is found"], rows)


def latency(count):
    with tempfile.TemporaryDirectory() as folder:
        save_model(configure(Graph.from_edges(["ab"]), sigma=1, mean=0, tick=1), f"{folder}/model")
        flags = ["--model", f"{folder}/model", "--input", "-", "--control", controls := Path(folder, "controls")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        with subprocess.Popen([sys.executable, "-m", "bytewax_graphcpd", "run", *flags], **pipes) as job:
            waits = []
            for number in range(count):
                for tick in range(100 * number, 100 * number + 100):
                    frame = {"time": tick, "values": {"a": 20 * 2**number * (tick % 100 > 90), "b": 0}}
                    print(json.dumps(frame), file=job.stdin, flush=True)
                while (opened := json.loads(job.stdout.readline()))["state"] != "open":
                    pass
                time.sleep(3)
                with controls.open("a") as file:
                    print(json.dumps({"action": "false", "incident": opened["incident"]}), file=file)
                written = time.monotonic()
                while json.loads(job.stdout.readline()).get("reason") != "false":
                    pass
                waits.append(time.monotonic() - written)
    print(f"From a control in a file to its close, on an idle pipe: at most {max(waits):.2f} s in {count}")


if __name__ == "__main__":
    run_parts(__doc__, "seeds", 4, {"false": false, "latency": latency})
