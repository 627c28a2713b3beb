"""From scores to the events that people read."""
