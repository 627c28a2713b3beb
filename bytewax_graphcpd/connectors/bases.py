"""Bytewax's base classes of sources and sinks. Without Bytewax they are stand-ins, and ours still work."""

from abc import ABC
from importlib.util import find_spec
from typing import TYPE_CHECKING

__all__ = [
    "DynamicSink",
    "FixedPartitionedSink",
    "FixedPartitionedSource",
    "StatefulSinkPartition",
    "StatefulSourcePartition",
    "StatelessSinkPartition",
]

if TYPE_CHECKING or find_spec("bytewax"):
    from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition
    from bytewax.outputs import DynamicSink, FixedPartitionedSink, StatefulSinkPartition, StatelessSinkPartition
else:
    for _name in __all__:
        globals()[_name] = type(_name, (ABC,), {"__class_getitem__": classmethod(lambda cls, _: cls)})
