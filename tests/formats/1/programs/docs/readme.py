import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.testing import run_main

import bytewax_graphcpd.operators as gop
from bytewax_graphcpd import load_model
from bytewax_graphcpd.connectors import FileSource

flow = Dataflow("watch")
readings = op.input("in", flow, FileSource("demo/readings.csv"))  # or any stream of (vertex, (time, value))
found = gop.detect("detect", readings, load_model("demo/model.npz"))
opened = op.filter_value("opened", found.alarms, lambda event: event["state"] == "open")
op.inspect("page", opened, lambda _, item: print(item[1]["time"], item[1]["direction"]))
op.inspect("rejected", found.rejected)
run_main(flow)
