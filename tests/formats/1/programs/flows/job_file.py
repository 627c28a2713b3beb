"""Any job file under Bytewax's own runner, which adds clusters and recovery.

JOB=job.toml python -m bytewax.run flows.job_file -i 0 -a "127.0.0.1:2101;127.0.0.1:2102"

Without JOB, it runs the job that `graphcpd demo --keep demo` leaves.
"""

import os

from bytewax_graphcpd.job import job_flow

flow = job_flow(os.environ.get("JOB", "demo/job.toml"))
