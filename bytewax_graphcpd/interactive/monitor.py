"""`run`, which scores all its input at once, and the `Monitor`, which scores it as it comes."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from bytewax_graphcpd.core.clock import Clock, Span
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.sensor_rules import Rule, parse_rules
from bytewax_graphcpd.inputs.tables.input_format import format_of_tables
from bytewax_graphcpd.interactive.result import Result, result_of
from bytewax_graphcpd.interactive.storage import opened_monitor, write_monitor
from bytewax_graphcpd.model.excluding import Exclude, TimeSpan, check_excludable, read_spans
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.row_runner import RowRunner
from bytewax_graphcpd.model.runner import DEFAULT_JOB, GraphRunner, MessageRunner, Runner
from bytewax_graphcpd.model.supervision.growth import check_supervision
from bytewax_graphcpd.records.controls import parse_control
from bytewax_graphcpd.records.whole_records import ADDERS

log = logging.getLogger(__name__)


class Monitor:
    """A model at work, which goes on from one `update` to the next.

    However the rows are cut, its updates and a last `flush` give the scores and events of one `run`.

    :arg model: From `fit`, `configure` or `load_model`.
    :arg tick: The length of a tick, for a model that has none. The default is inferred from the first rows' times.
    :arg once_per_tick: True scores each tick at once. False keeps the last one waiting for a later row, for when a
        tick's rows may come in several updates. By default it waits once a sensor has reported twice in a tick, or
        while a long table lacks some of its sensors.
    :arg job: A name that goes into the ids of events, to tell jobs apart.
    :arg exclude: Spans to ignore, as for `run`.
    :arg adapt: False runs a model that learns as a fixed one. The default is as it was fitted.
    :arg rules: Dicts with the keys of a job file's `[[rule]]` tables.
    :arg controls: Records for `control`, to begin with.
    :arg table: How to read a table, as for `run`.
    """

    def __init__(
        self,
        model: Model,
        *,
        tick: Span | None = None,
        once_per_tick: bool | None = None,
        job: str = DEFAULT_JOB,
        exclude: Exclude = None,
        adapt: bool | None = None,
        rules: Any = None,
        controls: Any = None,
        **table: Any,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"expected a model from fit, configure or load_model, not {type(model).__name__}")
        model = model.adapting(adapt) if tick is None else replace(model.adapting(adapt), clock=model.clock_for(tick))
        check_excludable(spans := read_spans(exclude, model.clock.zone if model.clock else None), model.detector)
        self._start(model, job, spans, parse_rules(rules), once_per_tick, table, None)
        if controls is not None:
            self.control(controls)

    def _start(
        self,
        model: Model,
        job: str,
        spans: list[TimeSpan],
        rules: tuple[Rule, ...],
        once_per_tick: bool | None,
        table: dict[str, Any],
        saved: Any,
    ) -> None:
        model.check_rules(rules)
        self._model = model
        self._settings: dict[str, Any] = {"job": job, "spans": spans, "once_per_tick": once_per_tick}
        self._settings["rules"] = msgspec.to_builtins(rules)
        given = format_of_tables(table)
        self._settings["table"] = {name: getattr(given, name) for name in table}
        self._runner: Runner
        if (reads := model.detector.reads) in ADDERS and table:
            raise InputError(f"{model.detector.name} reads no table, so it takes no {next(iter(table))}")
        if reads == "graphs":
            self._runner = GraphRunner(model, job, saved)
        elif reads == "messages":
            self._runner = MessageRunner(model.ruled(rules, model.clock or Clock()), job, saved)
        else:
            self._runner = RowRunner(model, job, spans, rules, once_per_tick, saved, given)

    def update(self, rows: Any, *, times: Any = None, vertices: Iterable[object] | None = None) -> Result:
        """Score the next rows. If they are refused, the monitor is as it was.

        :arg rows: What `run` takes, or a single row: a dict by id, a pandas Series, or an array in the graph's order.
        :arg times: As for `run`. That of a single row may stand alone. Without any, rows go on counting ticks.
        :arg vertices: As for `run`.
        :returns: The scores and events of the ticks that these rows complete.

        >>> import networkx as nx, bytewax_graphcpd as gcpd
        >>> monitor = gcpd.Monitor(gcpd.configure(nx.path_graph("abc"), "cusum", sigma=1, mean=0))
        >>> monitor.update({"a": 0.1, "b": -0.3, "c": 0.2}).events
        []
        >>> [(event["time"], event["peak"]) for event in monitor.update({"c": 40, "a": 0.2, "b": 0.1}).events]
        [(1, 'c')]
        """
        return result_of(self._runner.push(rows, times, vertices, is_last=False))

    def control(self, records: Any = None, **fields: Any) -> Result:
        """Silence sensors, give a verdict on an incident, or change the budget.

        A control holds from its `time`, or else from the next tick. One that is refused at once raises `InputError`,
        and one that is refused when its time comes gets a warning.

        :arg records: A dict with the fields of a control, or several.
        :arg fields: The fields of one, such as `action="accept"` and `vertices=["a"]`.
        :returns: A result with no scores, and the events of the incidents that this closes.

        >>> import networkx as nx, bytewax_graphcpd as gcpd
        >>> monitor = gcpd.Monitor(gcpd.configure(nx.path_graph("abc"), "cusum", sigma=1, mean=0))
        >>> (opened,) = monitor.update({"a": 0.1, "b": -0.3, "c": 40}).events
        >>> [event["reason"] for event in monitor.control(action="false", incident=opened["incident"]).events]
        ['false']
        """
        check_supervision(self._model)
        assert isinstance(self._runner, RowRunner)
        given = [records] if isinstance(records, Mapping | str) else list(records or ())
        zone = self._model.clock.zone if self._model.clock else None
        return result_of(self._runner.control([parse_control(each, zone) for each in given + [fields] * bool(fields)]))

    def flush(self) -> Result:
        """Score the tick that is waiting for more rows, or the open windows of messages. Later ones may follow.

        :returns: Its scores and events, which are empty if nothing was waiting.

        >>> import networkx as nx, bytewax_graphcpd as gcpd
        >>> monitor = gcpd.Monitor(gcpd.configure(nx.path_graph("abc"), "cusum", sigma=1, mean=0, tick=60))
        >>> monitor.update({"time": 0, "sensor": "a", "value": 0.1}).scores.shape, monitor.flush().scores.shape
        ((0, 3), (1, 3))
        """
        return result_of(self._runner.push([], None, None, is_last=True))

    def save(self, path: str | Path) -> None:
        """Write the model and all that the monitor remembers to one file of plain data.

        :arg path: Where to write it. A reader sees the old file or the new one, never half of one.
        :returns: None.

        >>> import os, tempfile, networkx as nx, bytewax_graphcpd as gcpd
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gcpd.Monitor(gcpd.configure(nx.path_graph(3), "gfss", sigma=1)).save(f"{folder}/plant.monitor")
        ...     os.listdir(folder)
        ['plant.monitor']
        """
        write_monitor(self._model, self._settings | {"run": self._runner.state()}, path)

    @classmethod
    def load(cls, path: str | Path, *, rules: Any = None) -> "Monitor":
        """Read a monitor that this or any earlier version saved. Nothing in the file is run or imported.

        :arg path: The file. If it holds a detector of your own, register that first.
        :arg rules: Rules to follow from now on, in place of those that it was saved with.
        :returns: A monitor that goes on from where that one was.

        >>> import tempfile, networkx as nx, bytewax_graphcpd as gcpd
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gcpd.Monitor(gcpd.configure(nx.path_graph(3), "gfss", sigma=1)).save(f"{folder}/plant.monitor")
        ...     gcpd.Monitor.load(f"{folder}/plant.monitor")
        Monitor(Model(gfss on Graph(3 vertices, 2 edges)))
        """
        monitor = cls.__new__(cls)
        with opened_monitor(path) as (model, saved):
            spans = [TimeSpan(start, end, tuple(ids), dates) for start, end, ids, dates in saved["spans"]]
            parsed = parse_rules(saved.get("rules") if rules is None else rules)
            monitor._start(
                model, saved["job"], spans, parsed, saved["once_per_tick"], saved.get("table", {}), saved["run"]
            )
        return monitor

    def __repr__(self) -> str:
        return f"Monitor({self._model!r})"


def run(
    model: Model,
    values: Any,
    *,
    times: Any = None,
    vertices: Iterable[object] | None = None,
    job: str = DEFAULT_JOB,
    exclude: Exclude = None,
    adapt: bool | None = None,
    rules: Any = None,
    controls: Any = None,
    **table: Any,
) -> Result:
    """Run a model over data in memory, with the results that a dataflow gives.

    Each call starts afresh. To score rows as they come, use a `Monitor`.

    :arg model: From `fit`, `configure` or `load_model`.
    :arg values: A pandas or Polars frame or a Series, whose columns are matched to the vertices by name, or an array
        of ticks × vertices with NaN where a reading is missing. For `graph-stream` and `reception`, it is an iterable
        of their records.
    :arg times: Each row's time, as numbers or dates, or the name of the column that holds them. The default is a
        frame's own. Without any, rows are ticks 0, 1, 2 and so on. A model with a season needs them. Dates without an
        offset are in the model's time zone.
    :arg vertices: The ids of an array's columns, or the columns to take from a frame.
    :arg job: A name that goes into the ids of events, to tell jobs apart.
    :arg exclude: Spans to ignore: the path of a CSV of `start,end,vertices`, or an iterable of `(start, end)`,
        `(start, end, vertices)` or dicts with those keys. Both ends count, and no vertices means all.
    :arg adapt: False runs a model that learns as a fixed one. The default is as it was fitted.
    :arg rules: Dicts with the keys of a job file's `[[rule]]` tables.
    :arg controls: Dicts with the fields of controls. One with no time holds from the start.
    :arg table: How to read a table, as for `FileSource`: `time_field`, `vertex_field`, `value_field`, `where`,
        `ignore`, `quality`, `missing`, `decimal` and `time_format`.
    :returns: The scores and the events.

    >>> import networkx as nx, numpy as np, bytewax_graphcpd as gcpd
    >>> values = np.random.default_rng(0).normal(size=(300, 30))
    >>> values[200:, 10:15] += 2
    >>> first = gcpd.run(gcpd.configure(nx.path_graph(30), "dagfss", sigma=1), values).events[0]
    >>> first["state"], 200 <= first["time"] < 210, 10 <= int(first["peak"]) < 15
    ('open', True, True)
    """
    runner = Monitor(model, job=job, exclude=exclude, adapt=adapt, rules=rules, controls=controls, **table)._runner
    result = result_of(runner.push(values, times, vertices, is_last=True))
    if (count := len(result.scores)) == 1 or (count and all(np.isnan(row).all() for row in result.scores[::-1])):
        log.warning(
            "run starts afresh at each call, and %s too few to find a change in: "
            "to score rows as they come, use Monitor(model).update(rows)",
            "one row is" if count == 1 else f"{count:,} rows are",
        )
    return result
