"""Records that are read through a stencil give just what they give one by one."""

import json
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bytewax_graphcpd.connectors.formats.stencils.decimals import read_numbers
from bytewax_graphcpd.connectors.formats.stencils.numbering import Numbering
from bytewax_graphcpd.connectors.formats.stencils.reader import StencilReader
from bytewax_graphcpd.core import compiling
from bytewax_graphcpd.records.columns import concatenate
from tests.connectors.test_payload_batches import LINE_SETTINGS, METRIC, NESTED, PATHS, edited, edits
from tests.support.decoding import outcome, topic_decoder
from tests.support.running import rows

OWN = {"vertex": "a", "time": 5, "value": 1.5}
OBJECTS = [
    (OWN, {}),
    (OWN | {"vertex": 7, "time": "2025-01-01 10:00", "value": "1.5", "note": 'é "x"', "more": [1, None]}, {}),
    ({"time": 5, "values": {"a": 1, "b.c": None, "d": 0}}, {}),
    (NESTED, PATHS | {"value_field": "data.x"}),
    (NESTED, PATHS | {"value_field": "data"}),
    (NESTED, PATHS | {"value_field": "list.1,data.y,data.x", "where": "meta.kind=flow,meta.kind=1"}),
    ({"at": 2025010100, "values": {"a": 1}}, {"time_field": "at", "time_format": "%Y%m%d%H"}),
    (METRIC, {}),
    (METRIC, {"binary": True, "where": "tags.kind=flow"}),
    (METRIC, {"vertex_field": "tags.id", "value_field": "fields.x", "where": "name=pump,name=a"}),
]
POINTS = [b"m,id=a x=1.5,y=2i 1750000000000000000", b"m,id=a\\ b,k=c\\,d y=-1e3,on=t,x=4u 1750000001\r"]
SAMPLES = [(json.dumps(record).encode(), how) for record, how in OBJECTS]
SAMPLES += [(point, how) for point in POINTS for how in LINE_SETTINGS[::2] + LINE_SETTINGS[3:4]][:-2]
MARKS = [b"", b"null", b"NaN", b"e999", b"e200", b"\\u00e9", b"\\ud800", b"\xc3\xa9"]
MARKS += [bytes([byte]) for byte in b' ,=\\"#\t\0\1\xff{}:.-+eibx019']
damage = st.lists(st.tuples(st.integers(0, 120), st.integers(0, 2), st.sampled_from(MARKS)), max_size=2)


@contextmanager
def always_trying():
    with mock.patch.object(StencilReader, "is_worth_trying", return_value=True):
        yield


def in_order(batch):
    """Unlike `outcome`, this minds the order of one record's readings."""
    return rows(batch), batch.positions.tolist(), *outcome(batch)[1:]


def check(sample, others, how):
    """Send the others three times among sound records, so that their series are known by the second."""
    records = [*others, *[sample] * (3 * len(others) + 1)]
    places = np.arange(3 * len(records)).reshape(3, -1)
    slow, quick, by_lines = (topic_decoder(**how) for _ in range(3))
    expected = in_order(concatenate([slow._one_by_one(records, each) for each in places]))
    with always_trying():
        assert in_order(concatenate([quick.decode(records, each) for each in places])) == expected
        text = b"\n".join([*records, b""])
        assert in_order(concatenate([by_lines.decode_lines(text, each[0])[0] for each in places])) == expected


@pytest.mark.parametrize(("sample", "how"), SAMPLES, ids=range(len(SAMPLES)))
def test_a_known_series_needs_no_other_decoder(sample, how):
    decoder, records = topic_decoder(**how), [sample] * 5
    with always_trying():
        first = decoder.decode(records, np.arange(5))
        with mock.patch.object(decoder, "decode_records", side_effect=AssertionError):
            assert in_order(decoder.decode(records, np.arange(5))) == in_order(first)
    assert len(first.times) >= 5


