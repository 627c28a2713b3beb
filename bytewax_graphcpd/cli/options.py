"""The flags that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bytewax_graphcpd.core.errors import InputError

if TYPE_CHECKING:
    from bytewax_graphcpd.job.spec import Job

# The names that help lists, each default first. Asking their registries would import SciPy.
DETECTORS = "scan", "dagfss", "agfss", "gfss", "cusum", "consensus-cusum", "graph-stream", "reception", "structure"
METHODS = "smoothness", "regression", "fgl-3sr", "igl-3sr"
ACTIONS = "silence", "unsilence", "accept", "false", "confirm", "replace", "retire", "budget"
SCENARIOS = "sensors", "plant", "graph-stream", "reception", "structure"


def text(metavar: str, description: str, *names: str) -> Any:
    """Declare a flag whose value is shown as `metavar`."""
    return Option(*names, metavar=metavar, help=description, show_default=False)


def one_of(names: tuple[str, ...]) -> Any:
    """Declare a flag that takes one of these names, and by default the first."""
    return text("NAME", f"{', '.join(names)}. The default is {names[0]}.")


History = Annotated[list[str], Argument(metavar="HISTORY", help="Files, folders, - or kafka://HOST:PORT/TOPIC.")]
OptionalHistory = Annotated[
    list[str] | None, Argument(metavar="HISTORY", help="Files, folders, - or kafka://HOST:PORT/TOPIC.")
]
JobFile = Annotated[Path | None, Argument(metavar="JOB.toml", help="A job file. Flags override it.")]
Inputs = Annotated[list[str] | None, text("IN", "A file, a folder, - or kafka://HOST:PORT/TOPIC.", "--input")]
ModelFile = Annotated[str | None, text("FILE", "A model from `graphcpd fit`.")]
GraphFile = Annotated[str | None, text("FILE", "An edge list, an adjacency matrix, GraphML or an EPANET .inp.")]
Coordinates = Annotated[str | None, text("FILE", "A CSV of ids with lat,lon or x,y.")]
Detector = Annotated[str | None, one_of(DETECTORS)]
Tick = Annotated[str | None, text("LENGTH", "Such as 1h, 1d or 1mo. The default is inferred from the input.")]
Train = Annotated[str | None, text("N", "Learn from this many first ticks, or a duration.")]
Interval = Annotated[str | None, text("N", "Ticks between false incidents, or a duration such as 30d.")]
Notify = Annotated[list[str] | None, text("URL", "A chat, mail, pager, webhook or Alertmanager; repeatable.")]
Control = Annotated[str | None, text("FILE|TOPIC", "The job's controls: a file, or kafka://HOST:PORT/TOPIC.")]
Settings = Annotated[list[str] | None, text("NAME=VALUE", "Any other setting; repeatable.", "--set")]


def assignments(pairs: list[str] | None) -> dict[str, str]:
    """Parse the NAME=VALUE pairs of `--set`."""
    for pair in pairs or []:
        if "=" not in pair:
            raise InputError(f"--set takes NAME=VALUE, not {pair!r}")
    return {name.strip(): value.strip() for name, _, value in (pair.partition("=") for pair in pairs or [])}


def job_of(arguments: dict[str, Any], **fixed: Any) -> "Job":
    """Build a job from a command's arguments.

    Those that are named as a job's keys override its file, if they were given.
    """
    from bytewax_graphcpd.job.spec import Job, load_job

    keys = {name: value for name, value in arguments.items() if name in Job.__struct_fields__ and value not in ([], ())}
    keys |= {"input": arguments["inputs"] or None, "until_end": arguments.get("until_end") or None}
    return load_job(arguments.get("job_file"), keys | {"set": assignments(arguments["settings"])} | fixed)
