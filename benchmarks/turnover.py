"""The memory and the state of a job with no model, in which a tenth of the sensors is replaced every 1,000 ticks."""

import json
import pickle
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import run_parts
from bytewax_graphcpd import InputError
from bytewax_graphcpd.job.stored_snapshots import last_snapshots
from bytewax_graphcpd.model.sharded.freezing import freeze

SENSORS, REPORTS = 1000, 8


def write_feed(path, ticks):
    """Sensors in groups of ten that share a signal. One is replaced every ten ticks."""
    random, ids = np.random.default_rng(0), np.arange(SENSORS)
    with path.open("w") as file:
        for tick in range(ticks):
            ids[tick // 10 % SENSORS] += SENSORS * (tick % 10 == 9)
            values = random.normal(size=SENSORS) + random.normal(size=SENSORS // 10).repeat(10)
            own = dict(zip(map("s{}".format, ids.tolist()), values.round(1).tolist(), strict=True))
            file.write(json.dumps({"time": tick, "values": own}, separators=(",", ":")) + "\n")


def snapshot(state):
    """The last tick that was scored, and the bytes of the state."""
    with suppress(InputError, StopIteration, TypeError):
        scoring, aligning = (list(each.values()) for each in last_snapshots(state, "supervise", "align"))
        return next(iter(scoring))["supervisor"]["last"], len(pickle.dumps(freeze([scoring, aligning])))
    return 0, 0


def soak(ticks):
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as said:
        write_feed(feed := Path(folder, "in.jsonl"), ticks)
        command = [sys.executable, "-m", "bytewax_graphcpd", "run", "--input", feed, "--state", f"{folder}/state"]
        job, most, due = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=said), 0, ticks // REPORTS
        print("| Ticks | Most memory since the last row, MiB | State, MiB |\n| --- | --- | --- |")
        while job.poll() is None:
            for _ in range(20):
                with suppress(psutil.NoSuchProcess):
                    most = max(most, job.memory_info().rss)
                psutil.wait_procs([job], 0.5)
            if (found := snapshot(Path(folder, "state")))[0] + 1 >= due:
                print(f"| {found[0] + 1:,} | {most / 2**20:.0f} | {found[1] / 2**20:.1f} |", flush=True)
                most, due = 0, due + ticks // REPORTS
        said.seek(0)
        print("", said.read().splitlines()[-1], sep="\n")


if __name__ == "__main__":
    run_parts(__doc__, "ticks", 100_000, {"soak": soak})
