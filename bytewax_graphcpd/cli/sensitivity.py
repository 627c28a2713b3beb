"""`graphcpd sensitivity`: reads a recording as a job would, and prints what the job's model would find in it."""

import json
import math
from collections.abc import Iterator

from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.cli.terminal import printable, progress, say
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.job.history import read_history
from bytewax_graphcpd.job.rejections import check_rejections
from bytewax_graphcpd.job.sources import open_source
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.summary import Summary
from bytewax_graphcpd.job.training import prepare_model, with_exclusions
from bytewax_graphcpd.model.sensitivity.measuring import Request, Sensitivity, check_has_sensitivity, measure
from bytewax_graphcpd.model.sensitivity.search import FOUND


def show_sensitivity(job: Job, request: Request, as_json: bool) -> None:
    """Measure the job's model on its input. Only the table or the JSON goes to standard output."""
    if not job.model:
        raise InputError("sensitivity is that of a model: give --model one from `graphcpd fit`")
    if job.topology:
        raise InputError("sensitivity is measured on the model's own graph, so it takes no topology")
    source, summary = open_source(job), Summary()
    check_has_sensitivity(model := prepare_model(job, source, None))
    model, timing = with_exclusions(job, model), Timing.of(model.clock_for(None), **job.timing)
    with progress(summary.accounts):
        recording = read_history(source, model.graph, timing, math.inf, summary)
        check_rejections(summary, job.most_rejected)
        measured = measure(model, recording, request)
    print(json.dumps(measured.record()) if as_json else "\n".join(_table(measured)))
    say(summary.accounts(), *summary.reasons())
    say(f"Planted {measured.faults.sum():,} faults. At these sizes, about {FOUND:.0%} are found in time.")
    warned = zip(model.graph.vertices, measured.unwatched, strict=True)
    say(*measured.notes, *(f"{name} {each.warning}" for name, each in warned if each), severity="warning")


def _table(measured: Sensitivity) -> Iterator[str]:
    """Yield lines that no terminal's width cuts short."""
    columns, table = [], measured.columns()
    del table["warning"]
    for name, cells in table.items():
        if name in ("vertex", "reason"):
            texts, align = [printable(cell or "") for cell in cells], str.ljust
        else:
            texts, align = ["-" if cell is None else f"{cell:.9g}" for cell in cells], str.rjust
        width = max(map(len, [name, *texts]))
        columns.append([align(text, width) for text in (name, *texts)])
    return ("  ".join(row).rstrip() for row in zip(*columns, strict=True))
