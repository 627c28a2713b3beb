"""The detectors by name: the package's own, and those that a user registers."""

from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import parse_settings, unknown_name
from bytewax_graphcpd.detectors.contract import Detector
from bytewax_graphcpd.detectors.cusum.consensus_cusum import ConsensusCusum
from bytewax_graphcpd.detectors.cusum.graph_cusum import GraphCusum
from bytewax_graphcpd.detectors.gfss.dagfss import Dagfss
from bytewax_graphcpd.detectors.gfss.gfss import Agfss, Gfss
from bytewax_graphcpd.detectors.graph_stream.graph_stream import GraphStream
from bytewax_graphcpd.detectors.reception.reception import Reception
from bytewax_graphcpd.detectors.scan.scan import Scan
from bytewax_graphcpd.detectors.structure.structure import Structure

D = TypeVar("D", bound=type[Detector])

BUILT_IN = Scan, Dagfss, Agfss, Gfss, GraphCusum, ConsensusCusum, GraphStream, Reception, Structure
DEFAULT_DETECTOR = Scan.name
REGISTRY: dict[str, type[Detector]] = {detector.name: detector for detector in BUILT_IN}


def register_detector(detector: D) -> D:
    """Make a detector's class known by its `name`, so that jobs can use it and its models can be saved and loaded.

    A model file holds only the name, so a program must register the class before it loads one. A job imports
    the files and modules that its key `plugins` lists.

    :arg detector: A subclass of `CustomDetector`. It replaces an earlier definition of the same class.
    :returns: The class, so that this can decorate it.

    >>> import networkx as nx, bytewax_graphcpd as gcpd
    >>> @gcpd.register_detector
    ... class Outlier(gcpd.CustomDetector):
    ...     name = "outlier"
    ...     def statistic(self, values, state):
    ...         return values
    >>> gcpd.configure(nx.path_graph(5), "outlier", sigma=1)
    Model(outlier on Graph(5 vertices, 4 edges))
    """
    if not (isinstance(detector, type) and issubclass(detector, Detector) and hasattr(detector, "name")):
        raise InputError(f"cannot register {detector!r}: it must be a subclass of CustomDetector that has a name")
    taken = REGISTRY.get(detector.name, detector)
    if taken is not detector and (taken in BUILT_IN or taken.__qualname__ != detector.__qualname__):
        raise InputError(f"cannot register {detector.__name__}: the name {detector.name!r} belongs to {taken.__name__}")
    REGISTRY[detector.name] = detector
    return detector


def detector_named(name: str) -> type[Detector]:
    """Look a class up by its name. This imports nothing."""
    if name not in REGISTRY:
        hint = f"choose from {', '.join(sorted(REGISTRY))}, or register your own, in a job with --set plugins=FILE.py"
        raise unknown_name("detector", name, REGISTRY, hint)
    return REGISTRY[name]


def make_detector(name: str, settings: Mapping[str, Any]) -> Detector:
    """Return the named detector with these settings, checked."""
    return parse_settings(detector_named(name), settings, kind=f"{name} setting")


def choose_detector(given: str | Detector | None, settings: Mapping[str, Any]) -> Detector:
    """Return the detector that a user means by a name, an object or nothing, with `settings` over its own."""
    if isinstance(given, Detector) and hasattr(given, "name"):
        return parse_settings(type(given), {**msgspec.structs.asdict(given), **settings}, f"{given.name} setting")
    if not isinstance(given, str | None):
        raise InputError(f"detector must be a name, or an object with a name such as Dagfss(), not {given!r}")
    if "alpha" not in settings:
        return make_detector(given or DEFAULT_DETECTOR, settings)
    # The keyword alone, even as None, asks for the papers' setup: their detector, on a plain baseline.
    name = given or Dagfss.name
    if settings["alpha"] is None and "baseline" in detector_named(name).__struct_fields__:
        settings = {**settings, "baseline": settings.get("baseline") or "plain"}
    return make_detector(name, settings)
