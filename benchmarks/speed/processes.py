"""What a second process gains, for the whole command, with one core for each process."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.common import print_table
from benchmarks.speed.measuring import (
    GRAPHCPD,
    fitted_scan,
    geometric,
    noise,
    related,
    run_command,
    seconds,
    write_readings,
)


def on_cores(*numbers):
    allowed = sorted(os.sched_getaffinity(0))
    return "taskset", "--cpu-list", ",".join(str(allowed[number]) for number in numbers)


def processes(folder, ticks=3000, rounds=1):
    graph, rows = geometric(10_000), []
    values, names = related(graph, noise(graph, ticks)), np.array(graph.vertices)
    is_east = graph.points[:, 0] > np.median(graph.points[:, 0])
    command = [*GRAPHCPD, "run", "--model", fitted_scan(folder / "model", graph)]
    for layout, second in {"A region": is_east, "Every other sensor": np.arange(len(graph)) % 2 == 1}.items():
        halves = enumerate((~second, second))
        inputs = [
            f"--input={write_readings(folder / f'{n}.jsonl', names[half], values[:, half])}" for n, half in halves
        ]
        commands = [
            [*on_cores(*range(n)), *command, *inputs, "--processes", n, "--output", folder / f"alarms-{n}"]
            for n in (1, 2)
        ]
        one, two = np.median([[run_command(*each).seconds for each in commands] for _ in range(rounds)], axis=0)
        assert (folder / "alarms-1").read_text() == (folder / "alarms-2").read_text() != ""
        rows.append([layout, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"])
    # Cores that share caches and memory cannot give twice the work.
    twins = [[*on_cores(n), *command, *inputs, "--output", folder / f"twin-{n}"] for n in (0, 1)]
    both = seconds(lambda: list(ThreadPoolExecutor(2).map(lambda each: run_command(*each), twins)))
    rows.append(["The machine's limit: two separate jobs", f"{2 * one:.1f}", f"{both:.1f}", f"{2 * one / both:.2f}"])
    print_table([f"{values.size:,} readings, in two files. Each holds", "One process, s", "Two", "Ratio"], rows)
