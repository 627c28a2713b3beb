"""The BATADAL water network: fitted on its clean year with no graph, then run on the half-year with 7 attacks."""

import csv
from datetime import datetime

import numpy as np

from benchmarks.common import DATA, in_alarm, print_table
from bytewax_graphcpd import fit, run

INTERVAL = 500


def read(path):
    """Without the last column, which holds labels."""
    with path.open() as file:
        header, *rows = csv.reader(file, skipinitialspace=True)
    times = np.array([datetime.strptime(row[0], "%d/%m/%y %H") for row in rows], dtype="datetime64[h]")
    return header[1:-1], times, np.array([row[1:-1] for row in rows], dtype=float)


def score(data=DATA):
    """The attacks found, the organisers' S, the true-positive and true-negative rates, and the false incidents."""
    names, times, values = read(data / "batadal/BATADAL_dataset03.csv")
    model = fit(values, vertices=names, times=times, false_alarm_every=INTERVAL)
    _, times, values = read(data / "batadal/BATADAL_dataset04.csv")
    events = run(model, values, times=times).events
    with (data / "batadal/attacks.csv").open() as file:
        attacks = [
            (times >= np.datetime64(a["start"])) & (times <= np.datetime64(a["end"])) for a in csv.DictReader(file)
        ]
    alarmed, attacked = in_alarm(events, times), np.any(attacks, axis=0)
    lateness = [alarmed[attack].argmax() / attack.sum() if alarmed[attack].any() else 1 for attack in attacks]
    rates = alarmed[attacked].mean(), 1 - alarmed[~attacked].mean()
    incidents = {event["incident"] for event in events}
    false = sum(
        not (in_alarm([e for e in events if e["incident"] == name], times) & attacked).any() for name in incidents
    )
    return sum(late < 1 for late in lateness), (1 - np.mean(lateness) + np.mean(rates)) / 2, *rates, false


if __name__ == "__main__":
    found, *shares, false = score()
    header = ["Attacks found", "S", "True-positive rate", "True-negative rate", "False incidents"]
    print_table(header, [[found, *(f"{share:.3f}" for share in shares), false]])
