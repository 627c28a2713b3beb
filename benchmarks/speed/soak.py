"""A million ticks with a new unknown id in each: memory and the state folder must stay flat."""

import subprocess
import time

import numpy as np
import psutil

from benchmarks.common import print_table
from benchmarks.speed.measuring import GRAPHCPD, geometric, related
from bytewax_graphcpd import fit, save_model
from tests.support.broker import free_ports
from tests.support.running import background, metric


def soak(folder, ticks=1_000_000):
    graph, random, (port,) = geometric(20), np.random.default_rng(0), free_ports(1)
    history = related(graph, random.normal(size=(2000, len(graph))))
    save_model(fit(history, graph, tick=1, false_alarm_every=2000), folder / "model")
    template = '{"time":%d,"values":{"stranger-%d":1,' + ",".join(f'"{name}":%.3f' for name in graph.vertices) + "}}\n"
    with (folder / "in.jsonl").open("w") as file:
        values = related(graph, random.normal(size=(ticks, len(graph))))
        file.writelines(template % (tick, tick, *row) for tick, row in enumerate(values))
    (folder / "changes.jsonl").touch()
    flags = ["--model", folder / "model", "--input", folder / "in.jsonl", "--metrics", port]
    flags += ["--output", folder / "alarms", "--dead-letters", folder / "rejected"]
    rows = []
    for name, more in {"fixed": [], "live": ["--topology", folder / "changes.jsonl"]}.items():
        samples = []
        with background(*GRAPHCPD, "run", *flags, *more, "--state", folder / name, stderr=subprocess.DEVNULL) as job:
            while job.poll() is None:
                stored = sum(path.stat().st_size for path in (folder / name).rglob("*") if path.is_file())
                samples.append([metric(port, "scored"), psutil.Process(job.pid).memory_info().rss, stored])
                time.sleep(0.25)
            assert job.returncode == 0 and (folder / "rejected").read_bytes().count(b"\n") == ticks
        done, *sizes = np.array(samples).T
        for what, size in zip(("Memory", "State folder"), sizes, strict=True):
            early, late = (size[(done > a * ticks) & (done < (a + 0.2) * ticks)].max() / 2**20 for a in (0.2, 0.8))
            rows.append([name, what, f"{early:.1f}", f"{late:.1f}", f"{late / early:.3f}"])
    print_table(["Graph", "", "Most in the second fifth, MiB", "In the last fifth", "Ratio"], rows)
