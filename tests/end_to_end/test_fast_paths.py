"""Speed never changes a result: each fast path against the plain one."""

import json
import sys
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from bytewax_graphcpd import Graph, InputError, configure, fit, run, save_model
from bytewax_graphcpd.alignment.gate import Gate
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.connectors import FileSource, KafkaSource
from bytewax_graphcpd.connectors.formats.compact_frames import TopicDecoder, encode_compact
from bytewax_graphcpd.connectors.formats.json_records import JsonDecoder
from bytewax_graphcpd.connectors.parquet import ParquetReader
from bytewax_graphcpd.core.compiling import uncompiled
from bytewax_graphcpd.records.readings import Batch, joined, locate
from bytewax_graphcpd.records.vocabulary import Coded, Vocabulary, look_up
from bytewax_graphcpd.steps.products import Multiplicands, Multiplier
from tests.support import scenes
from tests.support.running import detect, graphcpd

VALUES = scenes.shifted(missing=0.02)
MODEL = configure(scenes.awkward(), "dagfss", sigma=1, tick=1)


def contents(batch):
    values = [None if np.isnan(value) else value for value in batch.values.tolist()]
    return list(
        zip(batch.vertices, batch.times.tolist(), values, batch.positions.tolist(), strict=True)
    ), batch.rejected


