"""What a source yields: readings, ids, timestamps, graphs and messages."""
