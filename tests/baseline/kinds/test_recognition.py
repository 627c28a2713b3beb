"""What a history makes plain, what it does not, and what a user states."""

import networkx as nx
import numpy as np
import pytest

import bytewax_graphcpd as gcpd
from benchmarks import sensor_kinds as scenes
from bytewax_graphcpd.baseline.kinds.recognition import find_kinds
from bytewax_graphcpd.baseline.kinds.setting import stated_kinds
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.steps.chain import Block

SHAPE, ALL = (1500, scenes.SIZE), range(scenes.SIZE)
TIME = np.arange(SHAPE[0])[:, None]


def found(values, stated=None, **fields):
    kinds = find_kinds(Block(np.arange(len(values)), {"value": values, **fields}, Clock()), stated or {})
    return {name: int(np.count_nonzero(which)) for name, which in vars(kinds).items() if which.any()}


def lose(values, share):
    return np.where(np.random.default_rng(1).random(values.shape) < share, np.nan, values)


PLAIN = {
    "trend": lambda random, noise: 100 + TIME * np.linspace(0.01, 2, SHAPE[1]) + noise,
    "random walk": lambda random, noise: 500 + noise.cumsum(axis=0),
    "walk with a drift": lambda random, noise: 500 + (noise + 1).cumsum(axis=0),
    "sawtooth": lambda random, noise: 5 + TIME % 50 + noise,
    "percentage": lambda random, noise: (50 + 8 * noise.cumsum(axis=0)).clip(0, 100),
    "anywhere up to 360": lambda random, noise: random.uniform(0, 360, SHAPE),
    "clipped at 0 and 360": lambda random, noise: (180 + 30 * noise.cumsum(axis=0)).clip(0, 360),
    "noise within pi": lambda random, noise: (0.9 * noise).clip(-3.14, 3.14),
    "spikes to 2 pi": lambda random, noise: random.exponential(0.9, SHAPE).clip(0, 6.27),
    "off, or on near 360": lambda random, noise: np.where(TIME // 40 % 2, 355 + noise, 3 + noise / 2),
    "dropouts from near 360": lambda random, noise: np.where(random.random(SHAPE) < 0.02, 0, 350 + 2 * noise),
    "few holes": lambda random, noise: lose(noise, 0.05),
    "mostly holes": lambda random, noise: lose(noise, 0.7),
    "integers with holes": lambda random, noise: lose(np.rint(2 * noise), 0.4),
    "switch with holes": lambda random, noise: lose(1.0 * (noise > 0), 0.4),
    "falling with holes": lambda random, noise: lose(noise / 20 - TIME, 0.5),
    "outages": lambda random, noise: np.where(TIME // 100 % 4, np.nan, noise),
    "empty": lambda random, noise: noise * np.nan,
}


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_sensor_is_left_alone(name):
    random = np.random.default_rng(0)
    assert found(PLAIN[name](random, random.normal(size=SHAPE))) == {}


def noise():
    return scenes.network(0, 3, ticks=1500)


def pulses():
    return 1.0 * np.random.default_rng(0).poisson(0.3, SHAPE).cumsum(axis=0)


KNOWN = {
    "idle nights": (lambda: scenes.meters(0, pulses=True, idle=True, ticks=1500), ["meter"]),
    "upsets": (lambda: scenes.upset(scenes.meters(0)), ["meter"]),
    "daily reset": (lambda: pulses().reshape(-1, 50, 12).cumsum(axis=1).reshape(SHAPE), ["meter"]),
    "meter with holes": (lambda: lose(scenes.meters(0, ticks=1500), 0.5), ["meter"]),
    "slow meter": (lambda: scenes.every(scenes.meters(0, ticks=1500), 15, ALL), ["meter", "slow"]),
    "a report for each pulse": (lambda: scenes.on_change(pulses(), 1, ALL), ["meter", "on_change"]),
    "every other tick": (lambda: scenes.every(noise(), 2, ALL), ["slow"]),
    "jitter and losses": (lambda: lose(scenes.every(noise(), 15, ALL, 3), 0.1), ["slow"]),
    "deadband": (lambda: scenes.on_change(noise(), 2, ALL), ["on_change"]),
    "heartbeat": (lambda: scenes.on_change(noise(), 4, ALL, 20), ["on_change"]),
    "north": (lambda: scenes.WINDS["North"](0), ["turn"]),
    "signed": (lambda: scenes.WINDS["South, from -180 to 180"](0), ["turn"]),
    "radians": (lambda: scenes.WINDS["North, in radians"](0), ["turn"]),
    "in tens of degrees": (lambda: scenes.vanes(0, 0, 20).round(-1) % 360, ["turn"]),
    "only one has crossed": (lambda: (scenes.vanes(0, 270, 15) + 80 * np.eye(12)[0]) % 360, ["turn"]),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_kind_is_recognised_at_every_sensor(name):
    make, kinds = KNOWN[name]
    assert found(make()) == dict.fromkeys(kinds, scenes.SIZE)


def test_excluded_spans_make_no_sensor_slow():
    excluded = np.broadcast_to(TIME % 3 > 0, SHAPE)
    values = np.where(excluded, np.nan, noise())
    assert found(values) == {"slow": scenes.SIZE} and found(values, excluded=excluded) == {}


@pytest.mark.parametrize(
    "given",
    [
        "urn:gas[1]:plain, *gas*:meter, *2:Slow",
        ("urn:gas[1]:plain", "*gas*:meter", "*2:slow"),
        {"urn:gas[1]": "plain", "*": "angle", "*gas*": "meter", "*2": "meter+slow"},
    ],
)
def test_an_id_beats_a_pattern_and_a_later_pattern_an_earlier(given):
    assert stated_kinds(given, ["urn:gas[1]", "gas2"]) == {
        0: {"quantity": "plain", "reporting": "plain"},
        1: {"quantity": "meter", "reporting": "slow"},
    }


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("meter", "SENSOR:KIND"),
        ("1:metre", "did you mean 'meter'"),
        ("1:slow+on-change", "at most one"),
        ("gas*:meter", "'gas\\*': no id matches it"),
    ],
)
def test_a_slip_is_refused(given, message):
    with pytest.raises(gcpd.InputError, match=message):
        gcpd.fit(noise()[:50], kinds=given)


def test_kinds_need_a_history():
    with pytest.raises(gcpd.InputError, match="sigma"):
        gcpd.configure(nx.path_graph(3), sigma=1, kinds="0:meter")


def test_plain_undoes_a_recognition_and_leaves_no_trace():
    totals, graph = scenes.meters(0, ticks=300), scenes.GRAPH
    notes = gcpd.fit(totals, graph, "cusum", kinds={"1*": "plain"}).notes
    assert "Cumulative meters, watched as rates: 9 of 12 sensors (0, 2, 3, 4, 5, …)" in notes
    undone = gcpd.fit(totals, graph, "cusum", kinds="*:plain")
    assert not [stage for stage in undone.stages() if ".kinds." in type(stage).__module__]
