"""The commands and their flags."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from bytewax_graphcpd.cli.demo import run_demo
from bytewax_graphcpd.cli.scenarios import SCENARIOS
from bytewax_graphcpd.cli.terminal import abandon, end_phases, progress, say
from bytewax_graphcpd.clock import parse_span
from bytewax_graphcpd.connectors.file_sink import check_writable
from bytewax_graphcpd.connectors.graph_files import write_edge_list
from bytewax_graphcpd.connectors.incident_files import read_events, read_known
from bytewax_graphcpd.connectors.kafka.options import resolve_options
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.detectors import ALL_DETECTORS, DEFAULT_DETECTOR
from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.incidents import evaluation
from bytewax_graphcpd.job.dataflow import open_source
from bytewax_graphcpd.job.discovery import learn_from, segment_from
from bytewax_graphcpd.job.execution import run_job
from bytewax_graphcpd.job.replay import Shape, replay_file
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.training import fit_model
from bytewax_graphcpd.learning.methods import DEFAULT_METHOD, METHODS
from bytewax_graphcpd.model_file import save_model

app = typer.Typer(
    help="Says when and where a network of sensors changed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _text(metavar: str, description: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=description, show_default=False)


def _assignments(pairs: list[str] | None) -> dict[str, str]:
    for pair in pairs or []:
        if "=" not in pair:
            raise InputError(f"--set takes NAME=VALUE, not {pair!r}")
    return {name.strip(): value.strip() for name, _, value in (pair.partition("=") for pair in pairs or [])}


_History = Annotated[list[str], Argument(metavar="HISTORY", help="Files, - or kafka://HOST:PORT/TOPIC.")]
_Graph = Annotated[str | None, _text("FILE", "An edge list or GraphML.")]
_Coordinates = Annotated[str | None, _text("FILE", "A CSV of ids with lat,lon or x,y.")]
_Detector = Annotated[str | None, _text("NAME", f"{', '.join(ALL_DETECTORS)}. The default is {DEFAULT_DETECTOR}.")]
_Tick = Annotated[str | None, _text("LENGTH", "Such as 1h. The default is inferred from the input.")]
_Train = Annotated[str | None, _text("N", "Learn from this many first ticks, or a duration.")]
_Interval = Annotated[str | None, _text("N", "Ticks between false incidents, or a duration such as 30d.")]
_Settings = Annotated[list[str] | None, _text("NAME=VALUE", "Any other setting; repeatable.", "--set")]


def _say_all(*lines: str) -> None:
    for line in lines:
        say(line)


@app.command()
def demo(
    scenario: Annotated[str, Argument(metavar="SCENARIO", help=", ".join(SCENARIOS))] = "sensors",
    seed: Annotated[int, Option(min=0, help="Another seed gives another network.")] = 0,
    keep: Annotated[Path | None, _text("DIR", "Keep the readings, model, job file and alarms in this folder.")] = None,
) -> None:
    """Plant changes in a simulated network, and see them found."""
    run_demo(scenario, seed, keep)


@app.command()
def fit(
    history: _History,
    out: Annotated[Path, _text("MODEL", "Where to write the model.")],
    graph: _Graph = None,
    coordinates: _Coordinates = None,
    detector: _Detector = None,
    tick: _Tick = None,
    train: _Train = None,
    false_alarm_every: _Interval = None,
    settings: _Settings = None,
) -> None:
    """Learn what is normal from a history. With no graph, each sensor's peers come from the data."""
    flags: dict[str, Any] = {
        "input": history,
        "output": out,
        "graph": graph,
        "coordinates": coordinates,
        "detector": detector,
    }
    flags |= {"tick": tick, "train": train, "false_alarm_every": false_alarm_every}
    job = load_job(None, flags | {"set": _assignments(settings), "until_end": True})
    summary = Summary(job.reads)
    check_writable(out)
    with progress(summary.accounts):
        model = fit_model(job, open_source(job), summary)
    save_model(model, out)
    _say_all(summary.accounts(), *summary.reasons(), f"Wrote {model} to {out}")


@app.command()
def learn(
    history: _History,
    out: Annotated[Path, _text("EDGES.csv", "Where to write the edge list.")],
    method: Annotated[str | None, _text("NAME", f"{', '.join(METHODS)}. The default is {DEFAULT_METHOD}.")] = None,
    tick: _Tick = None,
    train: _Train = None,
    settings: _Settings = None,
) -> None:
    """Learn which sensors belong together, as a graph for --graph."""
    flags = {"input": history, "output": out, "tick": tick, "train": train, "set": _assignments(settings)}
    job, summary = load_job(None, flags | {"until_end": True}), Summary()
    check_writable(out)
    with progress(summary.accounts):
        graph = learn_from(job, method, summary)
    write_edge_list(graph, out)
    _say_all(summary.accounts(), *summary.reasons(), f"Wrote {graph} to {out}")


@app.command()
def segment(history: _History, settings: _Settings = None) -> None:
    """Find when binary sensors changed how they depend on each other. Prints the changes and each graph as JSON."""
    flags = {"input": history, "detector": "structure", "set": _assignments(settings), "until_end": True}
    job, summary = load_job(None, flags), Summary()
    with progress(summary.accounts):
        segments = segment_from(job, summary)
    print(json.dumps({"changes": [each.start for each in segments[1:]], "segments": list(map(asdict, segments))}))
    _say_all(summary.accounts(), *summary.reasons())
    _say_all(*(f"From {each.start} to {each.end}: {len(each.edges):,} edges" for each in segments))


