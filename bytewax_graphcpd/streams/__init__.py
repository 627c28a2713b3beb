"""The mathematics of streams whose records are whole graphs."""
