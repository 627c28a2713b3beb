"""Reads the arrays, data frames and single rows that a Python caller passes."""
