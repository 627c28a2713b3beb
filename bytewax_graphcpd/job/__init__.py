"""A whole job, from its settings to a dataflow."""

from typing import TYPE_CHECKING

from bytewax_graphcpd.core.lazy import on_use

if TYPE_CHECKING:
    from bytewax_graphcpd.job.dataflow import job_flow
else:
    __getattr__, __dir__ = on_use(__name__, {"dataflow": ["job_flow"]})

__all__ = ["job_flow"]
