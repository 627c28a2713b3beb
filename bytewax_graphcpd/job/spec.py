"""What a job is asked to do: a job file, with the command line's flags over it."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from bytewax_graphcpd.alignment.timing import DEFAULT_IDLE_TIMEOUT
from bytewax_graphcpd.baseline.holidays import parse_holidays
from bytewax_graphcpd.connectors.formats.text import read_text
from bytewax_graphcpd.connectors.graphs.graph_format import GraphFormat
from bytewax_graphcpd.connectors.kafka.client import DEFAULT_CLIENT
from bytewax_graphcpd.connectors.kafka.topic import is_kafka
from bytewax_graphcpd.connectors.notify.sink import DEFAULT_QUEUE_SIZE, DEFAULT_WAIT
from bytewax_graphcpd.core.errors import InputError, check_format
from bytewax_graphcpd.core.patterns import parse_patterns
from bytewax_graphcpd.core.settings import parse_settings, unknown_name
from bytewax_graphcpd.detectors.contract import Reads
from bytewax_graphcpd.detectors.registry import REGISTRY, choose_detector, detector_named
from bytewax_graphcpd.graph.nearest import DEFAULT_NEIGHBOURS
from bytewax_graphcpd.incidents.sensor_rules import parse_rules
from bytewax_graphcpd.inputs.tables.input_format import is_broken, listed
from bytewax_graphcpd.job.plugins import import_plugins
from bytewax_graphcpd.model.runner import DEFAULT_JOB
from bytewax_graphcpd.model.storage import detector_in, modes_in, zone_in
from bytewax_graphcpd.records.whole_records import ADDERS

FORMAT = 1
DEFAULT_MOST_REJECTED = 0.5
DEFAULT_VIEW_MEGABYTES = 256
_GRAPH_SOURCES = ("model", "graph", "coordinates")
_FIXED_BY_MODEL = ("false_alarm_every", "train", "sigma")
_CSV_OUTPUTS = ("scores", "expected")
_OUTPUTS = ("output", "dead_letters", *_CSV_OUTPUTS, "report", "notify_queue")
# Text copied from a web page has no-break spaces around its keys.
_PASTED_SPACES = re.compile(r"(?m)^[\w \u00a0.-]*=[ \u00a0]*")
_TABLES = ("set", "kafka")
_PATHS = (
    "input",
    "state",
    "topology",
    "control",
    "sensors",
    "exclude",
    "protobuf_descriptor",
    *_GRAPH_SOURCES,
    *_OUTPUTS,
)
_SUPERVISED = ("control", "new_sensors", "most_sensors", "retire_after")
_NOT_FOR = {
    "readings": (),
    "binary": ("expected", "sigma", "exclude", "topology", *_SUPERVISED),
    "messages": ("expected", "sigma", "exclude", "topology", *_SUPERVISED, "once_per_tick"),
    "graphs": (
        "expected",
        "sigma",
        "exclude",
        "topology",
        *_SUPERVISED,
        "once_per_tick",
        "graph",
        "coordinates",
        "tick",
        "lateness",
    ),
}


class _BesideModel(msgspec.Struct):
    """The detector's settings that a job may give beside a model."""

    adapt: bool | None = None


