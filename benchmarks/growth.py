"""Jobs that start with no model, and sensors that come and go. Each runs `graphcpd run` with its defaults.

`GRAPHCPD_FIELD` names the folder of recordings.
"""

import json
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd

from benchmarks import field, fleet, hearing
from benchmarks.common import print_table, run_parts
from bytewax_graphcpd import fit, run

COMMAND = [sys.executable, "-m", "bytewax_graphcpd", "run"]
OWN_TICKS = 1000


def job_events(readings, *flags):
    """The events of a job that is given nothing but these readings, in a file with a row for each."""
    with tempfile.TemporaryDirectory() as folder:
        readings.rename_axis(index="time", columns="vertex").stack().dropna().rename("value").to_csv(f"{folder}/in.csv")
        done = subprocess.run([*COMMAND, "--input", f"{folder}/in.csv", *flags], capture_output=True, text=True)
    assert done.returncode == 0 and " 0 rejected" in done.stderr, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def naming(events, index):
    """For each alarm's open or update, its row and its sensors."""
    events = [event for event in events if event["type"] == "alarm" and event["state"] != "close"]
    rows = index.searchsorted(pd.to_datetime([event["time"] for event in events], utc=True))
    return [(row, set(event["vertices"])) for row, event in zip(rows, events, strict=True)]


def are_found(faults, named, anyway=()):
    """Whether an event names each fault's sensors in its rows, where none does without the faults."""

    def has(some, sensors, rows):
        return any(rows.start <= row < rows.stop and own & sensors for row, own in some)

    return [has(named, *fault) and not has(anyway, *fault) for fault in faults]


def late_starters(seed, size, count=27):
    """Whether faults are found at a quarter of a town's sensors, if those start late and if they do not."""
    random, readings = np.random.default_rng(seed), pd.concat(hearing.town(seed, 1000 + 60 * count))
    late, start, faults = random.choice(readings.columns, 9, replace=False), 1500, []
    for number in range(count):
        rows = slice(first := start + OWN_TICKS + 60 * number, first + 12)
        readings.loc[readings.index[rows], sensor := late[number % 9]] += size * random.choice([-1, 1])
        faults.append(({sensor}, rows))
    whole = run(fit(readings[:start], false_alarm_every=2000), readings[start:]).events
    readings.loc[readings.index[:start], late] = np.nan
    joined = job_events(readings, "--false-alarm-every", "2000")
    return [are_found(faults, naming(events, readings.index)) for events in (joined, whole)]


def late(seeds):
    rows = []
    for size in (2, 3, 5):
        joined, whole = np.mean([late_starters(seed, size) for seed in range(seeds)], axis=(0, 2))
        rows.append([size, f"{joined:.2f}", f"{whole:.2f}", f"{joined / whole:.2f}"])
    print_table(["Size, in deviations", "Found if late", "Found if in the history", "Ratio"], rows)


def quietness(events, index, first, interval):
    """The alarms from the row `first` on ÷ those asked for, and the share of those rows in which one is open."""
    steps = np.zeros((2, len(index) + 1))
    for event in (event for event in events if event["type"] == "alarm" and event["state"] != "update"):
        steps[int(event["state"] == "close"), index.searchsorted(pd.Timestamp(event["time"]))] += 1
    is_open = (steps[0] - steps[1]).cumsum()[first:-1] > 0
    return steps[0, first:].sum() * interval / len(is_open), is_open.mean()


def compare(name, readings, first, interval, copies, flags, **settings):
    """`copies` has, for each sort of fault, readings with some planted and each one's sensors and rows."""
    model, rows = fit(readings[:first], false_alarm_every=interval, **settings), []
    watchers = {
        "Fitted on eight weeks": lambda frame: run(model, frame[first:]).events,
        "Started with no model": lambda frame: job_events(frame, "--false-alarm-every", str(interval), *flags),
    }
    for start, watch in watchers.items():
        ratio, in_alarm = quietness(clean := watch(readings), readings.index, first, interval)
        rows.append([name, start, f"{ratio:.2f}", f"{in_alarm:.1%}"])
        for sort in copies.values():
            anyway = naming(clean, readings.index)
            found = [each for frame, own in sort for each in are_found(own, naming(watch(frame), frame.index), anyway)]
            rows[-1].append(f"{np.mean(found):.2f} of {len(found)}")
    print_table(["Recording", "Start", "Incidents ÷ asked", "In alarm", *copies], rows)


def wind(seeds):
    (plant,), copies = fleet.load("wind-farm"), {}
    for sort, is_slow in {"Sudden faults found": False, "Slow ones": True}.items():
        faults = [fault for fault in fleet.FAULTS["wind-farm"] if (fault[-1] == 30) == is_slow]
        planted = (fleet.with_faults(plant, faults, seed) for seed in range(seeds))
        copies[sort] = [(frame, [({sensor}, rows) for sensor, rows in spans]) for frame, spans in planted]
    interval = fleet.ASKED_EVERY * plant.day
    compare(
        "wind-farm", plant.readings, plant.history, interval, copies, ["--set=drivers=driver.*"], drivers="driver.*"
    )


def water(seeds):
    recording, copies = field.Recording("water-demand"), []
    for values, shifts in map(recording.with_shifts, range(3 * seeds)):
        faults = [({recording.names[each] for each in own}, slice(row, row + field.SHIFT_TICKS)) for row, own in shifts]
        copies.append((pd.DataFrame(values, recording.times, recording.names), faults))
    readings, flags = pd.DataFrame(recording.values, recording.times, recording.names), ["--set=timezone=Europe/Rome"]
    compare("water-demand", readings, recording.history, field.INTERVAL, {"Shifts found": copies}, flags)


if __name__ == "__main__":
    run_parts(__doc__, "seeds", 2, {"late": late, "wind": wind, "water": water})
