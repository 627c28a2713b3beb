"""From a job's settings and the start of its input to a model."""

import logging
import math

from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.clock import Clock
from bytewax_graphcpd.connectors.graph_files import read_coordinates, read_graph
from bytewax_graphcpd.connectors.source import ReadingSource
from bytewax_graphcpd.detectors import make_detector
from bytewax_graphcpd.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.job.history import infer_clock, read_history
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.model import Model, configure, fit
from bytewax_graphcpd.steps.chain import Block

log = logging.getLogger(__name__)

_DEFAULT_TRAINING = 500


def load_graph(job: Job) -> Graph:
    """The job's graph."""
    return read_graph(job.graph) if job.graph else read_coordinates(str(job.coordinates), job.neighbours)


def prepare_model(job: Job, graph: Graph, source: ReadingSource) -> Model:
    """Configure or train the job's detector. A trained one is silent over the ticks that it learned from."""
    make_detector(job.detector, job.set)  # A slip in a setting should not wait for the training.
    clock = infer_clock(source, graph) if job.tick is None else Clock.every(job.tick)
    log.info("%s, with ticks of %s%s", graph, clock, " (inferred)" if job.tick is None else "")
    options = {"tick": clock, "false_alarm_every": job.false_alarm_every, **job.set}
    if job.sigma is not None:
        model = configure(graph, job.detector, sigma=job.sigma, **options)
        return model if job.train is None else model.muted(int(_history(job, graph, source, clock).ticks[-1]))
    history = _history(job, graph, source, clock)
    log.info("Training on the first %s ticks", f"{len(history.ticks):,}")
    return fit(history.values, graph, job.detector, **options).muted(int(history.ticks[-1]))


def _history(job: Job, graph: Graph, source: ReadingSource, clock: Clock) -> Block:
    timing = Timing.of(clock, job.lateness, job.idle_timeout, job.once_per_tick)
    if job.train is None:
        # Reading on shows whether the input is so short that this much training would leave little to watch.
        history = read_history(source, graph, timing, _DEFAULT_TRAINING * (1 if source.is_live else 2))
        wanted = _DEFAULT_TRAINING if source.is_live else min(_DEFAULT_TRAINING, len(history.ticks) // 2)
    else:
        wanted = math.ceil(clock.count(job.train, "train"))
        history = read_history(source, graph, timing, max(wanted, 1))
    if not 2 <= wanted <= len(history.ticks):
        raise InputError(
            f"cannot train on {wanted:,} ticks of an input that has {len(history.ticks):,} usable ones: "
            "give --train a number from 2 to that, or state the noise with --set sigma=S"
        )
    return history.rows(slice(wanted))
