"""Fixtures, helpers and independent implementations for the tests."""
