import networkx as nx
import numpy as np

import bytewax_graphcpd as gcpd

values = np.random.default_rng(0).normal(size=(1300, 30))  # ticks × vertices, NaN where missing
values[1200:, 10:13] += 3

model = gcpd.fit(values[:1000], nx.cycle_graph(30), false_alarm_every=50_000)
gcpd.save_model(model, "ring.npz")

result = gcpd.run(gcpd.load_model("ring.npz"), values[1000:], times=np.arange(1000, 1300))
print(result.scores.shape, result.events[0]["onset"], result.events[-1]["vertices"])
