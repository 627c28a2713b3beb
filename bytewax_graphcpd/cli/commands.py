"""The commands and their flags. Each imports what it needs when it runs, so that help comes at once."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from bytewax_graphcpd.cli import options
from bytewax_graphcpd.cli.options import text
from bytewax_graphcpd.cli.terminal import abandon, end_phases, printable, progress, say
from bytewax_graphcpd.core.errors import InputError

if TYPE_CHECKING:
    from bytewax_graphcpd.job.spec import Job

_SIDE_EFFECTS = (
    "state",
    "group",
    "metrics",
    "view",
    "dead_letters",
    "scores",
    "expected",
    "notify_queue",
    "stalled_after",
)

app = typer.Typer(
    help="Says when and where a network of sensors changed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def demo(
    scenario: Annotated[str, Argument(metavar="SCENARIO", help=", ".join(options.SCENARIOS))] = "sensors",
    seed: Annotated[int, Option(min=0, help="Another seed gives another network.")] = 0,
    keep: Annotated[Path | None, text("DIR", "Keep the readings, model, job file and alarms in this folder.")] = None,
    live: Annotated[bool, Option("--live", help="Feed the readings slowly, and serve the live view.")] = False,
    view: Annotated[str | None, text("[HOST:]PORT", "Where --live serves it. The default is a free port.")] = None,
) -> None:
    """Plant changes in a simulated network, and see them found."""
    from bytewax_graphcpd.cli.demo import run_demo

    run_demo(scenario, seed, keep, view or ("0" if live else None))


@app.command()
def fit(
    out: Annotated[Path, text("MODEL", "Where to write the model.")],
    inputs: options.OptionalHistory = None,
    graph: options.GraphFile = None,
    coordinates: options.Coordinates = None,
    detector: options.Detector = None,
    tick: options.Tick = None,
    train: options.Train = None,
    false_alarm_every: options.Interval = None,
    settings: options.Settings = None,
    from_state: Annotated[Path | None, text("DIR", "Write what the job with this state has learned.")] = None,
) -> None:
    """Learn what is normal from a history. With no graph, each sensor's peers come from the data."""
    from bytewax_graphcpd.connectors.file_sink import check_writable
    from bytewax_graphcpd.job.rejections import check_rejections
    from bytewax_graphcpd.job.sources import open_source
    from bytewax_graphcpd.job.summary import Summary
    from bytewax_graphcpd.job.training import fit_model
    from bytewax_graphcpd.model.storage import save_model

    if from_state:
        others = inputs, graph, coordinates, detector, tick, train, false_alarm_every
        _write_learned(from_state, out, options.assignments(settings), any(others))
        return
    if not inputs:
        raise InputError("there is nothing to fit: give a HISTORY, or --from-state a job's state folder")
    job = options.job_of(locals(), output=out, until_end=True)
    summary = Summary(job.reads)
    check_writable(out)
    with progress(summary.accounts):
        model = fit_model(job, open_source(job), summary)
    check_rejections(summary, job.most_rejected)
    save_model(model, out)
    say(summary.accounts(), *summary.reasons(), f"Wrote {model} to {out}")


def _write_learned(state: Path, out: Path, settings: dict[str, str], has_options: bool) -> None:
    from bytewax_graphcpd.connectors.file_sink import check_writable
    from bytewax_graphcpd.job.learned import learned_model
    from bytewax_graphcpd.job.plugins import import_plugins
    from bytewax_graphcpd.model.storage import save_model

    if has_options or settings.keys() - {"plugins"}:
        raise InputError("--from-state takes all from the job's state, so give it only --out, and any plugins")
    if out.resolve().is_relative_to(state.resolve()):
        raise InputError(f"--out cannot be {out}, which is inside the job's state")
    import_plugins(settings.get("plugins", []))
    check_writable(out)
    save_model(model := learned_model(state), out)
    say(model.notes[-1], f"Wrote {model} to {out}")


@app.command()
def learn(
    inputs: options.History,
    out: Annotated[Path, text("EDGES.csv", "Where to write the edge list.")],
    method: Annotated[str | None, options.one_of(options.METHODS)] = None,
    tick: options.Tick = None,
    train: options.Train = None,
    settings: options.Settings = None,
) -> None:
    """Learn which sensors belong together, as a graph for --graph."""
    from bytewax_graphcpd.connectors.file_sink import check_writable
    from bytewax_graphcpd.connectors.graphs.edges import write_edge_list
    from bytewax_graphcpd.job.rejections import check_rejections
    from bytewax_graphcpd.job.summary import Summary
    from bytewax_graphcpd.job.tables import learn_from

    job, summary = options.job_of(locals(), output=out, until_end=True), Summary()
    check_writable(out)
    with progress(summary.accounts):
        graph = learn_from(job, method, summary)
    check_rejections(summary, job.most_rejected)
    write_edge_list(graph, out)
    say(summary.accounts(), *summary.reasons(), f"Wrote {graph} to {out}")


