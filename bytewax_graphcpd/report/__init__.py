"""One self-contained HTML page of what a run found, as a file or served while the job runs."""