@app.command()
def run(
    job_file: Annotated[Path | None, Argument(metavar="JOB.toml", help="A job file. Flags override it.")] = None,
    inputs: Annotated[list[str] | None, _text("IN", "A file, - or kafka://HOST:PORT/TOPIC.", "--input")] = None,
    output: Annotated[str | None, _text("OUT", "Where events go. The default is standard output.")] = None,
    model: Annotated[str | None, _text("FILE", "A model from `graphcpd fit`.")] = None,
    graph: _Graph = None,
    coordinates: _Coordinates = None,
    topology: Annotated[str | None, _text("IN", "A file or topic of changes to the graph.")] = None,
    detector: _Detector = None,
    tick: _Tick = None,
    train: _Train = None,
    false_alarm_every: _Interval = None,
    settings: _Settings = None,
    shards: Annotated[str | None, _text("auto|vertex|N", "How the graph is divided among keys.")] = None,
    workers: Annotated[int | None, _text("N", "Worker threads.")] = None,
    processes: Annotated[int | None, _text("N", "Processes on this host.")] = None,
    hosts: Annotated[list[str] | None, _text("HOST:PORT", "Each process of a cluster; repeatable.", "--host")] = None,
    process_id: Annotated[int | None, _text("I", "Which of the hosts this is, from 0.")] = None,
    state: Annotated[str | None, _text("DIR", "Keep snapshots here, and resume from them.")] = None,
    metrics: Annotated[str | None, _text("[HOST:]PORT", "Serve /metrics and /healthz, on loopback by default.")] = None,
    scores: Annotated[str | None, _text("FILE", "Write every vertex's statistic ÷ threshold as CSV.")] = None,
    dead_letters: Annotated[str | None, _text("OUT", "Where rejected records go, with their reasons.")] = None,
    until_end: Annotated[bool, Option("--until-end", help="Stop at the topic's present end.")] = False,
) -> None:
    """Watch readings, and report incidents as JSON Lines."""
    flags = {
        "input": inputs or None,
        "output": output,
        "model": model,
        "topology": topology,
        "graph": graph,
        "coordinates": coordinates,
        "detector": detector,
        "tick": tick,
        "train": train,
        "false_alarm_every": false_alarm_every,
        "set": _assignments(settings),
        "shards": shards,
        "workers": workers,
        "processes": processes,
        "hosts": hosts or None,
        "process_id": process_id,
        "state": state,
        "metrics": metrics,
        "scores": scores,
        "dead_letters": dead_letters,
        "until_end": until_end or None,
    }
    job = load_job(job_file, flags)
    summary = Summary(job.reads)
    with progress(summary.headline):
        run_job(job, summary, abandon, end_phases)
    _say_all(summary.headline(), *summary.reasons())


@app.command()
def replay(
    file: Annotated[str, Argument(metavar="FILE", help="Readings as CSV or JSON Lines, or - for standard input.")],
    to: Annotated[str, _text("kafka://HOST:PORT/TOPIC", "The topic to send to.")],
    partitions: Annotated[int | None, Option(min=1, help="Create the topic with this many, if it is absent.")] = None,
    frames: Annotated[bool, Option("--frames", help="Send a record per timestamp, not per reading.")] = False,
    compact: Annotated[bool, Option("--compact", help="Send frames in MessagePack, not JSON.")] = False,
    binary: Annotated[bool, Option("--binary", help="Take true and false, and send them as 1 and 0.")] = False,
    settings: Annotated[list[str] | None, _text("kafka.NAME=VALUE", "An option for kafka-python.", "--set")] = None,
    rate: Annotated[float | None, Option(min=0, help="Timestamps a second. The default is flat out.")] = None,
) -> None:
    """Send a file's readings to a Kafka topic."""
    summary = Summary()
    options = {name.removeprefix("kafka."): value for name, value in _assignments(settings).items()}

    def status() -> str:
        return f"{summary.readings.total():,} readings sent and confirmed, {summary.rejected.total():,} rejected"

    shape: Shape = "compact" if compact else "frames" if frames else "readings"
    with progress(status):
        replay_file(
            file,
            Topic.at(to, resolve_options(options)),
            summary,
            shape=shape,
            rate=rate,
            partitions=partitions,
            binary=binary,
        )
    _say_all(status(), *summary.reasons())


@app.command()
def evaluate(
    events: Annotated[str, Argument(metavar="EVENTS", help="JSON Lines from `graphcpd run`, or -.")],
    known: Annotated[str, Argument(metavar="KNOWN", help="A CSV of start, and optionally end, vertices and id.")],
    grace: Annotated[str, _text("SPAN", "How long after its end an incident may still be found.")] = "0",
) -> None:
    """Score events against known incidents. Prints detections, delays and false alarms as JSON."""
    incidents, dates = read_known(known)
    result = evaluation.evaluate(read_events(events), incidents, parse_span(grace, "grace")[0], dates)
    print(json.dumps(result, indent=2))
    say("{detected} of {known} known incidents detected, {false_alarms} false alarms".format(**result))
