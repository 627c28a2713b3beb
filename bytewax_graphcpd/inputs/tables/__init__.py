"""Gives the columns of a table their roles, and reads its cells."""