@app.command()
def segment(inputs: options.History, settings: options.Settings = None) -> None:
    """Find when binary sensors changed how they depend on each other. Prints the changes and each graph as JSON."""
    from bytewax_graphcpd.job.rejections import check_rejections
    from bytewax_graphcpd.job.summary import Summary
    from bytewax_graphcpd.job.tables import segment_from

    job, summary = options.job_of(locals(), until_end=True), Summary()
    with progress(summary.accounts):
        segments = segment_from(job, summary)
    check_rejections(summary, job.most_rejected)
    print(json.dumps({"changes": [each.start for each in segments[1:]], "segments": list(map(asdict, segments))}))
    say(summary.accounts(), *summary.reasons())
    say(*(f"From {each.start} to {each.end}: {len(each.edges):,} edges" for each in segments))


@app.command()
def run(
    job_file: options.JobFile = None,
    inputs: options.Inputs = None,
    output: Annotated[str | None, text("OUT", "Where events go. The default is standard output.")] = None,
    notify: options.Notify = None,
    model: options.ModelFile = None,
    graph: options.GraphFile = None,
    coordinates: options.Coordinates = None,
    topology: Annotated[str | None, text("IN", "A file or topic of changes to the graph.")] = None,
    control: options.Control = None,
    detector: options.Detector = None,
    tick: options.Tick = None,
    train: options.Train = None,
    false_alarm_every: options.Interval = None,
    settings: options.Settings = None,
    shards: Annotated[str | None, text("auto|vertex|N", "How the graph is divided among keys.")] = None,
    workers: Annotated[int | None, text("N", "Worker threads.")] = None,
    processes: Annotated[int | None, text("N", "Processes on this host.")] = None,
    hosts: Annotated[list[str] | None, text("HOST:PORT", "Each process of a cluster; repeatable.", "--host")] = None,
    process_id: Annotated[int | None, text("I", "Which of the hosts this is, from 0.")] = None,
    state: Annotated[str | None, text("DIR", "Keep snapshots here, and resume from them.")] = None,
    metrics: Annotated[str | None, text("[HOST:]PORT", "Serve /metrics and /healthz, on loopback by default.")] = None,
    view: Annotated[str | None, text("[HOST:]PORT", "Serve a live page of the job, on loopback by default.")] = None,
    scores: Annotated[str | None, text("FILE", "Write every vertex's statistic ÷ threshold as CSV.")] = None,
    expected: Annotated[str | None, text("FILE", "Write every reading with its forecast and band as CSV.")] = None,
    dead_letters: Annotated[str | None, text("OUT", "Where rejected records go, with their reasons.")] = None,
    report: Annotated[str | None, text("FILE", "Write an HTML report when the run ends.")] = None,
    until_end: Annotated[bool, Option("--until-end", help="Stop at the topic's present end.")] = False,
) -> None:
    """Watch readings, and report incidents as JSON Lines."""
    _watch(options.job_of(locals()))


def _watch(job: "Job") -> None:
    from bytewax_graphcpd.job.execution import run_job
    from bytewax_graphcpd.job.panics import explaining_panics
    from bytewax_graphcpd.job.rejections import check_rejections
    from bytewax_graphcpd.job.summary import Summary

    summary = Summary(job.reads)
    with explaining_panics(job.state, abandon), progress(summary.headline):
        was_stopped = run_job(job, summary, abandon, end_phases)
    say(*map(str, summary.receivers), *summary.budget(), summary.headline(), *summary.reasons())
    if job.report:
        say(f"Wrote the report to {job.report}")
    if not was_stopped:
        check_rejections(summary, job.most_rejected)