class Job(GraphFormat, frozen=True, kw_only=True):
    """The keys of a job file. docs/reference/job-files.md describes each."""

    format: int = FORMAT
    name: str = DEFAULT_JOB
    input: str | list[str] = []
    output: str = "-"
    dead_letters: str | None = None
    scores: str | None = None
    expected: str | None = None
    report: str | None = None
    notify: Any = []
    """One URL or several. They are checked apart, since the error for a wrong type would quote a secret."""
    notify_queue: str | None = None
    notify_queue_size: Annotated[int, msgspec.Meta(ge=1)] = DEFAULT_QUEUE_SIZE
    notify_wait: float | str = DEFAULT_WAIT
    notify_max_age: float | str | None = None
    stalled_after: float | str | None = None
    most_rejected: Annotated[float, msgspec.Meta(ge=0, le=1)] = DEFAULT_MOST_REJECTED
    until_end: bool = False
    start: str = "earliest"
    group: str | None = None
    skip_deleted: bool = False
    client: str = DEFAULT_CLIENT
    kafka: dict[str, Any] = {}
    state: str | None = None
    snapshot_every: float | str | None = None
    metrics: str | int | None = None
    view: str | int | None = None
    view_hosts: str | list[str] = []
    view_url: str | None = None
    view_token: Any = None
    """It is checked apart, as `notify` is."""
    view_megabytes: Annotated[float, msgspec.Meta(gt=0, le=1e9)] = DEFAULT_VIEW_MEGABYTES
    model: str | None = None
    graph: str | None = None
    coordinates: str | None = None
    sensors: str | None = None
    topology: str | None = None
    control: str | None = None
    new_sensors: Literal["watch", "reject"] | None = None
    most_sensors: Annotated[int, msgspec.Meta(ge=1)] | None = None
    retire_after: float | str | None = None
    rule: Any = []
    """The `[[rule]]` tables."""
    neighbours: Annotated[int, msgspec.Meta(ge=1)] = DEFAULT_NEIGHBOURS
    plugins: str | list[str] = []
    detector: str | None = None
    false_alarm_every: float | str | None = None
    train: float | str | None = None
    sigma: Annotated[float, msgspec.Meta(gt=0)] | None = None
    exclude: str | None = None
    tick: float | str | None = None
    lateness: float | str | None = None
    idle_timeout: float | str = DEFAULT_IDLE_TIMEOUT
    once_per_tick: bool | None = None
    shards: int | str = "auto"
    workers: Annotated[int, msgspec.Meta(ge=1, le=256)] = 1
    processes: Annotated[int, msgspec.Meta(ge=1, le=256)] = 1
    hosts: list[Annotated[str, msgspec.Meta(pattern=r"^\S+:\d+$")]] = []
    process_id: Annotated[int, msgspec.Meta(ge=0)] = 0
    set: dict[str, Any] = {}
    """The detector's own settings."""

    @property
    def inputs(self) -> list[str]:
        """The inputs as a list."""
        return [self.input] if isinstance(self.input, str) else self.input

    @property
    def reads(self) -> Reads:
        """The kind of record in its input."""
        name = detector_in(self.model) if self.model else self.detector
        return detector_named(name).reads if name else "readings"

    @property
    def sensors_with_words(self) -> list[str]:
        """The ids and patterns of the sensors whose values may be words."""
        own = modes_in(self.model) if self.model else parse_patterns(self.set.get("drivers", ()))
        return [*listed(self.modes), *own]

    @property
    def adapt(self) -> bool | None:
        """Whether the model is to go on learning, if the job says."""
        return parse_settings(_BesideModel, {"adapt": self.set.get("adapt")}).adapt

    @property
    def watches_new_sensors(self) -> bool:
        """Whether unknown ids join a job that begins. By default they do if it has found its sensors by itself."""
        is_told = self.model or self.graph or self.coordinates or self.topology or str(self.shards) not in ("auto", "1")
        if self.new_sensors or is_told:
            return self.new_sensors == "watch"
        return choose_detector(self.detector, self.set).learns

    @property
    def timing(self) -> dict[str, Any]:
        """The keys that say when a tick closes, where they are given."""
        given = {"lateness": self.lateness, "idle_timeout": self.idle_timeout, "once_per_tick": self.once_per_tick}
        return {name: value for name, value in given.items() if value is not None}


def load_job(path: str | Path | None = None, overrides: Mapping[str, Any] | None = None, runs: bool = True) -> Job:
    """Load a job, and check it if it `runs`. An override of None leaves the file's value."""
    filed = _read_job_file(Path(path)) if path else {}
    given = _lift({name: value for name, value in (overrides or {}).items() if value is not None})
    if given.keys() & _GRAPH_SOURCES:
        filed = {name: value for name, value in filed.items() if name not in _GRAPH_SOURCES}
    job = parse_settings(Job, filed | given | {name: filed.get(name, {}) | given[name] for name in _TABLES})
    if runs:
        import_plugins(job.plugins)
        _check(job, path)
    if job.model and not job.timezone and Path(job.model).is_file():
        return msgspec.structs.replace(job, timezone=zone_in(job.model))
    return job


def _lift(keys: dict[str, Any]) -> dict[str, Any]:
    """Move the job's own keys out of `set`.

    `set` may hold any of the job's keys, so that those without a flag can be given on the command line.
    """
    settings, kafka = (keys.get(name, {}) for name in _TABLES)
    if not (isinstance(settings, dict) and isinstance(kafka, dict)):
        raise InputError("set and kafka must be tables")
    settings = {name.replace("-", "_"): value for name, value in settings.items()}
    lifted = {name: settings.pop(name) for name in Job.__struct_fields__ if name in settings}
    for name in [name for name in settings if name.startswith("kafka.")]:
        kafka = kafka | {name.removeprefix("kafka."): settings.pop(name)}
    return {name.replace("-", "_"): value for name, value in keys.items()} | lifted | {"set": settings, "kafka": kafka}


