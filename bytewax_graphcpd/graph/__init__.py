"""Graphs, their matrices, and their division into shards."""
