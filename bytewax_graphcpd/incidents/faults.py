"""What a step can say is wrong with a sensor, without a search of its readings."""

from enum import IntEnum

import numpy as np

from bytewax_graphcpd.core.arrays import Array
from bytewax_graphcpd.incidents.events import Change, Kind


class Diagnosis(IntEnum):
    """The numbers are in recovery state."""

    NONE = 0
    SILENT = 1
    ERROR_CODE = 2
    CADENCE = 3
    STUCK = 4
    DEAD = 5
    ABSURD = 6
    """Far beyond anything that it could measure, as in another unit."""
    SLOW = 7
    """A slow test has found a change, which is the one of these that is no plain fault."""
    LIMIT = 8
    """It is past a rule's limit. The incidents' own key finds that, so the field "fault" never has it."""


REPORTED_AS: dict[Diagnosis, tuple[Kind, Change | None]] = dict.fromkeys(Diagnosis, ("alarm", None)) | {
    Diagnosis.SILENT: ("silent", None),
    Diagnosis.ERROR_CODE: ("silent", "error-code"),
    Diagnosis.CADENCE: ("silent", "cadence"),
    Diagnosis.STUCK: ("stuck", None),
    Diagnosis.DEAD: ("alarm", "dead"),
    Diagnosis.LIMIT: ("alarm", "limit"),
}
"""The type of each one's events, and their kind unless that is left to the evidence."""


def fault_of(diagnosis: Diagnosis | Array, ticks: Array | int) -> Array:
    """Return the values of the field "fault" for faults that have lasted so many `ticks`. It is 0 for no fault."""
    return (np.minimum(ticks, np.iinfo(np.int32).max // Diagnosis.LIMIT) * Diagnosis.LIMIT + diagnosis).astype(np.int32)


def diagnosed(faults: Array) -> tuple[Array, Array]:
    """Undo `fault_of`."""
    return np.divmod(faults, Diagnosis.LIMIT)[::-1]
