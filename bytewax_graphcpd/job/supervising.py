"""Decides whether a job is supervised: whether one key scores it, so that it can take controls and new sensors."""

from dataclasses import replace
from pathlib import Path

from bytewax_graphcpd.detectors.registry import choose_detector
from bytewax_graphcpd.job.learned import handed_over
from bytewax_graphcpd.job.spec import Job
from bytewax_graphcpd.job.state import read_manifest, watches_new_sensors
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.supervision.growth import Growth, check_supervision, growth_of
from bytewax_graphcpd.model.supervision.schedule import JOURNAL
from bytewax_graphcpd.operators.supervising import Supervision


def growth_for(job: Job, model: Model, watches: bool, shards: int) -> Growth | None:
    """Return how a job's sensors come and go, and refuse settings that it cannot follow."""
    growth = growth_of(model, job.tick, "watch" if watches else "reject", job.most_sensors, job.retire_after)
    if growth or job.control:
        check_supervision(model, growth, shards)
    if growth is None or job.model:
        return growth
    detector, picks_peers = choose_detector(job.detector, job.set), not (job.graph or job.coordinates)
    return replace(growth, detector=detector, picks_peers=picks_peers, improves=job.train is None)


def supervision_of(job: Job, model: Model, shards: int) -> Supervision | None:
    """Return how a job is supervised, if it is. One with state does as its folder says."""
    if not job.state:
        growth = growth_for(job, model, job.watches_new_sensors, shards)
        return Supervision(growth) if growth or job.control else None
    manifest = read_manifest(folder := Path(job.state))
    growth = growth_for(job, model, watches_new_sensors(manifest), shards)
    if not manifest.get("supervised"):
        return None
    before = handed_over(folder) if manifest.get("hands_over") else None
    return Supervision(growth, folder / JOURNAL, before)
