import csv
import json

import numpy as np
import pytest
from bytewax.testing import run_main
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import InputError, configure, run
from bytewax_graphcpd.connectors import FileSource, JsonLinesSink, line_readers
from bytewax_graphcpd.connectors.formats.csv_records import CsvDecoder
from bytewax_graphcpd.connectors.formats.json_records import JsonDecoder, encode
from bytewax_graphcpd.connectors.source import read_through
from bytewax_graphcpd.inputs.tables.headers import Header
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.job import job_flow
from bytewax_graphcpd.records.columns import concatenate
from tests.support import scenes
from tests.support.running import detect, read, rows


@pytest.mark.parametrize("chunk", [7, 2**20])
@pytest.mark.parametrize(
    "text",
    [
        'time,a,"b,c"\n1,1.5,\n2,-2,4e1',
        'a,Timestamp,"b,c"\n1.5,1,null\n-2,2,40\n',
        '\ufeff\r\n Time , a, "b,c"\r\n\r\n1, 1.5,NA\r\n2,-2,40\r\n',
        'Vertex,value,unit,TIME\na,1.5,K,1\n"b,c",,K,1\na,-2,K,2\n"b,c",40,K,2\n',
        '{"time":1,"values":{"a":1.5,"b,c":null}}\n\n{"vertex":"a","time":2,"value":-2,"unit":"K"}\n'
        '{"time":"1970-01-01T00:00:02Z","values":{"b,c":40}}',
    ],
)
def test_every_format_gives_the_same_readings(tmp_path, monkeypatch, text, chunk):
    monkeypatch.setattr(line_readers, "_CHUNK", chunk)
    (tmp_path / "readings").write_bytes(text.encode())
    batch = read(tmp_path / "readings")
    assert (rows(batch), batch.rejected) == ([("a", 1, 1.5), ("b,c", 1, None), ("a", 2, -2), ("b,c", 2, 40)], [])


