"""What is put right after decoding: the hour that daylight saving doubles, and numbers that mean "missing"."""

from datetime import timedelta
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.source import Reader
from bytewax_graphcpd.core.arrays import Floats, run_starts
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.core.zones import EPOCH
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from bytewax_graphcpd.records.readings import Batch

_HOUR, _DAY, _SUNDAY = 3600, 86_400, 3
# The months in which clocks go back, north or south of the equator.
_AUTUMN = (3, 4, 10, 11)


class Corrected(Reader):
    """A local time that occurs twice is the later one once a sensor's times have failed to advance in that hour."""

    def __init__(
        self, reader: Reader, given: InputFormat, position: dict[str, Any] | None, descending: bool = False
    ) -> None:
        self._reader, self._sentinels, self._descending = reader, given.sentinels(), descending
        self._last: dict[str, float] = dict(position.get("doubled", {})) if position else {}
        self._has_warned = False

    def read(self) -> Batch:
        batch = self._reader.read()
        if self._sentinels:
            batch.values = np.where(np.isin(batch.values, self._sentinels), np.nan, batch.values)
        if len(batch.times) and self._reader.stamps and self._reader.stamps.are_local and not self._has_warned:
            starts = run_starts(batch.times)
            if (overlaps := self._overlaps(batch.times[starts])).any():
                self._unfold(batch, overlaps.repeat(np.diff(starts, append=len(batch.times))))
        return batch

    def _overlaps(self, times: Floats) -> Floats:
        """Return how much later each local time comes again, or without a zone, where it might."""
        if not (zone := self._reader.stamps and self._reader.stamps.zone):
            months = times.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
            return _HOUR * ((times // _DAY % 7 == _SUNDAY) & (times % _DAY < 4 * _HOUR) & np.isin(months, _AUTUMN))
        # No zone changes its offset other than on a quarter of an hour.
        quarters, which = np.unique(np.clip(times, 0, 2**36) // 900 * 900, return_inverse=True)
        # On Windows, `datetime.fromtimestamp` fails for the far future of a wrong clock.
        moments = (EPOCH + timedelta(seconds=time) for time in quarters.tolist())
        again = [moment.astimezone(zone).replace(fold=1).timestamp() for moment in moments]
        return (again - quarters)[which]

    def _unfold(self, batch: Batch, overlaps: Floats) -> None:
        batch.times, sign = batch.times.copy(), -1 if self._descending else 1
        for row in np.flatnonzero(overlaps).tolist():
            name, overlap = batch.vertices[row] if len(batch.values) else "", float(overlaps[row])
            stamped = time = float(batch.times[row]) + (overlap if self._descending else 0)
            # Records other than readings often share a time, or are a little out of order.
            least = 0 if name else overlap / 2
            if least <= sign * (self._last.get(name, -np.inf) - time) < 2 * overlap:
                time += sign * overlap
            self._last[name] = time
            if self._reader.stamps and self._reader.stamps.zone:
                batch.times[row] = time
            elif time != stamped:
                self._has_warned = True
                warn_once(
                    f"{batch.partition}: times repeat at {format_time(batch.times[row], True)}, as when clocks go "
                    "back. They are read as UTC: if they are local, give one like --set timezone=Europe/Paris"
                )
                return

    def position(self) -> dict[str, Any]:
        has_zone = self._reader.stamps and self._reader.stamps.zone
        return self._reader.position() | ({"doubled": dict(self._last)} if self._last and has_zone else {})

    def close(self) -> None:
        self._reader.close()
