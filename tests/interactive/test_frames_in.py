"""Frames as people have them. Each is read as the plain array is, or refused with what to pass."""

import subprocess
import sys
from decimal import Decimal

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.inputs.frames.reading import RowReader

NAMES, HOURS = list("abcdef"), pd.date_range("2025-10-24", periods=120, freq="h", tz="Europe/Berlin")
GRAPH, UTC = nx.path_graph(NAMES), HOURS.tz_convert(None)
VALUES = np.random.default_rng(0).integers(-16, 17, (120, 6)) / 8
VALUES[90:, 4] += 8
VALUES[[7, 30], [1, 5]] = np.nan
FRAME = pd.DataFrame(VALUES, HOURS, NAMES)
FLAT = FRAME.rename_axis("when").reset_index()
LONG = FLAT.melt("when", var_name="sensor").dropna()
MODEL = gcpd.configure(GRAPH, "cusum", sigma=1.2, mean=0)
EXPECTED = gcpd.run(MODEL, VALUES, times=HOURS)


def assert_same(found, expected=EXPECTED):
    assert expected.events and found.events == expected.events
    np.testing.assert_allclose(found.scores, expected.scores, rtol=0, atol=1e-12)


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


def under(level, frame=FRAME):
    return pd.concat({level: frame}, axis=1)


