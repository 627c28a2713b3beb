"""Reads records through a stencil, with the ids that the ordinary decoder gave the first record of each series.

The ordinary decoder also gets every record that does not fit. So a stencil never names a vertex or rejects a record.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from bytewax_graphcpd.connectors.formats.decoding import Decoder
from bytewax_graphcpd.connectors.formats.series_codes import SPARE_SERIES
from bytewax_graphcpd.connectors.formats.stencils.decimals import read_numbers
from bytewax_graphcpd.connectors.formats.stencils.numbering import Numbering
from bytewax_graphcpd.connectors.formats.stencils.stencil import Cuttings, Role, Stencil
from bytewax_graphcpd.core import compiling
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, run_starts
from bytewax_graphcpd.records.columns import concatenate
from bytewax_graphcpd.records.readings import Batch
from bytewax_graphcpd.records.vocabulary import Coded, Vocabulary

# With less text at once, the ordinary decoder is as quick. The second is worth loading Numba for.
_FEWEST_BYTES, _BYTES_WORTH_COMPILING = 2**14, 2**26
# After a stencil has failed, twice as many texts as before go by until the next is tried, up to this many.
_LONGEST_REST = 256
_NEW, _FILTERED = -1, -2
_decode_stamps = msgspec.json.Decoder(list[int | float | str]).decode
_skip = msgspec.json.Decoder(msgspec.Raw).decode


class StencilReader:
    """The stencil of one decoder. `outline` makes one from a record, or raises ValueError."""

    def __init__(self, decoder: Decoder, outline: Callable[[bytes], Stencil]) -> None:
        self._decoder, self._outline = decoder, outline
        self._known: _KnownSeries | None = None
        self._bytes, self._rest, self._resting = 0, 1, 0

    def is_worth_trying(self, size: int) -> bool:
        """Say whether to give it the next text, of about that size."""
        self._bytes, self._resting = self._bytes + size, self._resting - 1
        is_due = self._resting <= 0 and size >= _FEWEST_BYTES
        return is_due and (compiling.is_loaded() or (self._bytes > _BYTES_WORTH_COMPILING and compiling.load()))

    def decode(self, text: bytes, positions: Callable[[int], Ints]) -> tuple[Batch, int] | None:
        """Return the readings of records that end as the text does, and their count. None leaves them to the caller.

        `positions` gives those of that many records, or raises ValueError.
        """
        found, is_useful = None, False
        with suppress(ValueError, RecursionError):
            known = self._known_series(text)
            cuttings = known.stencil.cut(text)
            batch, unhelped = self._read(known, text, cuttings, positions(count := len(cuttings.fits)))
            found, is_useful = (batch, count), unhelped <= count / 2
        if is_useful:
            self._rest = 1
        else:
            self._resting, self._rest = self._rest, min(2 * self._rest, _LONGEST_REST)
            # One bad stretch is no reason to learn every series again.
            self._known = self._known if self._resting == 1 else None
        return found

    def _known_series(self, text: bytes) -> "_KnownSeries":
        if self._known is None or not self._known.serves(self._decoder.vocabulary):
            stop = text.index(text[-1:], len(text) // 2) + 1
            sample = text[text.rfind(text[-1:], 0, stop - 1) + 1 : stop]
            self._known = _KnownSeries(self._outline(sample), self._decoder.vocabulary)
        return self._known

    def _read(self, known: "_KnownSeries", text: bytes, cuttings: Cuttings, positions: Ints) -> tuple[Batch, int]:
        """Return the batch, and how many of its records would need the ordinary decoder another time too."""
        if not cuttings.fits.any():
            raise ValueError("no record fits")
        _skip(cuttings.as_list(Role.NOTHING).decode())  # msgspec does not check the text that it skips.
        order, fitting = known.stencil.order, positions if cuttings.fits.all() else positions[cuttings.fits]
        values = read_numbers(cuttings.texts[Role.VALUE], len(fitting) * len(order)).reshape(-1, len(order))
        values, series = values[:, order] if len(order) > 1 else values, known.numbers(cuttings)
        codes, stamps = known.codes.take(series, axis=0), _decode_stamps(cuttings.as_list(Role.TIME))
        is_new, used = codes[:, 0] == _NEW, slice(None) if codes.min() >= 0 else codes[:, 0] >= 0
        times, dates = _times(known.stencil, stamps, cuttings.time_numbers[used])
        places = fitting[used]
        if len(order) > 1:
            times, places = times.repeat(len(order)), places.repeat(len(order))
        vertices = Coded(known.vocabulary, codes[used].ravel())
        batch = Batch(self._decoder.partition, vertices, times, values[used].ravel(), places, dates)
        batch.filtered = int(np.count_nonzero(codes[:, 0] == _FILTERED))
        if len(fitting) == len(positions) and not is_new.any():
            return batch, 0
        is_left = ~cuttings.fits
        is_left[cuttings.fits] = is_new
        spans = zip(cuttings.starts[:-1][is_left].tolist(), (cuttings.starts[1:][is_left] - 1).tolist(), strict=True)
        rest = self._decoder.decode_records([text[start:stop] for start, stop in spans], positions[is_left])
        batch = _in_order(concatenate([batch, rest]))
        learned = known.learn(batch, series[is_new], fitting[is_new], values[is_new])
        return batch, int(is_left.sum() - learned.sum())


class _KnownSeries:
    """A stencil, and for each series that it has cut out, the codes of its readings' ids."""

    def __init__(self, stencil: Stencil, vocabulary: Vocabulary) -> None:
        self.stencil, self.vocabulary, self._numbering = stencil, vocabulary, Numbering()
        self.codes = np.empty((0, len(stencil.order)), np.int64)

    def serves(self, vocabulary: Vocabulary) -> bool:
        """Say whether it has codes in that vocabulary, and has not filled up with series that make none."""
        cells = self._numbering.count * self.codes.shape[1]
        return vocabulary is self.vocabulary and cells <= SPARE_SERIES + 4 * len(vocabulary.ids)

    def numbers(self, cuttings: Cuttings) -> Ints:
        """Return each record's row in `codes`."""
        numbers = self._numbering.numbers(cuttings.texts[Role.SERIES], cuttings.series_ends)
        if self._numbering.count > len(self.codes):
            self.codes = np.vstack([self.codes, np.full((self._numbering.count, self.codes.shape[1]), _NEW)])
        return numbers

    def learn(self, batch: Batch, series: Ints, positions: Ints, values: Floats) -> Mask:
        """Take the codes of new series from a `batch` with their records. Mark those that the stencil read alike."""
        assert isinstance(batch.vertices, Coded)
        first, stop = (batch.positions.searchsorted(positions, side) for side in ("left", "right"))
        is_sound = ~np.isin(positions, np.array([letter["origin"]["position"] for letter in batch.rejected]))
        is_filtered, is_alike = is_sound & (stop == first), is_sound & (stop - first == values.shape[1])
        rows = first[is_alike, None] + np.arange(values.shape[1])
        read, cut = batch.values[rows], values[is_alike]
        agree = ((read == cut) | (np.isnan(read) & np.isnan(cut))).all(axis=1)
        is_alike[is_alike.copy()] = agree
        self.codes[series[is_alike]] = batch.vertices.codes[rows[agree]]
        self.codes[series[is_filtered]] = _FILTERED
        return is_alike | is_filtered


def _times(stencil: Stencil, stamps: list[Any], numbers: Ints) -> tuple[Floats, bool]:
    """Return the times of the stamps with these ascending numbers. No other may decide whether times are dates."""
    if not len(starts := run_starts(numbers)):
        return np.empty(0), False
    wanted = stamps if len(starts) == len(stamps) else list(map(stamps.__getitem__, numbers[starts].tolist()))
    times, dates = stencil.read_times(wanted)
    return times.repeat(np.diff(starts, append=len(numbers))), dates


def _in_order(batch: Batch) -> Batch:
    assert isinstance(batch.vertices, Coded)
    order = np.argsort(batch.positions, kind="stable")
    columns = {name: getattr(batch, name)[order] for name in ("times", "values", "positions")}
    return replace(batch, vertices=Coded(batch.vertices.vocabulary, batch.vertices.codes[order]), **columns)
