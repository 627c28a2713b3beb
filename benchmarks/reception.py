"""Simulated base stations, of which one loses receptions."""

import json
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np
from sklearn.svm import OneClassSVM

from benchmarks.common import print_table, run_parts
from benchmarks.graph_streams import auc
from benchmarks.speed.measuring import GRAPHCPD, run_command
from bytewax_graphcpd import fit, run
from bytewax_graphcpd.cli.simulation.radio import DAY, RadioNetwork


def daily_counts(messages, names):
    """Days × stations, and the messages of each day."""
    days = np.unique([message["time"] // DAY for message in messages], return_inverse=True)[1]
    counts, index = np.zeros((days.max() + 1, len(names))), {name: number for number, name in enumerate(names)}
    for day, message in zip(days, messages, strict=True):
        counts[day, [index[name] for name in message["heard_by"]]] += 1
    return counts, np.bincount(days)


def svm_scores(history, later, station):
    """The features are the station's count, the day's messages, and the share of those that it heard."""
    first, *others = (np.column_stack([c[:, station], n, c[:, station] / n]) for c, n in (history, *later))
    svm = OneClassSVM(nu=0.1).fit((first - first.mean(axis=0)) / first.std(axis=0))
    return [-svm.decision_function((each - first.mean(axis=0)) / first.std(axis=0)) for each in others]


def trial(seed, **settings):
    """Five stations take turns to lose 20% for 8 days, and then one of them goes deaf."""
    network = RadioNetwork(seed)
    history = list(islice(network.messages(range(60)), 35_000))
    model = fit(history, detector="reception", alpha=0.01, **settings)
    names, counted = model.graph.vertices, daily_counts(history, model.graph.vertices)
    whole_days = counted[0][:-1], counted[1][:-1]
    healthy = list(network.messages(range(60, 100)))
    calm, calm_counts = run(model, healthy).scores, daily_counts(healthy, names)
    points, found = network.points[[network.names.index(name) for name in names]], []
    for number, station in enumerate(np.random.default_rng(seed).choice(len(names), 5, replace=False)):
        nearest = np.argsort(np.linalg.norm(points - points[station], axis=1))[1:6]
        failing = list(network.messages(range(100 + 8 * number, 108 + 8 * number), {names[station]: 0.2}))
        scores = run(model, failing).scores
        rival = auc(*svm_scores(whole_days, [calm_counts, daily_counts(failing, names)], station))
        deaf = run(model, network.messages(range(200 + 4 * number, 204 + 4 * number), {names[station]: 1})).scores
        flags = [(each >= 1).mean() for each in (scores[:, station], calm, scores[:, nearest], deaf[:, nearest])]
        found.append([auc(calm[:, station], scores[:, station]), rival, *flags])
    return np.mean(found, axis=0)


def accuracy(seeds):
    rows = []
    kinds = {"logistic": {}, "logistic, two-sided": {"two_sided": True}, "forest": {"regression": "forest"}}
    for name, settings in kinds.items():
        found = np.array([trial(seed, **settings) for seed in range(seeds if name != "forest" else 2)])
        means = found.mean(axis=0)
        rows.append([name, len(found), f"{means[0]:.3f} ({found[:, 0].min():.3f})", f"{means[1]:.3f}"])
        rows[-1] += [f"{share:.1%}" for share in means[2:]]
    header = ["Regression", "Networks", "AUC (least)", "SVM's AUC", "Failing days flagged", "Healthy days flagged"]
    print_table([*header, "Beside a 20% loss", "Beside a deaf station"], rows)


def scale(stations=3000):
    network, rows = RadioNetwork(0, stations), []
    with tempfile.TemporaryDirectory() as scratch:
        history, later, places, model, alarms = (Path(scratch) / name for name in "hlpma")
        lines = (f"{name},{x},{y}\n" for name, (x, y) in zip(network.names, network.points, strict=True))
        places.write_text("id,x,y\n" + "".join(lines))
        fitting = ["fit", history, "--detector", "reception", "--coordinates", places, "--set", "neighbours=16"]
        for path, messages, command in [
            (history, network.messages(range(10)), [*fitting, "--false-alarm-every", 30, "--out", model]),
            (later, network.messages(range(10, 13), {"bs7": 0.5}), ["run", "--model", model, "--input", later]),
        ]:
            path.write_text("".join(json.dumps(message) + "\n" for message in messages))
            used = run_command(*GRAPHCPD, *command, *(["--output", alarms] if path is later else []))
            count = path.read_text().count("\n")
            rows.append([command[0], f"{count:,}", f"{used.seconds:.0f}", f"{used.mebibytes:,.0f}"])
        assert '"bs7"' in alarms.read_text()
    print_table([f"{stations:,} stations", "Messages", "Seconds", "Peak MiB"], rows)


if __name__ == "__main__":
    run_parts(__doc__, "seeds", 6, {"accuracy": accuracy, "scale": lambda _: scale()})
