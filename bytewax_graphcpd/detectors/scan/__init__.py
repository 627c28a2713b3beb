"""`scan`, the default detector."""
