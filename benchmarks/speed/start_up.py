"""How long commands take that have next to nothing to do."""

import subprocess
import sys
from functools import partial
from statistics import median

from benchmarks.common import print_table
from benchmarks.speed.measuring import GRAPHCPD, checkouts, geometric, noise, seconds, write_readings
from benchmarks.speed.scale import write_edges


def start_up(folder, rounds=5):
    """Each checkout has its bytecode cached by a first run, as an installed package has."""
    graph = geometric(20)
    readings = write_readings(folder / "in.jsonl", graph.vertices, noise(graph, 200))
    job = [*GRAPHCPD, "run", "--input", readings, "--graph", write_edges(folder / "edges.csv", graph)]
    commands = {
        "graphcpd --help": [*GRAPHCPD, "--help"],
        "import bytewax_graphcpd": [sys.executable, "-c", "import bytewax_graphcpd"],
        "graphcpd run, with 20 sensors": [*job, "--set", "sigma=1"],
    }
    places, rows = checkouts(), []
    for place in places.values():
        place["env"].pop("PYTHONDONTWRITEBYTECODE", None)
        place["env"]["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
    for name, command in commands.items():
        runs = [partial(subprocess.run, command, check=True, capture_output=True, **each) for each in places.values()]
        taken = [[seconds(run) for run in runs] for _ in range(1 + rounds)][1:]
        ours, *theirs = map(median, zip(*taken, strict=True))
        rows.append([f"`{name}`", *(f"{each:.2f}" for each in (ours, *theirs, *(ours / each for each in theirs)))])
    print_table(["Command", "Seconds", "The release", "Ratio"][: len(rows[0])], rows)