def _read_job_file(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        for number, line in enumerate(text.split("\n"), 1):
            if is_broken(line.partition("#")[0]):
                raise InputError(f"line {number} is not UTF-8, as TOML must be")
        keys = _lift(tomllib.loads(_PASTED_SPACES.sub(lambda found: found[0].replace("\u00a0", " "), text)))
        if isinstance(keys.get("format"), int):
            check_format("it", keys["format"], FORMAT)
        parse_settings(Job, keys)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None

    def beside_file(address: str | list[str]) -> Any:
        if isinstance(address, list):
            return list(map(beside_file, address))
        return address if address == "-" or is_kafka(address) else str(path.parent / address)

    if str(keys.get("decoder")).rpartition(":")[0].endswith(".py"):
        keys["decoder"] = beside_file(keys["decoder"])
    if "plugins" in keys:
        keys["plugins"] = [beside_file(each) if each.endswith(".py") else each for each in listed(keys["plugins"])]
    return keys | {name: beside_file(keys[name]) for name in _PATHS if name in keys}


def _check(job: Job, path: str | Path | None) -> None:
    if not job.inputs:
        raise InputError("there is no input: give --input a file, - or kafka://HOST:PORT/TOPIC")
    if len(set(map(is_kafka, job.inputs))) > 1:
        raise InputError("give topics or files as the input, not both")
    _check_processes(job)
    _check_for_slips(job)
    sources = [name for name in _GRAPH_SOURCES if getattr(job, name)]
    if len(sources) > 1 or (job.sigma and not sources):
        raise InputError("give one of --model, --graph and --coordinates")
    fixed = [name for name in _FIXED_BY_MODEL if getattr(job, name)]
    fixed += [name for name in job.set if name not in _BesideModel.__struct_fields__]
    if job.model and fixed:
        raise InputError(f"{fixed[0]} is fixed when a model is made: give it to `graphcpd fit`, not with --model")
    parse_holidays(job.set.get("holidays", ()))  # A slip should not wait for the history to be read.
    if job.topology and job.topology in ("-", *job.inputs):
        raise InputError("the topology needs a file or a topic of its own")
    if job.control and job.control in ("-", job.topology, *job.inputs):
        raise InputError("controls need a file or a topic of their own")
    parse_rules(job.rule)
    for name in _CSV_OUTPUTS:
        if is_kafka(getattr(job, name)):
            raise InputError(f"--{name} writes a CSV file, not a topic")
    if job.report and (job.report == "-" or is_kafka(job.report)):
        raise InputError("a report must go to a file")
    if job.sensors and not job.graph:
        raise InputError("sensors places them on an EPANET network, which --graph must name")
    read = [
        *job.inputs,
        job.sensors,
        job.topology,
        job.control,
        job.exclude,
        *(getattr(job, name) for name in _GRAPH_SOURCES),
        path,
    ]
    taken = {_identity(address): "read by the job" for address in read if address and address != "-"}
    for name in _OUTPUTS:
        address = getattr(job, name)
        if (
            address is None
            or (address == "-" and "-" not in (job.scores, job.expected))
            or Path(address).is_char_device()
        ):
            continue
        if _identity(address) in taken:
            raise InputError(f"{name} cannot be {address}, which is {taken[_identity(address)]}")
        is_data = not (is_kafka(address) or address == "-" or address.endswith((".npz", ".html")))
        if is_data and taken.keys() & set(Path(address).resolve().parents):
            raise InputError(f"{name} cannot be {address}, which is in a folder that the job reads")
        taken[_identity(address)] = f"the job's {name}"


def check_keys_apply(job: Job, reads: str) -> None:
    """Refuse a key that the job's kind of record would leave without effect."""
    if given := [name for name in _NOT_FOR[reads] if getattr(job, name) is not None]:
        raise InputError(f"{given[0]} does not apply when the input is {reads}")
    if job.is_mapped and reads in ADDERS:
        raise InputError(f"fields, filters and decoders are for readings, and the input is {reads}")


def _check_for_slips(job: Job) -> None:
    """Catch a mistyped key of the job's own, which would otherwise be compared only with the detector's."""
    settings = {name for detector in REGISTRY.values() for name in detector.__struct_fields__}
    for name in job.set.keys() - settings:
        close = difflib.get_close_matches(name, [*Job.__struct_fields__, *settings], n=1, cutoff=0.75)
        if close and close[0] not in settings:
            raise unknown_name("setting", name, close)


def _check_processes(job: Job) -> None:
    if "-" in job.inputs and (job.state or job.processes > 1 or job.hosts):
        raise InputError("standard input can be read only once and by one process, so not with state or a cluster")
    if job.hosts and job.processes > 1:
        raise InputError("give --processes for one host, or --host for each process, not both")
    if job.hosts and not job.model:
        raise InputError("every host must run the same model, so give --model")
    if job.process_id >= max(1, len(job.hosts)):
        raise InputError(f"process_id counts the hosts from 0, so it cannot be {job.process_id}")


def _identity(address: str | Path) -> object:
    return address if is_kafka(address) else Path(address).resolve()
