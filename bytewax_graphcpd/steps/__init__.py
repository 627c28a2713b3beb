"""The stages that detectors are chained from. Plain NumPy: the runners supply order and state."""
