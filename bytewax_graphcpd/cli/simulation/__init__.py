"""Seeded inputs with changes planted in them, for the demo, the tests and the benchmarks."""