SPELLINGS = {
    "columns reversed": lambda: FRAME[NAMES[::-1]],
    "padded labels": lambda: FRAME.rename(columns=" {}".format),
    "newest first": lambda: FRAME[::-1],
    "shuffled": lambda: shuffled(FRAME),
    "rows repeated": lambda: pd.concat([FRAME[:70], FRAME[50:]]),
    "rows in halves": lambda: pd.concat([FRAME[NAMES[:2]], FRAME[NAMES[2:]]]),
    "a time column": lambda: shuffled(FLAT[[*NAMES, "when"]]),
    "times as text": lambda: FLAT.astype({"when": str}),
    "an index of text": lambda: FRAME.set_axis(HOURS.astype(str)),
    "two columns of dates": lambda: FLAT.rename(columns={"when": "Time"}).assign(loaded=HOURS[-1]),
    "two columns of dates, unnamed": lambda: FLAT.assign(loaded=HOURS[-1]),
    "the day first": lambda: FRAME.set_axis(UTC.strftime("%d/%m/%Y %H:%M")),
    "a date and a time of day": lambda: FRAME.assign(day=UTC.date, at=UTC.time).reset_index(drop=True),
    "naive": lambda: FRAME.tz_convert(None),
    "periods": lambda: FRAME.tz_convert(None).to_period(),
    "intervals": lambda: FRAME.set_axis(pd.IntervalIndex.from_arrays(HOURS, HOURS + pd.Timedelta("1h"))),
    "seconds": lambda: FRAME.set_axis(HOURS.as_unit("s")),
    "float32": lambda: FRAME.astype("float32"),
    "nullable": lambda: FRAME.astype("Float64"),
    "arrow types": lambda: FLAT.convert_dtypes(dtype_backend="pyarrow"),
    "objects with NA": lambda: FRAME.astype(object).where(FRAME.notna(), pd.NA),
    "numbers as text": lambda: FRAME.astype(str),
    "decimals": lambda: FRAME.map(Decimal),
    "two levels of columns": lambda: under("bar"),
    "two levels and a time column": lambda: under("bar").rename_axis("time").reset_index(),
    "pivoted": lambda: LONG.pivot(index="when", columns="sensor"),
    "long": lambda: LONG,
    "long and shuffled": lambda: shuffled(LONG).rename(columns={"sensor": "machine", "value": "bar"}),
    "long with categories and units": lambda: LONG.astype({"sensor": "category"}).assign(unit="bar"),
    "long with a MultiIndex": lambda: LONG.set_index(["sensor", "when"]),
    "a stacked Series": lambda: FRAME.stack(),
    "polars": lambda: pl.from_pandas(FLAT).select(reversed(FLAT.columns)),
    "polars float32": lambda: pl.from_pandas(FLAT).cast({pl.Float64: pl.Float32}),
    "polars lazy": lambda: pl.from_pandas(FLAT).lazy(),
    "polars long": lambda: pl.from_pandas(LONG).cast({"sensor": pl.Categorical}),
    "pyarrow": lambda: pa.Table.from_pandas(FLAT),
    "a dict of lists": lambda: FLAT.to_dict("list"),
    "a list of dicts": lambda: FLAT.to_dict("records"),
    "a record array": lambda: FRAME.tz_convert(None).to_records(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_of_a_frame_is_the_array(name, caplog):
    data = SPELLINGS[name]()
    assert_same(gcpd.run(MODEL, data))
    assert not caplog.messages or name.startswith("two columns of dates")
    rows = RowReader(None).read(data)
    order = np.argsort([name.strip() for name in rows.graph.vertices])
    assert [rows.graph.vertices[column].strip() for column in order] == NAMES
    np.testing.assert_array_equal(rows.on_ticks(rows.clock(None, None).ticks_of(rows.times))[1][:, order], VALUES)


REFUSED = {
    "reads both .* groupby": lambda: pd.concat([FRAME, FRAME + 1]),
    "clocks went back": lambda: FRAME.tz_localize(None),
    "column 'b' holds 'ERR'.*to_numeric": lambda: FRAME.astype(object).assign(b=["ERR", *VALUES[1:, 1]]),
    "several columns are of the sensor 'a'": lambda: pd.concat([FRAME, FRAME["a"]], axis=1),
    "of one quantity": lambda: pd.concat([under("bar"), under("kelvin")], axis=1),
    "row 3 is NaT: drop": lambda: FRAME.set_axis(HOURS[:-1].insert(3, pd.NaT)),
    "day or the month first. Pass.*to_datetime": lambda: FRAME[:2].set_axis(["01/02/2025 10:00", "01/02/2025 11:00"]),
    "'a.bar', 'a.kelvin'.*value_field=": lambda: LONG.rename(columns={"value": "bar"}).assign(kelvin=1.5),
    "'what' varies within a sensor": lambda: pd.concat([LONG.assign(what="bar"), LONG.assign(what="kelvin")]),
    "nothing holds times": lambda: LONG.drop(columns="when"),
    "frame.T": lambda: FRAME.T,
    "no id in 'sensor' is a vertex": lambda: LONG.assign(sensor=LONG.sensor + "!"),
    "has no id": lambda: LONG.assign(sensor=[None, *LONG.sensor[1:]]),
    "no column is named after a vertex.*'x'.*'a'": lambda: FRAME[["a"]].set_axis(["x"], axis=1),
    "infinite at vertex 'c'": lambda: FRAME.assign(c=np.inf),
    "differ in length": lambda: {"a": [1, 2], "b": [1]},
    "no array of numbers.*pass an array": lambda: "readings.csv",
    "it holds complex": lambda: VALUES * 1j,
    r"shape \(120,\)": lambda: VALUES[:, 0],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_with_what_to_pass(message):
    with pytest.raises(gcpd.InputError, match=message):
        gcpd.run(MODEL, REFUSED[message]())


@settings(max_examples=8)
@given(st.permutations(NAMES), st.permutations(NAMES), st.permutations(NAMES), st.booleans(), st.booleans())
def test_the_same_sensors_are_named_in_any_order_of_columns_and_nodes(fitted, later, nodes, numbered, polars):
    label = (lambda name: NAMES.index(name) * 7 % 6) if numbered else str
    graph = nx.Graph()
    graph.add_nodes_from(map(label, nodes))
    graph.add_edges_from((label(a), label(b)) for a, b in GRAPH.edges)
    history, frame = FRAME[:80][fitted].rename(columns=label), FRAME[80:][later].rename(columns=label)
    if polars:
        history, frame = (pl.from_pandas(each.rename(columns=str).reset_index()) for each in (history, frame))
    result = gcpd.run(gcpd.fit(history, graph, false_alarm_every=1000), frame)
    (incident,) = result.incidents_frame("pandas").itertuples()
    assert (incident.peak, incident.vertices, incident.onset) == (str(label("e")), [str(label("e"))], HOURS[90])


def test_a_partial_match_is_missing_and_lists_both_sides(caplog):
    holed = VALUES.copy()
    holed[:, 1] = np.nan
    assert_same(gcpd.run(MODEL, FRAME.rename(columns={"b": "bee"})), gcpd.run(MODEL, holed, times=HOURS))
    model = gcpd.fit(FRAME[:80].rename(columns={"b": "bee"}), GRAPH, "gfss")
    assert caplog.messages == [model.warnings[0]] * 2 and "'bee'" in model.warnings[0] and "'b'" in model.warnings[0]


def test_labels_that_name_no_vertex_go_by_position_with_a_warning(caplog):
    assert_same(gcpd.run(MODEL, FRAME.set_axis(list("uvwxyz"), axis=1).assign(site="north")))
    from_one = gcpd.configure(nx.path_graph(range(1, 7)), "cusum", sigma=1.2, mean=0)
    assert_same(gcpd.run(from_one, pd.DataFrame(VALUES)), gcpd.run(from_one, VALUES))
    assert len(caplog.messages) == 2 and all("by position" in message for message in caplog.messages)


def test_a_grids_nodes_match_a_multiindex_and_numbered_sensors_a_long_frame():
    grid = gcpd.configure(graph := nx.grid_2d_graph(2, 3), "cusum", sigma=1.2, mean=0)
    frame = pd.DataFrame(VALUES, columns=pd.MultiIndex.from_tuples(list(graph)))
    assert_same(gcpd.run(grid, frame.iloc[:, ::-1]), gcpd.run(grid, VALUES))
    model = gcpd.configure(nx.path_graph(6), "cusum", sigma=1.2, mean=0)
    assert_same(gcpd.run(model, pd.DataFrame(VALUES, HOURS).stack()), gcpd.run(model, VALUES, times=HOURS))
    with pytest.raises(gcpd.InputError, match="the index holds the ids of sensors, and nothing holds times"):
        gcpd.run(model, pd.DataFrame(VALUES).stack())
    for kind in (int, float, str):
        long = LONG.assign(sensor=LONG.sensor.map(NAMES.index).astype(kind))
        assert_same(gcpd.run(model, long), gcpd.run(model, VALUES, times=HOURS))


def test_vertices_name_an_arrays_columns_beside_a_graph_and_pick_a_frames():
    assert_same(gcpd.run(MODEL, VALUES[:, ::-1], vertices=NAMES[::-1], times=HOURS))
    assert_same(gcpd.run(MODEL, FRAME, vertices=NAMES[::-1]))
    model = gcpd.fit((VALUES + np.arange(6) * 100)[:80, ::-1], GRAPH, "gfss", vertices=NAMES[::-1])
    assert model.baseline.units.mean.round(-2).tolist() == [0, 100, 200, 300, 400, 500]
    picked = RowReader(None, "ca").read(FRAME)
    assert picked.graph.vertices == ("c", "a") and (picked.values == VALUES[:, [2, 0]]).all()
    with pytest.raises(gcpd.InputError, match="but not 'z'"):
        gcpd.fit(FRAME, vertices="abcdez")


def test_masks_and_na_in_arrays_are_missing():
    holes = np.isnan(VALUES)
    masked = np.ma.masked_array(np.where(holes, -999, VALUES), holes)
    for values in (masked, list(masked), np.where(holes, pd.NA, VALUES.astype(object)).tolist()):
        assert_same(gcpd.run(MODEL, values, times=HOURS))


def test_gaps_stay_gaps_and_rows_within_a_tick_give_their_mean():
    kept = np.arange(120) % 7 != 3
    assert_same(gcpd.run(MODEL, FRAME[kept]), gcpd.run(MODEL, VALUES[kept], times=HOURS[kept]))
    hourly = gcpd.configure(GRAPH, "cusum", sigma=1.2, mean=0, tick="1h")
    assert_same(gcpd.run(hourly, pd.concat([FRAME - 1, (FRAME + 1).shift(freq="20min")])))
    with pytest.raises(gcpd.InputError, match="not in a later tick"):
        gcpd.run(hourly, VALUES, times=HOURS[::-1])


def test_numbers_are_times_only_where_they_do_more_than_count_rows(caplog):
    plain, steps = FRAME.reset_index(drop=True), np.arange(120) * 5
    by_position, timed = gcpd.run(MODEL, VALUES), gcpd.run(MODEL, VALUES, times=steps)
    assert_same(gcpd.run(MODEL, plain.set_axis(range(500, 620))), by_position)
    for frame in (plain.assign(Timestamp=steps), plain.assign(t=steps), plain.set_axis(pd.Index(steps, name="step"))):
        assert_same(gcpd.run(MODEL, frame), timed)
    assert_same(gcpd.run(MODEL, plain.set_axis(pd.to_timedelta(steps, "s"))), timed)
    assert_same(gcpd.run(MODEL, plain.assign(at=steps), times="at"), timed)
    assert not caplog.messages
    assert_same(gcpd.run(MODEL, plain.set_axis(steps)), by_position)
    assert "times=frame.index" in caplog.text
    assert_same(gcpd.run(MODEL, plain.assign(delay=pd.to_timedelta(steps % 17, "s"))), by_position)


@pytest.mark.parametrize("step", ["1h", "15min"])
def test_naive_times_across_a_clock_change_are_read_in_the_models_zone(step):
    times = pd.date_range(end="2025-10-26 08:00", periods=120, freq=step, tz="Europe/Berlin")
    zoned = FRAME.set_axis(times)
    naive, model = zoned.tz_localize(None), gcpd.fit(pl.from_pandas(zoned[:80].reset_index()), GRAPH, "gfss")
    assert model.clock.zone == "Europe/Berlin"
    long = naive.rename_axis("time").reset_index().melt("time")
    for frame in (naive, naive[::-1], long, naive.set_axis(naive.index.astype(str))):
        assert_same(found := gcpd.run(model, frame), gcpd.run(model, zoned))
        assert found.scores_frame().index.tolist() == naive.index.tolist()
    monitor = gcpd.Monitor(model)
    assert [event for _, row in naive.iterrows() for event in monitor.update(row).events] == found.events
    with pytest.raises(gcpd.InputError, match="hour twice"):
        gcpd.run(model, shuffled(naive))


def test_dates_and_numbers_are_not_mixed_up():
    dated = gcpd.fit(FRAME[:80], GRAPH, "gfss")
    with pytest.raises(gcpd.InputError, match="fitted on dates"):
        gcpd.run(dated, FRAME.set_axis(pd.Index(range(120), name="time")))
    assert_same(gcpd.run(gcpd.configure(GRAPH, "cusum", sigma=1.2, mean=0, tick=1), FRAME))
    seasonal = gcpd.fit(np.nan_to_num(VALUES[:80]) + 9 * np.sin(np.arange(80))[:, None], GRAPH, "gfss", tick="1h")
    with pytest.raises(gcpd.InputError, match="season was fitted without"):
        gcpd.run(seasonal, FRAME)


def test_a_series_is_one_sensor_and_a_series_of_settings_goes_by_name():
    for series, options in [(FRAME["e"], {}), (pl.Series("e", VALUES[:, 4]), {"times": pl.Series(HOURS)})]:
        rows = RowReader(None).read(series, **options)
        assert (rows.graph.vertices, rows.spelling.zone, rows.times[1] - rows.times[0]) == (
            ("e",),
            "Europe/Berlin",
            3600,
        )
    assert gcpd.run(gcpd.fit(FRAME["e"][:80]), FRAME["e"][80:]).events[0]["peak"] == "e"
    sigma = pd.Series(range(1, 7), NAMES)[::-1]
    assert gcpd.configure(GRAPH, "gfss", sigma=sigma).baseline.units.deviation.tolist() == [1, 2, 3, 4, 5, 6]


def test_without_a_graph_text_and_counters_are_no_sensors_and_doubt_is_refused():
    rows = RowReader(None).read(FLAT.reset_index().assign(site="north", running=VALUES[:, 0] > 0))
    assert rows.graph.vertices == (*NAMES, "running") and "'index', 'site'" in rows.warnings[0][1]
    with pytest.raises(gcpd.InputError, match=r"'side' may tell sensors apart.*vertex_field='side'.*ignore='side'"):
        gcpd.fit(FRAME[["a"]].assign(a=FRAME.a + [0, 50] * 60, side=["on", "off"] * 60))


@pytest.mark.parametrize("empty", [FRAME[:0], pd.DataFrame(), LONG[:0], pl.DataFrame(), pl.from_pandas(FLAT[:0])])
def test_an_empty_frame_has_no_scores_and_is_no_history(empty):
    result = gcpd.run(MODEL, empty)
    assert (result.scores.shape, result.events, len(result.scores_frame()), len(result.incidents_frame())) == (
        (0, 6),
        [],
        0,
        0,
    )
    for call in (lambda: gcpd.fit(empty, GRAPH), lambda: gcpd.fit(empty), lambda: gcpd.learn(empty)):
        with pytest.raises(gcpd.InputError, match=r"0 ticks|no rows"):
            call()


def test_learn_and_segment_take_names_and_times_from_a_frame():
    expected = gcpd.learn(VALUES, "regression", vertices=NAMES)
    for frame in (shuffled(FRAME), pl.from_pandas(LONG)):
        graph = gcpd.learn(frame, "regression")
        assert graph.vertices == tuple(NAMES) and (graph.weights != expected.weights).nnz == 0
    random = np.random.default_rng(0)
    spins, days = random.random((400, 3)) < 0.5, pd.date_range("2025-01-01", periods=40).repeat(10)
    spins[:, 0] = np.append(spins[:200, 1], spins[200:, 2]) ^ (random.random(400) < 0.1)
    found = gcpd.segment(pd.DataFrame(spins, days, list("xyz")).astype("boolean"))
    edges = [(each.start[:10], [edge[:2] for edge in each.edges]) for each in found]
    assert edges == [("2025-01-01", [("x", "y")]), ("2025-01-21", [("x", "z")])]


def test_arrays_need_no_library_of_frames_and_no_bytewax():
    program = (
        "import sys, numpy as np, bytewax_graphcpd as gcpd\n"
        "gcpd.run(gcpd.configure(np.ones((3, 3)), 'gfss', sigma=1, mean=0), np.zeros((5, 3)), times=range(5))\n"
        "sys.exit(bool({'pandas', 'polars', 'narwhals', 'bytewax'} & sys.modules.keys()))"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
