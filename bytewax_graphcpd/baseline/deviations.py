"""The few sizes, in standard deviations, by which every part of the baseline judges a value."""

OUTLIER = 4.0
"""Whatever learns counts a value beyond this as no further out, or not at all (Huber 1964)."""
WILD = 12.0
"""A value beyond this is no measure of what its peers see."""
ABSURD = 50.0
"""A value that leaps beyond this is no measurement, however long it lasts."""
UNKNOWN = 2.0
"""The error of a value of which nothing is known, in the sensor's own deviations."""
AT_REST = 0.25
"""A sensor at rest still has this much of its fitted noise."""
LEAST_NOISE = 0.005
"""No forecast is trusted beyond this share of the sensor's own deviation."""
FURTHEST = 1e4
"""A residual is cut to this, or a glitch would swamp the sums that it is added to."""
