"""Kafka sources and sinks, over either of two client libraries."""
