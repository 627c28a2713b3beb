"""Models at work without a dataflow: `run`, the `Monitor`, and their results as frames and reports."""