@settings(max_examples=400)
@given(st.sampled_from(OBJECTS), st.lists(st.lists(edits, max_size=2), min_size=1, max_size=4), st.booleans())
def test_edited_objects_give_the_same(shape, changes, is_sample_edited):
    others = [edited(shape[0], each) for each in changes]
    sample = others[0] if is_sample_edited else json.dumps(shape[0]).encode()
    check(sample, others, shape[1])


@settings(max_examples=800)
@given(st.sampled_from(SAMPLES), st.lists(damage, min_size=1, max_size=3), st.booleans())
def test_damaged_records_give_the_same(shape, damages, is_sample_damaged):
    others = []
    for changes in damages:
        record = shape[0]
        for place, size, mark in changes:
            record = record[: place % len(record)] + mark + record[place % len(record) + size :]
        others.append(record)
    check(others[0] if is_sample_damaged else shape[0], others, shape[1])


def test_a_record_that_could_be_of_two_kinds_follows_its_values():
    both = OWN | {"value": 0, "values": {"x": 0}}
    check(json.dumps(both).encode(), [json.dumps(both | {"value": 3}).encode()], {})


def test_a_feed_with_strays_and_changing_ids_gives_the_same_with_and_without_numba():
    random = np.random.default_rng(0)
    records = [
        json.dumps(OWN | {"vertex": f"s{vertex}", "time": number // 900, "value": value}).encode()
        for number, (vertex, value) in enumerate(zip(random.zipf(1.3, 40_000), random.normal(size=40_000), strict=True))
    ]
    for stray in random.choice(len(records), 60):
        records[stray] = random.choice([records[stray][:-4], json.dumps(METRIC).encode(), b"[]"]).item()
    text, decoder = b"\n".join([*records, b""]), topic_decoder()
    with always_trying(), mock.patch.object(decoder, "decode_records", wraps=decoder.decode_records) as ordinary:
        found = decoder.decode_lines(text, 1)
    with mock.patch.object(compiling, "_numba", lambda: None):
        expected = topic_decoder().decode_lines(text, 1)
    assert (in_order(found[0]), found[1]) == (in_order(expected[0]), len(records))
    assert ordinary.call_count and decoder._stencil._known._numbering.count > 3000


def test_a_feed_that_no_stencil_fits_is_seldom_tried():
    records = [json.dumps(OWN | {f"note{number}": 1}).encode() for number in range(400)]
    decoder = topic_decoder()
    with (
        mock.patch.object(compiling, "is_loaded", return_value=True),
        mock.patch.object(decoder._stencil, "decode", wraps=decoder._stencil.decode) as tries,
    ):
        assert all(len(decoder.decode(records, np.arange(400)).times) == 400 for _ in range(100))
    assert 2 <= tries.call_count <= 8


decimals = st.from_regex(r"-?[0-9]{0,9}\.?[0-9]{0,9}", fullmatch=True) | st.floats(-1e9, 1e9).map(repr)


@settings(max_examples=600)
@given(st.lists(decimals.filter(bool), min_size=1, max_size=2))
def test_numbers_are_read_as_the_standard_library_reads_them(words):
    text = np.frombuffer(",".join([*words, ""]).encode(), np.uint8).copy()
    try:
        expected = [float(json.loads(word)) for word in words]
    except ValueError:
        with pytest.raises(ValueError, match="JSON"):
            read_numbers(text, len(words))
    else:
        assert read_numbers(text, len(words)).tolist() == expected


@settings(max_examples=100)
@given(st.lists(st.lists(st.binary(max_size=2) | st.sampled_from([b"a", b"ab", b""]), max_size=40), max_size=6))
def test_strings_are_numbered_as_a_dict_would(rounds):
    numbering, known = Numbering(), {}
    for strings in rounds:
        text, ends = np.frombuffer(b"".join(strings), np.uint8).copy(), np.cumsum([len(each) for each in strings])
        assert numbering.numbers(text, ends).tolist() == [known.setdefault(each, len(known)) for each in strings]
