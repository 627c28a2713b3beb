"""Which device and which quantity each sensor is, and what that means for a graph."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import NEGLIGIBLE, Array, Floats, Ints, Learned, Mask, Sparse, widened
from bytewax_graphcpd.core.errors import InputError, first_few
from bytewax_graphcpd.core.patterns import matches, matching, parse_patterns
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.steps.parts import filed_under

DevicesSetting: TypeAlias = bool | str | dict[Any, Any] | None
_Parts: TypeAlias = list[tuple[str, str]]
"""Each sensor's device and quantity, which are empty if it has none."""


@dataclass(frozen=True, eq=False)
class Devices:
    """The device and the quantity of each vertex, as text that is empty for a sensor on its own."""

    device: Array
    quantity: Array

    def stored(self) -> Learned:
        """Return its arrays, as a model file names them."""
        return {f"Devices.{name}": getattr(self, name) for name in ("device", "quantity")}

    @classmethod
    def restored(cls, arrays: Learned) -> "Devices | None":
        """Return the devices that are `stored` among a model's arrays, if any are."""
        return cls(**own) if (own := filed_under("Devices", arrays)) else None

    def widened(self, size: int) -> "Devices":
        """Return them for a live graph, whose added vertices are on their own."""
        return Devices(widened(self.device, size, ""), widened(self.quantity, size, ""))

    @cached_property
    def numbers(self) -> Ints:
        """A number for each vertex, which only those of one device share."""
        return _numbered(self.device)

    @cached_property
    def fleets(self) -> Ints:
        """A number for each vertex, which those of one quantity share, as do all that have none."""
        return np.unique(self.quantity, return_inverse=True)[1]

    def owners(self, drivers: Mask) -> Array:
        """Return each vertex's device. One that has only drivers, such as a mast, counts as none."""
        return np.where(np.isin(self.device, self.device[~drivers]), self.device, "")

    def among_fleets(self, graph: Graph) -> Graph:
        """Return a graph with only its edges between sensors of one quantity."""
        edges = graph.weights.tocoo()
        kept = self.fleets[edges.row] == self.fleets[edges.col]
        return replace(
            graph, weights=sparse.csr_array((edges.data[kept], (edges.row[kept], edges.col[kept])), edges.shape)
        )


def _numbered(names: Array) -> Ints:
    return np.where(names == "", len(names) + np.arange(len(names)), np.unique(names, return_inverse=True)[1])


def find_devices(given: DevicesSetting, ids: Sequence[str], values: Floats | None = None) -> Devices | None:
    """Return the devices that the setting states, or by default those that the ids show.

    `values` are ticks × sensors, which tell `power/T1` from `T1/power`.
    """
    word = given.strip().lower() if isinstance(given, str) else given
    if word in (False, "false", "off", "none", "no"):
        return None
    if word in (None, True, "true", "auto"):
        if (parts := _grid(ids)) and values is not None and _is_turned(parts, values):
            parts = [each[::-1] for each in parts]
    else:
        parts = _by_template(given, ids) if isinstance(given, str) and "{" in given else _stated(given, ids)
    return Devices(*map(np.array, zip(*parts, strict=True))) if parts else None


def _splits(ids: Sequence[str]) -> list[_Parts]:
    """Return the ids cut in two in each usual way."""
    cuts = (list(map(cut, ids, [mark] * len(ids))) for mark, cut in product("./", (str.rpartition, str.partition)))
    return [[(first, last) if first and last else ("", "") for first, _, last in each] for each in cuts]


def _grid(ids: Sequence[str]) -> _Parts | None:
    """Return the cut under which most ids share both their device and their quantity, if over half do."""

    def on_grid(parts: _Parts) -> int:
        devices, quantities = (Counter(side) for side in zip(*parts, strict=True))
        # Addresses and decimals end in numbers, and a quantity has a name.
        return sum(
            devices[each] > 1 < quantities[name] and re.search(r"[^\W\d]", name) is not None for each, name in parts
        )

    if not any("." in name or "/" in name for name in ids):
        return None
    return best if on_grid(best := max(_splits(ids), key=on_grid)) > len(ids) / 2 else None


def _is_turned(parts: _Parts, values: Floats) -> bool:
    """Say whether the ids begin with the quantity: their first parts, and not their last, sort them by magnitude."""
    sizes = np.log(np.fmax.reduce(np.abs(values), initial=0) + NEGLIGIBLE)

    def scatter(side: Sequence[str]) -> float:
        groups = _numbered(np.array(side))
        means = np.bincount(groups, sizes) / np.maximum(np.bincount(groups), 1)
        return float(np.abs(sizes - means[groups]).sum() / max(len(groups) - len(set(groups.tolist())), 1))

    first, last = map(scatter, zip(*parts, strict=True))
    # Sensors of one quantity often differ by half, so only a factor beyond that says anything.
    return last > 2 * first + np.log(2) / 2