@pytest.mark.parametrize(
    ("header", "bad", "reason", "detail"),
    [
        (None, b"{oops", "malformed", "not JSON"),
        (None, b"\xff\xfe", "malformed", "not JSON"),
        (None, b"[" * 100_000, "malformed", "not JSON"),
        (None, b"[1]", "malformed", "not a JSON object"),
        (None, b'{"vertex":"a","time":1}', "malformed", "no field 'value'"),
        (None, b'{"vertex":null,"time":1,"value":1}', "malformed", "'vertex' must be"),
        (None, b'{"vertex":"a","time":"noon","value":1}', "malformed", "time 'noon'"),
        (None, b'{"vertex":"a","time":"nan","value":1}', "malformed", "time 'nan'"),
        (None, b'{"vertex":"a","time":1,"value":true}', "malformed", "not a number"),
        (None, b'{"time":1,"values":{}}', "malformed", "one or more"),
        (None, b'{"vertex":"a","time":1,"value":NaN}', "non_finite", "finite"),
        (None, b'{"vertex":"a","time":1,"value":1e999}', "non_finite", "finite"),
        (None, b'{"time":1,"values":{"a":1e200}}', "non_finite", "finite"),
        (b"time,a", b"1,2,3", "malformed", "3 cells"),
        (b"time,a", b'1,"2', "malformed", "CSV"),
        (b"time,a", b"1,high", "malformed", "'high'"),
        (b"time,a", b"1,inf", "non_finite", "finite"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_record_costs_only_itself(tmp_path, header, bad, reason, detail):
    good = b"1,2" if header else b'{"vertex":"a","time":1,"value":2}'
    (tmp_path / "in").write_bytes(b"\n".join([header or b"", *[good] * 400, bad, *[good] * 400]))
    batch = read(tmp_path / "in")
    (letter,) = batch.rejected
    assert (len(batch.times), letter["reason"], letter["origin"]["position"]) == (800, reason, 402)
    assert detail in json.loads(encode(letter))["detail"]


scalar = st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=4), st.just("2024-01-01"))
field = st.sampled_from(["vertex", "time", "value", "values"])
json_record = st.one_of(
    st.fixed_dictionaries({"vertex": scalar, "time": scalar, "value": scalar}),
    st.fixed_dictionaries({"time": scalar, "values": st.dictionaries(st.text(max_size=2), scalar)}),
    st.dictionaries(field, scalar),
).map(lambda record: json.dumps(record).encode())
csv_record = st.text('012,,,."-enaif ', max_size=9).map(str.encode)


@given(st.lists(st.one_of(json_record, csv_record, st.binary(max_size=9)), min_size=1, max_size=8))
def test_the_fast_path_agrees_with_the_careful_one(records):
    tables = [("time,a,b", None), ("time,vertex,value", None), ("a,time,b", ",")]
    decoders = [CsvDecoder("p", Header(names.split(","), "p"), ",", Numbers(mark)) for names, mark in tables]
    for decoder in (JsonDecoder("p"), *decoders):
        for record in filter(bytes.strip, records):
            batch, expected = (way([record], np.zeros(1, int)) for way in (decoder.decode, decoder._one_by_one))
            assert (rows(batch), encode(batch.rejected)) == (rows(expected), encode(expected.rejected))
            assert len(batch.times) + len(batch.rejected) >= 1 or not record.decode().replace(",", "").strip('" ')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"time:a:b\n1:2:3\n", "line 1: expected a header"),
        (b"1,2.5,3\n2,2.5,4\n", "line 1: expected a header"),
        (b"2024-03-01,north,3\n2024-03-02,north,4\n", "line 1: expected a header"),
        (b"time,a,a\n", "2 columns named 'a'"),
        (b"PK\3\4\0", "a workbook"),
        (b"\x1f\x8b\x08 cut short", "damaged gzip"),
        (b"time,Temp\xe9rature\n1,2\n", "line 1: the header is not UTF-8.*encoding=cp1252"),
        (b"time,vertex,value\n" + b"1,\xe9,2\n" * 3, "line 2: this is not UTF-8"),
        (b"time\ta\n1\t1,234\n", "'1,234' is ambiguous"),
        (b"time,sensor,flow,head\n1,a,low,high\n", "no column holds numbers"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, content, message):
    (tmp_path / "in.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "in.csv")


def test_the_file_that_runs_ahead_is_held_back(tmp_path, monkeypatch):
    monkeypatch.setattr(line_readers, "_CHUNK", 4000)
    values, model = scenes.shifted(), configure(scenes.awkward(), "dagfss", sigma=1)
    records = scenes.records(values)
    paths = [scenes.write_jsonl(tmp_path / f"{n}", [r for r in records if (int(r["vertex"]) < 4) == n]) for n in (0, 1)]
    reached, leads = dict.fromkeys(map(str, paths), 0), []
    with read_through(FileSource(paths), keep=False) as batches:
        for batch in filter(None, batches):
            reached[batch.partition] = batch.times.max(initial=reached[batch.partition])
            leads.append(np.ptp(list(reached.values())))
    # A chunk of the thin file spans 22 ticks. Read in turns, it would get 260 ticks ahead.
    assert max(leads) <= 3 * 22
    assert detect(model, FileSource(paths), workers=2, shards=3).events == run(model, values).events


@pytest.mark.parametrize(
    "text", ["time,a\n" + "".join(f"{n},{n}\n" for n in range(50)), '{"time":1,"values":{"a":2}}\n' * 50]
)
def test_a_source_resumes_at_its_snapshot(tmp_path, monkeypatch, text):
    monkeypatch.setattr(line_readers, "_CHUNK", 100)
    (tmp_path / "in").write_text(text)
    source, state, batches = FileSource(tmp_path / "in"), None, []
    while not batches or batches[-1].status != "ended":
        part = source.build_part("in", str(tmp_path / "in"), state)
        batches += part.next_batch()
        state = part.snapshot()
        part.close()
    whole, pieces = read(tmp_path / "in"), concatenate(batches)
    assert (rows(pieces), pieces.positions.tolist()) == (rows(whole), whole.positions.tolist())


def test_a_sink_resumes_without_what_followed_its_snapshot(tmp_path):
    sink = JsonLinesSink(tmp_path / "out")
    part = sink.build_part("out", "file", None)
    part.write_batch([1])
    state = part.snapshot()
    part.write_batch([2])
    part.close()
    part = sink.build_part("out", "file", state)
    part.write_batch([3])
    part.close()
    assert (tmp_path / "out").read_text() == "1\n3\n"


def test_vertex_names_stay_text_in_the_scores(tmp_path):
    names = ["=1+1", "@x", 'a,"b"', "-5"]
    with (tmp_path / "edges.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("source", "target"), names[:2], names[2:]])
    readings = scenes.write_jsonl(tmp_path / "in", [{"time": t, "values": dict.fromkeys(names, 1)} for t in range(110)])
    paths = {"input": readings, "graph": tmp_path / "edges.csv", "scores": tmp_path / "s", "output": tmp_path / "out"}
    flow = job_flow(**paths, detector="dagfss", sigma=1)
    run_main(flow)
    table = list(csv.reader((tmp_path / "s").read_text().splitlines()))
    assert table[0] == ["time", "'=1+1", "'@x", 'a,"b"', "-5"]
    assert (table[100], table[101]) == (["99", "", "", "", ""], ["100", "0", "0", "0", "0"])
