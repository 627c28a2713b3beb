"""Decodes records as a topic's reader does, with no broker."""

import numpy as np

from bytewax_graphcpd.connectors.formats.compact_frames import TopicDecoder
from bytewax_graphcpd.connectors.formats.payloads import PayloadDecoder
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from tests.support.running import rows


def topic_decoder(envelopes=(), binary=False, **settings):
    given = InputFormat(**settings)
    decoder = PayloadDecoder("p", given, skip_blank=False) if given.is_mapped else TopicDecoder("p", given)
    decoder.envelopes = dict(enumerate(envelopes))
    return decoder.using(given.stamps(), binary)


def decode(records, **settings):
    return topic_decoder(**settings).decode(records, np.arange(len(records)))


def outcome(batch):
    """All that a batch says. The order of one record's readings means nothing."""
    readings = sorted(
        zip(batch.positions.tolist(), rows(batch), strict=True), key=lambda each: (each[0], repr(each[1][:2]))
    )
    return readings, batch.rejected, batch.filtered, batch.dates and bool(readings)


def singly(records, **settings):
    return topic_decoder(**settings)._one_by_one(records, np.arange(len(records)))


def decode_fast(records, **settings):
    """Decode by the fast path, which raises ValueError if it cannot, and check it against the other."""
    batch = topic_decoder(**settings).decode_clean(records, np.arange(len(records)))
    assert outcome(batch) == outcome(singly(records, **settings))
    return batch


def details(batch):
    return [letter["detail"] for letter in batch.rejected]
