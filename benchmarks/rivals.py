"""What a user would pick otherwise. Each has one threshold, and says at each tick which sensor it blames, if any."""

import itertools

import numpy as np
from changepoint_online import Focus, Gaussian
from river import drift


class _PerSensor:
    def __init__(self, history, threshold):
        self.threshold = threshold
        self.detectors = [self.make() for _ in history.T]

    def update(self, values):
        return [n for n, value in enumerate(values) if self.fires(n, value)]

    def fires(self, sensor, value):
        self.detectors[sensor].update(value)
        return self.detectors[sensor].drift_detected


class PageHinkley(_PerSensor):
    def make(self):
        return drift.PageHinkley(min_instances=10, delta=0.5, threshold=self.threshold)


class Adwin(_PerSensor):
    def make(self):
        return drift.ADWIN(delta=np.exp(-self.threshold), clock=1, min_window_length=2, grace_period=10)


class FocusMean(_PerSensor):
    def make(self):
        return Focus(Gaussian())

    def fires(self, sensor, value):
        self.detectors[sensor].update(value)
        if fired := self.detectors[sensor].statistic() >= self.threshold:
            self.detectors[sensor] = self.make()
        return fired


class Hotelling:
    """T² with a slightly shrunk covariance. It blames the sensor whose removal would lower T² the most."""

    def __init__(self, history, threshold):
        self.threshold = threshold
        self.precision = np.linalg.inv(np.cov(history.T) + 1e-3 * np.eye(history.shape[1]))

    def update(self, values):
        pull = self.precision @ values
        return [int(np.argmax(pull**2 / self.precision.diagonal()))] if pull @ values >= self.threshold else []


RIVALS = {"PageHinkley": PageHinkley, "ADWIN": Adwin, "FOCuS": FocusMean, "Hotelling's T²": Hotelling}


def as_levels(values, trained):
    return (values - values[:trained].mean(axis=0)) / values[:trained].std(axis=0)


def as_steps(values, trained):
    """Each sensor's AR(1) innovations, which a careful user would try too."""
    levels = as_levels(values, trained)
    persistence = (levels[1:trained] * levels[: trained - 1]).mean(axis=0)
    return as_levels(np.vstack([0 * levels[:1], levels[1:] - persistence * levels[:-1]]), trained)


def alarms(rival, threshold, values, trained):
    """The sensors blamed at each tick. The rival sees the history too, to warm up."""
    detector = rival(values[:trained], threshold)
    return [detector.update(row) for row in values]


def count_incidents(blamed, hold=4):
    """Alarms within `hold` ticks of each other are one incident, as they are for `scan`."""
    ticks = np.flatnonzero([bool(sensors) for sensors in blamed])
    return int((np.diff(ticks, prepend=-hold - 1) > hold).sum())


def tuned(rival, values, trained, incidents):
    """In hindsight, the lowest threshold above which the rest of `values` never has more than `incidents`."""
    thresholds = np.geomspace(600, 0.1, 90)
    for allowed, lower in itertools.pairwise(thresholds):
        if count_incidents(alarms(rival, lower, values, trained)[trained:]) > incidents:
            return allowed
    return thresholds[-1]