@pytest.mark.parametrize("ticks", [1, 3, 8])
@pytest.mark.parametrize(
    ("index", "kind", "count", "is_plain"),
    [(np.int32, float, 1, False), (np.int32, np.float32, 5, True), (np.int64, float, 2, False)],
)
def test_the_compiled_product_is_scipys_to_the_last_bit(ticks, index, kind, count, is_plain):
    matrix = sparse.random_array((9000, 5000), density=8e-4, format="csr", rng=0)
    matrix = sparse.csr_array(sparse.diags_array(1.0 * (np.arange(9000) % 2000 > 500)) @ matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    matrix.data[:] = 1 if is_plain else matrix.data
    random, count = np.random.default_rng(0), min(count, Multiplicands.together(ticks))
    values, factors = random.normal(size=(count, ticks, 5000)), random.random(5000).astype(kind)
    values[..., ::50] = np.nan
    signals, by = [(each, factors) for each in values], Multiplier(matrix, kind)
    with uncompiled():
        expected = Multiplicands(signals, kind).times(by)
    assert Multiplicands(signals, kind)._loop
    np.testing.assert_array_equal(Multiplicands(signals, kind).times(by), expected)
    np.testing.assert_array_equal(Multiplicands(signals[:1], kind).times(by, expected[0].copy())[0], 2 * expected[0])
    np.testing.assert_allclose(expected[-1], np.nan_to_num(values[-1] * factors) @ matrix.T, atol=1e-5)


@pytest.mark.parametrize("detector", ["scan", "dagfss"])
def test_a_wide_key_gives_what_narrow_ones_do(detector):
    """Wide blocks take other loops. The data have holes, repeats, a wild value and a shift."""
    random = np.random.default_rng(0)
    graph = Graph.from_coordinates(range(640), random.random((640, 2)))
    values = random.normal(size=(330, 640))
    values = (values + 0.5 * (graph.weights @ values.T).T).round(2)
    values[random.random(values.shape) < 0.01] = np.nan
    values[280:, graph.weights[[0]].indices] += 9
    values[260:, 7], values[270:, 8], values[265, 9] = 1.25, np.nan, -9999
    model = fit(values[:200], graph, detector)
    wide, narrow = run(model, values[200:]), detect(model, scenes.items(values[200:]), 50_000, shards=3)
    np.testing.assert_allclose(wide.scores, narrow.scores, atol=1e-9)
    assert wide.events == narrow.events and {event["type"] for event in wide.events} == {"alarm", "silent", "stuck"}


def test_a_wide_backlog_with_repeats_is_laid_out_as_in_memory(tmp_path):
    random = np.random.default_rng(0)
    model = configure(Graph.from_coordinates(range(2500), random.random((2500, 2))), "dagfss", sigma=1, mean=0)
    values = random.normal(size=(45, 2500)).round(2)
    records = scenes.records(values)
    records[60_000:60_000] = [records[59_000], records[59_001] | {"value": None}]
    found = detect(model, FileSource(scenes.write_jsonl(tmp_path / "in", records)))
    assert found.counts == {"used": values.size, "duplicate": 1, "missing": 1}
    np.testing.assert_allclose(found.scores, run(model, values).scores, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_the_gate_judges_mingled_ticks_at_once_as_it_does_one_by_one(seed):
    random, graph = np.random.default_rng(seed), Graph.from_matrix(sparse.csr_array((400, 400)))
    times = np.arange(16).repeat(400) + 5000.0 * (np.arange(6400) >= 4000) * (seed % 2)
    order = np.argsort(times + random.exponential(0.3 + seed / 2, len(times)))
    times, names = times[order], [str(number % 400) for number in order]
    times[random.integers(len(times), size=5)] += 10**6
    arrival, _ = locate(Batch("p", names, times, times, np.arange(len(times))), graph, (timing := Timing.of(1)).clock)

    def verdicts(size):
        gate, parts = Gate("p", graph, timing), range(0, len(times), size)
        results = [gate.push(type(arrival)("p", arrival.readings[n : n + size], False, "backlog", ())) for n in parts]
        refused = sorted((each["origin"]["position"], each["reason"]) for *_, letters in results for each in letters)
        return (
            sorted(joined([passed for _, passed, _ in results])["position"].tolist()),
            refused,
            results[-1][0].reached,
        )

    assert verdicts(len(times)) == verdicts(1)


@given(st.lists(st.lists(st.sampled_from(["a", "b", "c", "7", 7, "stranger"]), max_size=12), max_size=12))
def test_a_vocabulary_gives_back_the_ids_it_was_given(batches):
    vocabulary, graph = Vocabulary(), Graph.from_edges([("c", "7"), ("a", "b")])
    for ids in batches + [vocabulary.ids[1:] + vocabulary.ids * 2]:  # noqa: RUF005
        coded = Coded(vocabulary, vocabulary.code(ids))
        assert list(coded) == list(map(str, ids))
        assert look_up(coded, graph).tolist() == [graph.index.get(str(name), -1) for name in ids]


def test_unknown_ids_are_not_remembered_for_ever():
    decoder = JsonDecoder("p")
    for start in range(0, 30_000, 1000):
        records = [b'{"vertex":"x%d","time":0,"value":1}' % number for number in range(start, start + 1000)]
        look_up(decoder.decode(records, np.arange(1000)).vertices, MODEL.graph)
    assert len(decoder.vocabulary.ids) < 10_000


GOOD = b'{"vertex":"a","time":1,"value":2}'
pieces = st.sampled_from(
    [GOOD, GOOD, GOOD, b"\n", b"\n", b"\n", b"\r\n", b" ", b'{"vertex":"a","time":1,', b'"value":2}']
)


@given(st.lists(pieces))
def test_lines_decoded_together_are_judged_as_each_alone(parts):
    text = b"".join(parts) + b"\n"
    lines = text.split(b"\n")[:-1]
    batch, count = JsonDecoder("p").decode_lines(text, 1)
    assert count == len(lines) and contents(batch) == contents(
        JsonDecoder("p")._one_by_one(lines, 1 + np.arange(count))
    )


def test_compact_frames_in_each_spelling_and_with_each_fault():
    def frame(values, vertices=("a", 7), time=5):
        return msgspec.msgpack.encode({"values": values, "time": time, "vertices": vertices})

    good = [frame([1.5, None]), *(frame(np.array([1.5, np.nan], kind).tobytes()) for kind in ("<f4", "<f8"))]
    bad = [frame([1.5]), frame(b"123"), frame([], []), frame([1, 2], time="soon"), frame([1, 2])[:-3], frame([1, "2"])]
    readings, rejected = contents(TopicDecoder("p").decode([*good, GOOD, *bad, frame([np.inf, 3])], np.arange(11)))
    expected = [(name, 5, value, position) for position in range(3) for name, value in (("a", 1.5), ("7", None))]
    assert readings == [*expected, ("a", 1, 2, 3), ("7", 5, 3, 10)]
    assert [letter["reason"] for letter in rejected] == ["malformed"] * 6 + ["non_finite"]
    assert contents(TopicDecoder("p").decode(good, np.arange(3))) == (expected, [])


@given(st.integers(0, 60), st.binary(min_size=1, max_size=3))
def test_a_damaged_compact_frame_is_used_or_rejected(where, damage):
    whole = encode_compact(5, ["a", "b", "c"], np.arange(3.0))
    batch = TopicDecoder("p").decode([whole[:where] + damage + whole[where + 1 :]], np.arange(1))
    assert len(batch.vertices) == len(batch.values) == len(batch.times) and len(batch.values) + len(batch.rejected) >= 1
    json.dumps(batch.rejected, allow_nan=False)


def test_compact_frames_through_kafka(broker, tmp_path):
    topic = broker.topic(2)
    graphcpd(
        "replay", scenes.write_jsonl(tmp_path / "in", scenes.records(VALUES)), "--to", broker.url(topic), "--compact"
    )
    assert msgspec.msgpack.decode(broker.records(topic)[0].value).keys() == {"time", "vertices", "values"}
    found = detect(MODEL, KafkaSource(broker.url(topic), until_end=True, client="confluent-kafka"))
    assert found.events == run(MODEL, VALUES).events != [] and found.rejected == []


DATES = [datetime(2024, 1, 1, tzinfo=UTC) + timedelta(seconds=tick) for tick in range(len(VALUES))]
LONG = scenes.records(VALUES, DATES)
TABLES = {
    "long": pyarrow.Table.from_pylist(LONG),
    "numbers as ids": pyarrow.Table.from_pylist([row | {"vertex": int(row["vertex"])} for row in LONG]),
    "times as text": pyarrow.Table.from_pylist([row | {"time": row["time"].isoformat()} for row in LONG]),
    "wide, from pandas": pyarrow.table(
        {str(n): column for n, column in enumerate(VALUES.T)} | {"__index_level_0__": DATES}
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_parquet(tmp_path, name):
    pyarrow.parquet.write_table(TABLES[name], tmp_path / "in", row_group_size=100)
    found = detect(MODEL, FileSource(tmp_path / "in"))
    assert found.events == run(MODEL, VALUES, times=DATES).events != [] and found.rejected == []
    whole, rest = (ParquetReader(str(tmp_path / "in"), position).read() for position in (None, {"rows": 250}))
    assert contents(rest)[0] == [reading for reading in contents(whole)[0] if reading[-1] > 250]


def test_a_bad_row_of_parquet_costs_only_itself(tmp_path):
    rows = [*LONG[:3], LONG[3] | {"value": np.inf}, LONG[4] | {"time": None}, LONG[5] | {"vertex": None}]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "in")
    readings, rejected = contents(ParquetReader(str(tmp_path / "in"), None).read())
    assert [reading[:2] for reading in readings] == [(row["vertex"], DATES[0].timestamp()) for row in LONG[:3]]
    assert [(each["origin"]["position"], each["reason"]) for each in rejected] == [
        (4, "non_finite"),
        (5, "malformed"),
        (6, "malformed"),
    ]
    save_model(MODEL, tmp_path / "model")
    (tmp_path / "in").write_bytes((tmp_path / "in").read_bytes()[:-20])
    assert (
        "not a usable Parquet"
        in graphcpd("run", "--model", tmp_path / "model", "--input", tmp_path / "in", status=2).stderr
    )


def test_an_absent_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    with pytest.raises(InputError, match=r'needs pyarrow: pip install "bytewax-graphcpd\[parquet\]"'):
        ParquetReader("in", None)
    with pytest.raises(InputError, match=r"bytewax-graphcpd\[fast\]"):
        KafkaSource("kafka://127.0.0.1:1/topic", client="confluent-kafka")
