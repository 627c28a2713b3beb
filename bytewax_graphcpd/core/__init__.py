"""Arrays, time, errors and settings, which every other package uses."""