@app.command("control")
def control_job(
    action: Annotated[str, Argument(metavar="ACTION", help=f"{', '.join(options.ACTIONS)}, or list.")],
    vertices: Annotated[
        list[str] | None, Argument(metavar="[SENSOR]...", help="Ids, or patterns such as 'T1.*'.")
    ] = None,
    job_file: Annotated[
        Path | None, text("JOB.toml", "The job, for its control, state and time zone.", "--job")
    ] = None,
    control: options.Control = None,
    state: Annotated[str | None, text("DIR", "For list: the job's state, which knows what it has applied.")] = None,
    incident: Annotated[str | None, text("ID", "An incident, in place of sensors.")] = None,
    start: Annotated[
        str | None, text("TIME", "From when it holds. The default is at once.", "--start", "--time")
    ] = None,
    end: Annotated[str | None, text("TIME", "The last time of a silence.")] = None,
    duration: Annotated[str | None, text("SPAN", "How long a silence lasts, such as 2h.", "--for")] = None,
    false_alarm_every: options.Interval = None,
    comment: Annotated[str | None, text("TEXT", "Why, for whoever reads the record.")] = None,
    settings: options.Settings = None,
) -> None:
    """Tell a running job something, or list what is in force. Prints the records as JSON Lines."""
    from bytewax_graphcpd.job.controlling import controls_in_force, write_control
    from bytewax_graphcpd.job.spec import load_job

    job = load_job(job_file, {"control": control, "state": state, "set": options.assignments(settings)}, runs=False)
    fields = {"vertices": vertices, "incident": incident, "start": start, "end": end, "duration": duration}
    fields |= {"false_alarm_every": false_alarm_every, "comment": comment}
    if action == "list" and any(fields.values()):
        raise InputError("list takes only --job, --control, --state and --set")
    for record in controls_in_force(job) if action == "list" else [write_control(job, {"action": action} | fields)]:
        print(json.dumps(record))


@app.command()
def report(
    out: Annotated[Path, text("REPORT.html", "Where to write it.")],
    job_file: options.JobFile = None,
    inputs: options.Inputs = None,
    model: options.ModelFile = None,
    graph: options.GraphFile = None,
    coordinates: options.Coordinates = None,
    detector: options.Detector = None,
    tick: options.Tick = None,
    train: options.Train = None,
    false_alarm_every: options.Interval = None,
    settings: options.Settings = None,
) -> None:
    """Run over all the input that there is now, and write only an HTML report. A job's state is left alone."""
    from msgspec.structs import replace

    job = options.job_of(locals(), report=out, until_end=True, notify=[])
    _watch(replace(job, output=os.devnull, processes=1, hosts=[], process_id=0, **dict.fromkeys(_SIDE_EFFECTS)))


@app.command()
def check(
    job_file: options.JobFile = None,
    inputs: options.Inputs = None,
    model: options.ModelFile = None,
    graph: options.GraphFile = None,
    coordinates: options.Coordinates = None,
    detector: options.Detector = None,
    tick: options.Tick = None,
    settings: options.Settings = None,
    notify: options.Notify = None,
    send_test: Annotated[bool, Option("--send-test", help="Send a test notification to each receiver.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, for scripts.")] = False,
) -> None:
    """Read the graph and a sample of the input, and say what was understood. Nothing is written."""
    from msgspec.structs import replace

    from bytewax_graphcpd.job.checking import check_as_json, check_job
    from bytewax_graphcpd.job.receivers import check_receivers
    from bytewax_graphcpd.job.rejections import check_rejections
    from bytewax_graphcpd.job.summary import Summary

    job = replace(options.job_of(locals(), until_end=True), **dict.fromkeys(_SIDE_EFFECTS))
    summary = Summary(job.reads)
    for line in check_receivers(job, send_test):
        say(line)
    if as_json:
        print(check_as_json(job, summary))
    else:
        for line in check_job(job, summary):
            print(printable(line), flush=True)
        print(*map(printable, [summary.accounts(), *summary.reasons()]), sep="\n")
    check_rejections(summary, job.most_rejected)


@app.command()
def sensitivity(
    job_file: options.JobFile = None,
    inputs: options.Inputs = None,
    model: options.ModelFile = None,
    within: Annotated[list[str] | None, text("SPAN", "For a shift; repeatable. The default is 1h, 1d and 1w.")] = None,
    drift_within: Annotated[str | None, text("SPAN", "For a drift, or 0 for none. The default is 30d.")] = None,
    effort: Annotated[float, Option(help="A factor on the number of faults, and so on the time.")] = 1,
    seed: Annotated[int, Option(help="Another seed plants other faults.")] = 0,
    tick: options.Tick = None,
    settings: options.Settings = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, for scripts.")] = False,
) -> None:
    """Say how small a shift or drift a model finds at each sensor, by planting faults in a recording."""
    from msgspec.structs import replace

    from bytewax_graphcpd.cli.sensitivity import show_sensitivity
    from bytewax_graphcpd.model.sensitivity.measuring import Request

    job = replace(options.job_of(locals(), until_end=True), **dict.fromkeys(_SIDE_EFFECTS))
    show_sensitivity(job, Request(within or None, drift_within, effort, seed), as_json)


