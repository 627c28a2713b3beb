"""`gfss`, `agfss` and `dagfss`: detectors that filter readings over the graph."""
