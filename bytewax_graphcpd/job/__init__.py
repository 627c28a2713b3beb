"""A whole job, from its settings to a dataflow."""

from bytewax_graphcpd.job.dataflow import job_flow

__all__ = ["job_flow"]