@app.command()
def replay(
    file: Annotated[str, Argument(metavar="FILE", help="Readings as CSV or JSON Lines, or - for standard input.")],
    to: Annotated[str, text("kafka://HOST:PORT/TOPIC", "The topic to send to.")],
    partitions: Annotated[int | None, Option(min=1, help="Create the topic with this many, if it is absent.")] = None,
    frames: Annotated[bool, Option("--frames", help="Send a record per timestamp, not per reading.")] = False,
    compact: Annotated[bool, Option("--compact", help="Send frames in MessagePack, not JSON.")] = False,
    binary: Annotated[bool, Option("--binary", help="Take true and false, and send them as 1 and 0.")] = False,
    settings: Annotated[list[str] | None, text("NAME=VALUE", "How to read the file, or kafka.NAME.", "--set")] = None,
    rate: Annotated[float | None, Option(min=0, help="Timestamps a second. The default is flat out.")] = None,
    resume: Annotated[bool, Option("--resume", help="Leave out the readings that the topic has already.")] = False,
) -> None:
    """Send a file's readings to a Kafka topic."""
    from bytewax_graphcpd.connectors.kafka.properties import resolve_options
    from bytewax_graphcpd.connectors.kafka.topic import Topic
    from bytewax_graphcpd.inputs.tables.input_format import InputFormat
    from bytewax_graphcpd.job.rejections import check_rejections
    from bytewax_graphcpd.job.replay import Shape, open_file, replay_file
    from bytewax_graphcpd.job.spec import DEFAULT_MOST_REJECTED
    from bytewax_graphcpd.job.summary import Summary

    summary = Summary()
    given = options.assignments(settings)
    reading = {name: given.pop(name) for name in InputFormat.__struct_fields__ if name in given}
    client = {name.removeprefix("kafka."): value for name, value in given.items()}

    def status() -> str:
        filtered = summary.readings["filtered"]
        sent = f"{summary.readings.total() - filtered:,} readings sent and confirmed"
        return f"{sent}, {summary.rejected.total():,} rejected" + (f", {filtered:,} filtered out" if filtered else "")

    shape: Shape = "compact" if compact else "frames" if frames else "readings"
    with progress(status):
        topic = Topic.at(to, resolve_options(client))
        replay_file(open_file(file, binary, reading), topic, summary, shape, rate, partitions, resume)
    say(status(), *summary.reasons())
    check_rejections(summary, DEFAULT_MOST_REJECTED)


@app.command()
def evaluate(
    events: Annotated[str, Argument(metavar="EVENTS", help="JSON Lines from `graphcpd run`, or -.")],
    known: Annotated[str, Argument(metavar="KNOWN", help="A CSV of start, and optionally end, vertices and id.")],
    grace: Annotated[str, text("SPAN", "How long after its end an incident may still be found.")] = "0",
    settings: Annotated[
        list[str] | None, text("NAME=VALUE", "How to read KNOWN, such as its timezone.", "--set")
    ] = None,
) -> None:
    """Score events against known incidents. Prints detections, delays and false alarms as JSON."""
    from bytewax_graphcpd.connectors.incident_files import read_events, read_known
    from bytewax_graphcpd.core.clock import parse_span
    from bytewax_graphcpd.core.settings import parse_settings
    from bytewax_graphcpd.detectors.registry import REGISTRY
    from bytewax_graphcpd.incidents import evaluation
    from bytewax_graphcpd.inputs.tables.input_format import InputFormat

    incidents, dates = read_known(known, parse_settings(InputFormat, options.assignments(settings)))
    span, has_unit = parse_span(grace, "grace")
    if has_unit:
        span *= evaluation.second_of(incidents)
    momentary = [name for name, detector in REGISTRY.items() if not detector.closes_incidents]
    result = evaluation.evaluate(read_events(events), incidents, span, dates, momentary)
    print(json.dumps(result, indent=2))
    say("{detected} of {known} known incidents detected, {false_alarms} false alarms".format(**result))
