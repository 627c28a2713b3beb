"""The console: one self-contained page of what a run found, written as a report or served while the job runs."""
