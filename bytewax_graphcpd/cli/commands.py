"""The commands and their flags."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from bytewax_graphcpd.cli.demo import run_demo
from bytewax_graphcpd.cli.terminal import progress, say
from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.job.dataflow import build_flow, execute
from bytewax_graphcpd.job.replay import replay_file
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary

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


@app.command()
def demo(
    seed: Annotated[int, Option(min=0, help="Another seed gives another network.")] = 0,
    keep: Annotated[Path | None, _text("DIR", "Keep the readings, job file and alarms in this folder.")] = None,
) -> None:
    """Plant changes in a simulated network, and see them found."""
    run_demo(seed, keep)


@app.command()
def run(
    job_file: Annotated[Path | None, Argument(metavar="[JOB.toml]", help="A job file. Flags override it.")] = None,
    inputs: Annotated[list[str] | None, _text("IN", "A file, - or kafka://HOST:PORT/TOPIC.", "--input")] = None,
    output: Annotated[str | None, _text("OUT", "Where events go. The default is standard output.")] = None,
    graph: Annotated[str | None, _text("FILE", "An edge list or GraphML.")] = None,
    coordinates: Annotated[str | None, _text("FILE", "A CSV of ids with lat,lon or x,y.")] = None,
    detector: Annotated[str | None, _text("NAME", "dagfss (the default), agfss or gfss.")] = None,
    tick: Annotated[str | None, _text("LENGTH", "Such as 1h. The default is inferred from the input.")] = None,
    train: Annotated[str | None, _text("N", "Learn from this many first ticks, or a duration.")] = None,
    false_alarm_every: Annotated[str | None, _text("N", "Ticks between false incidents, or a duration.")] = None,
    settings: Annotated[list[str] | None, _text("NAME=VALUE", "Any other setting; repeatable.", "--set")] = None,
    shards: Annotated[str | None, _text("auto|vertex|N", "How the graph is divided among keys.")] = None,
    workers: Annotated[int | None, _text("N", "Worker threads.")] = None,
    scores: Annotated[str | None, _text("FILE", "Write every vertex's statistic ÷ threshold as CSV.")] = None,
    dead_letters: Annotated[str | None, _text("OUT", "Where rejected records go, with their reasons.")] = None,
    until_end: Annotated[bool, Option("--until-end", help="Stop at the topic's present end.")] = False,
) -> None:
    """Watch readings, and report incidents as JSON Lines."""
    flags = {
        "input": inputs or None,
        "output": output,
        "graph": graph,
        "coordinates": coordinates,
        "detector": detector,
        "tick": tick,
        "train": train,
        "false_alarm_every": false_alarm_every,
        "set": _assignments(settings),
        "shards": shards,
        "workers": workers,
        "scores": scores,
        "dead_letters": dead_letters,
        "until_end": until_end or None,
    }
    job, summary = load_job(job_file, flags), Summary()
    flow = build_flow(job, summary)
    try:
        with progress(summary.headline):
            execute(flow, job.workers)
    finally:
        for line in summary.lines():
            say(line)


@app.command()
def replay(
    file: Annotated[str, Argument(metavar="FILE", help="Readings as CSV or JSON Lines, or - for standard input.")],
    to: Annotated[str, _text("kafka://HOST:PORT/TOPIC", "The topic to send to.")],
    partitions: Annotated[int | None, Option(min=1, help="Create the topic with this many, if it is absent.")] = None,
    frames: Annotated[bool, Option("--frames", help="Send a record per timestamp, not per reading.")] = False,
    rate: Annotated[float | None, Option(min=0, help="Timestamps a second. The default is flat out.")] = None,
) -> None:
    """Send a file's readings to a Kafka topic."""
    summary = Summary()

    def status() -> str:
        return f"{summary.readings.total():,} readings sent and confirmed, {summary.rejected.total():,} rejected"

    with progress(status):
        replay_file(file, to, summary, frames=frames, rate=rate, partitions=partitions)
    for line in [status(), *summary.lines()[1:]]:
        say(line)
