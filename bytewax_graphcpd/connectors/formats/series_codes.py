"""Codes for the ids of a batch, each of which is put together only when its series first comes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Ints
from bytewax_graphcpd.records.vocabulary import Vocabulary

SPARE_SERIES = 200_000
"""Series that are filtered out make no ids, so the vocabulary's own limit does not bound them."""
_LABEL_BITS = 32


class SeriesCodes:
    """Remembers the code of each pair of a series and the label of one of its values."""

    def __init__(self) -> None:
        self._forget(Vocabulary())

    def _forget(self, vocabulary: Vocabulary) -> None:
        self._vocabulary, self._series, self._labels = vocabulary, Vocabulary(), Vocabulary()
        # Sorted, and ending in a pair after all others, so that a search always lands on one.
        self._pairs, self._codes = np.array([np.iinfo(np.int64).max]), np.array([-1])

    def codes(
        self,
        vocabulary: Vocabulary,
        series: list[Any],
        labels: list[Any],
        sizes: Ints | None,
        name: Callable[[Any, Any], str | int],
    ) -> Ints:
        """Return a code for each value of some records.

        `series` has a key for each record. `labels` has one for each value, of which each record has `sizes`. With no
        sizes, every record has all the labels. `name` gives the id of a new pair, or a negative number to be its code.
        """
        if vocabulary is not self._vocabulary or len(self._pairs) > SPARE_SERIES + 4 * len(vocabulary.ids):
            self._forget(vocabulary)
        high, low = self._series.code(series) << _LABEL_BITS, self._labels.code(labels)
        pairs = (high[:, None] | low).ravel() if sizes is None else high.repeat(sizes) | low
        # Most feeds go round in the order in which they first came, which is that of the pairs.
        start = self._pairs.searchsorted(pairs[0])
        if np.array_equal(self._pairs[(run := slice(start, start + len(pairs)))], pairs):
            return self._codes[run].copy()
        places = self._pairs.searchsorted(pairs)
        if (is_new := self._pairs[places] != pairs).any():
            self._learn(pairs[is_new], name)
            places = self._pairs.searchsorted(pairs)
        return self._codes[places]

    def _learn(self, pairs: Ints, name: Callable[[Any, Any], str | int]) -> None:
        # In the order of the records, since the first series to ask for an id keeps it.
        fresh = list(dict.fromkeys(pairs.tolist()))
        series, labels = self._series.ids, self._labels.ids
        names = [name(series[pair >> _LABEL_BITS], labels[pair % 2**_LABEL_BITS]) for pair in fresh]
        codes = np.array([0 if isinstance(each, str) else each for each in names])
        codes[codes == 0] = self._vocabulary.code([each for each in names if isinstance(each, str)])
        order = np.argsort(fresh)
        places = self._pairs.searchsorted(ordered := np.array(fresh)[order])
        self._pairs, self._codes = np.insert(self._pairs, places, ordered), np.insert(self._codes, places, codes[order])
