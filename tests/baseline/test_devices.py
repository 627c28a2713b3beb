"""Which device each sensor belongs to, graphs that name devices, and slips in the two settings."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.baseline.devices import find_devices


def plant(template="{}.{}"):
    """Three pumps, whose flows are about 500 and whose pressures are about 3, and the air outside."""
    random = np.random.default_rng(0)
    sizes = {"flow": 500, "bar": 3}
    columns = {
        template.format(pump, name): size * (1 + 0.02 * random.normal(size=400))
        for pump in ("P1", "P2", "P3")
        for name, size in sizes.items()
    }
    return pd.DataFrame(columns | {"air": random.normal(size=400)})


def devices_of_a_fault(frame, graph=None, **settings):
    later = frame[300:].copy()
    later.iloc[50:, 2] *= 1.3
    return gcpd.run(gcpd.fit(frame[:300], graph, **settings), later).events[0].get("devices")


@pytest.mark.parametrize("template", ["{}.{}", "{}/{}", "{1}/{0}"])
def test_ids_that_form_a_grid_show_the_devices(template):
    assert devices_of_a_fault(plant(template)) == ["P2"]
    assert "Devices: 3 (P1, P2, P3), with 2 quantities (flow, bar)" in gcpd.fit(plant(template)).notes


def test_the_levels_of_a_frames_columns_show_the_devices():
    frame = plant().drop(columns="air")
    frame.columns = pd.MultiIndex.from_tuples(tuple(name.split(".")) for name in frame)
    assert devices_of_a_fault(frame) == ["P2"]


@pytest.mark.parametrize(
    "devices",
    [
        "{device}_{quantity}",
        {"P1": "P1_*", "P2": ["P2_flow", "P2_bar"], "P3": "P3_*"},
        {"P1_flow": "P1", "P1_bar": "P1", "P2_flow": "P2", "P2_bar": "P2"},
        "P1:P1_*,P2:P2_*",
    ],
)
def test_devices_may_be_stated(devices):
    assert devices_of_a_fault(plant("{}_{}")) is None
    assert devices_of_a_fault(plant("{}_{}"), devices=devices) == ["P2"]


@pytest.mark.parametrize("devices", [False, "off"])
def test_devices_may_be_turned_off(devices):
    assert devices_of_a_fault(plant(), devices=devices) is None


@pytest.mark.parametrize(
    "ids", [["10.0.0.1", "10.0.0.2", "10.0.1.1", "10.0.1.2"], ["a.x", "b.y", "c.z"], ["a.t", "b.t"]]
)
def test_addresses_and_ids_that_share_nothing_are_no_devices(ids):
    assert find_devices(None, ids) is None


@given(st.lists(st.text("abc1-_ ", min_size=1), min_size=2, max_size=5, unique=True), st.sampled_from("./"))
def test_any_full_grid_is_cut_into_its_devices(names, mark):
    found = find_devices(None, [f"{name}{mark}{quantity}" for name in names for quantity in ("kw", "volt")])
    assert found.device.tolist() == [name for name in names for _ in range(2)]


def test_a_graph_of_devices_links_each_quantity_and_need_not_have_the_drivers():
    graph = gcpd.fit(plant(), nx.path_graph(["P1", "P2", "P3"]), drivers="air").graph
    edges = {frozenset(graph.vertices[end] for end in ends) for ends in zip(*graph.weights.nonzero(), strict=True)}
    assert edges == {frozenset({f"P2.{name}", f"{other}.{name}"}) for name in ("flow", "bar") for other in ("P1", "P3")}
    assert sorted(graph.vertices) == sorted(plant())


def test_a_sensor_is_where_its_device_is():
    places = gcpd.Graph.from_coordinates(["P1", "P2", "P3"], [(0, 0), (10, 7), (20, 0)], neighbours=1)
    frame = plant().drop(columns="air")
    model = gcpd.fit(frame[:300], places)
    frame.iloc[350:, 2] *= 1.3
    assert gcpd.run(model, frame[300:]).events[0]["position"] == {"x": 10, "y": 7}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"drivers": ["Air"]}, "drivers: unknown sensor 'Air': did you mean 'air'"),
        ({"drivers": "*.flwo"}, r"did you mean 'P\d.flow'"),
        ({"drivers": "zzz"}, "no id matches it, and they are 'P1.flow'"),
        ({"drivers": "*"}, "leaves none to watch"),
        ({"devices": {"P1": ["P1.flow", "P1.bra"]}}, "devices: unknown sensor 'P1.bra': did you mean 'P1.bar'"),
        ({"devices": {"a": "P1.*", "b": "*.flow"}}, "gives 'P1.flow' to both 'a' and 'b'"),
        ({"devices": "{device}_{quantity}"}, "no id has the form"),
        ({"devices": "{pump}.{quantity}"}, "a template has"),
        ({"devices": "P1"}, "devices takes off"),
        ({"drivers": "air", "baseline": "plain"}, "give baseline=full"),
    ],
)
def test_a_slip_is_named(settings, message):
    with pytest.raises(gcpd.InputError, match=message):
        gcpd.fit(plant(), **settings)
