"""What an embedded `Monitor` takes for one row."""

import numpy as np
from river.drift import PageHinkley

from benchmarks.speed.measuring import fitted_scan, geometric, print_rates, rates, related, seconds
from bytewax_graphcpd import Monitor, load_model


def single_rows(folder, size=100, ticks=2000):
    graph = geometric(size)
    model = load_model(fitted_scan(folder / "model", graph))
    values = related(graph, np.random.default_rng(1).normal(size=(ticks, size)))
    dicts = [dict(zip(graph.vertices, row, strict=True)) for row in values.tolist()]

    def ours(rows):
        monitor = Monitor(model)
        return values.size, seconds(lambda: [monitor.update(row) for row in rows])

    def theirs():
        detectors = {name: PageHinkley() for name in graph.vertices}

        def update(row):
            for name, value in row.items():
                detectors[name].update(value)
            return [name for name, detector in detectors.items() if detector.drift_detected]

        return values.size, seconds(lambda: list(map(update, dicts)))

    first = {"an array, in a new process": np.divide(*ours(values))}
    found = rates({"PageHinkley": theirs, "an array": lambda: ours(values), "a dict": lambda: ours(dicts)})
    print_rates(found | first, "PageHinkley")