def _by_template(template: str, ids: Sequence[str]) -> _Parts:
    if sorted(re.findall(r"\{(.*?)\}", template)) != ["device", "quantity"]:
        raise InputError(f"devices cannot be {template!r}: a template has {{device}} and {{quantity}}, once each")
    pattern = re.compile(re.sub(r"\\\{(\w+)\\\}", r"(?P<\1>.+?)", re.escape(template)))
    parts = [(found["device"], found["quantity"]) if (found := pattern.fullmatch(name)) else ("", "") for name in ids]
    if not any(device for device, _ in parts):
        raise InputError(f"devices: no id has the form {template!r}, and they are {first_few(ids, 10)}")
    return parts


def _stated(given: Any, ids: Sequence[str]) -> _Parts:
    """Read a table from each device to its sensors, or from each sensor to its device."""
    if isinstance(given, Mapping):
        pairs = [(str(device), sensor) for device, own in given.items() for sensor in parse_patterns(own)]
    else:
        items = parse_patterns(given)
        if wrong := [item for item in items if ":" not in item]:
            raise InputError(
                "devices takes off, a template such as {device}_{quantity}, or DEVICE:SENSORS such as T1:T1_*, "
                f"and not {wrong[0]!r}"
            )
        pairs = [(device.strip(), sensor.strip()) for device, _, sensor in (item.partition(":") for item in items)]
    first, second = (sum(any(matches(name, [pair[side]]) for name in ids) for pair in pairs) for side in (0, 1))
    parts = [("", "")] * len(ids)
    for device, sensor in [pair[::-1] for pair in pairs] if first > second else pairs:
        for number in matching("devices", sensor, ids):
            if parts[number][0] not in ("", device):
                raise InputError(f"devices gives {ids[number]!r} to both {parts[number][0]!r} and {device!r}")
            parts[number] = device, ""
    return _with_quantities(parts, ids)


def _with_quantities(parts: _Parts, ids: Sequence[str]) -> _Parts:
    """Take for each sensor's quantity its id, less the words that all the ids of its device have."""
    words, shared = [re.findall(r"[^\W\d_]+|\d+", name) for name in ids], dict[str, set[str]]()
    for (device, _), own in zip(parts, words, strict=True):
        shared[device] = shared.get(device, set(own)) & set(own)
    kept = (
        [word for word in own if word not in shared[device]] or own
        for (device, _), own in zip(parts, words, strict=True)
    )
    return [(device, "_".join(own) if device else "") for (device, _), own in zip(parts, kept, strict=True)]


def graph_of_sensors(graph: Graph, ids: Sequence[str], devices: DevicesSetting, drivers: Sequence[str]) -> Graph:
    """Return a graph of the sensors that an input has, from one that may name their devices, and may lack its drivers.

    An edge between two devices links each quantity that both have. A graph that needs neither is returned as it is.
    """
    unknown = [name for name in ids if name not in graph.index]
    stated = devices not in (None, True) and find_devices(devices, ids)
    ways = [list(zip(stated.device.tolist(), stated.quantity.tolist(), strict=True))] if stated else []
    if devices in (None, True) or str(devices).lower() in ("auto", "true"):
        ways = [way for cut in _splits(ids) for way in (cut, [each[::-1] for each in cut])]
    places = [{name: each for name, each in zip(ids, way, strict=True) if each[0] in graph.index} for way in ways]
    placed = max(({name: each[name] for name in unknown if name in each} for each in places), key=len, default={})
    # A device that is itself a sensor has no quantities.
    placed = {} if {device for device, _ in placed.values()} & set(ids) else placed
    loose = [name for name in unknown if name not in placed and matches(name, drivers)]
    if not (placed or loose):
        return graph
    replaced = {device for device, _ in placed.values()}
    kept = [name for name in graph.vertices if name not in replaced and (not placed or name in ids)]
    homes = np.array([graph.index[name] for name in [*kept, *(device for device, _ in placed.values())]], np.int64)
    quantities = np.array([""] * len(kept) + [quantity for _, quantity in placed.values()])
    return _laid_over(graph, homes, quantities, [*kept, *placed, *loose])


def _laid_over(graph: Graph, homes: Ints, quantities: Array, ids: list[str]) -> Graph:
    """Return the graph of sensors that are at the vertices `homes`. The `ids` after those have no edges."""
    weights: Sparse = sparse.csr_array((len(ids),) * 2)
    for quantity in np.unique(quantities):
        # A sensor on its own is linked to every quantity of a device beside it.
        sides = (np.flatnonzero(chosen) for chosen in (quantities == quantity, np.isin(quantities, [quantity, ""])))
        first, second = (
            sparse.csr_array((np.ones(len(each)), (each, homes[each])), (len(ids), len(graph))) for each in sides
        )
        weights = weights + first @ graph.weights @ second.T

    def places(known: Floats | None) -> Floats | None:
        return None if known is None else widened(known[homes], len(ids), known.mean(axis=0))

    return replace(Graph.from_matrix(weights, ids), points=places(graph.points), lat_lon=places(graph.lat_lon))
