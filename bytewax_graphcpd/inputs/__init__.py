"""Reads the tables that users have, be they files or frames, by one set of rules."""
