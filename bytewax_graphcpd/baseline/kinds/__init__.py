"""Kinds of sensor that cannot be watched as they come: meters, angles, slow ones and those that report on change."""
