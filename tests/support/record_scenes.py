"""Models and records for the detectors that do not read plain readings."""

from functools import cache

import numpy as np

from bytewax_graphcpd import fit, run
from bytewax_graphcpd.cli.simulation.call_graphs import call_graphs
from bytewax_graphcpd.cli.simulation.radio import RadioNetwork
from bytewax_graphcpd.cli.simulation.spins import regular_couplings, sample_spins


@cache
def scene(detector):
    """A model that alarms often, records, and their events in memory."""
    if detector == "graph-stream":
        model = fit(call_graphs(0, 300, 300), detector=detector, prototypes=3, false_alarm_every=100)
        streams = zip(*(call_graphs(seed, 500, 150 * seed, f"stream {seed}") for seed in (1, 2)), strict=True)
        records = [record for pair in streams for record in pair]
    elif detector == "reception":
        network = RadioNetwork(0, stations=12)
        model = fit(network.messages(range(10)), detector=detector)
        losses = [(day, {f"bs{day % 12}": 0.7 * (day % 3 == 0)}) for day in range(10, 26)]
        records = [record for day, loss in losses for record in network.messages(range(day, day + 1), loss)]
    else:
        random = np.random.default_rng(0)
        usual, other = (regular_couplings(random, 10, 3, 0.3) for _ in range(2))
        model = fit(sample_spins(random, usual, 1000), detector=detector, tick=1)
        spins = np.vstack([sample_spins(random, *spell) for spell in [(usual, 200), (other, 60)] * 4]) > 0
        frames = [dict(zip(model.graph.vertices, row, strict=True)) for row in spins.tolist()]
        return model, [{"time": n, "values": frame} for n, frame in enumerate(frames)], run(model, spins).events
    return model, records, run(model, records).events
