"""The memory of two hosts, as one's input falls further behind the other's. It needs root and iproute2."""

import subprocess
import time
from contextlib import ExitStack, suppress

from benchmarks.common import print_table
from benchmarks.speed.measuring import GRAPHCPD, peak_mebibytes
from tests.support.hosts import can_make_hosts, two_hosts, uneven_job
from tests.support.running import background


def peaks(*commands):
    with ExitStack() as stack:
        jobs = [stack.enter_context(background(*command, stderr=subprocess.DEVNULL)) for command in commands]
        most = [0] * len(jobs)
        while any(job.poll() is None for job in jobs):
            for number, job in enumerate(jobs):
                with suppress(OSError):
                    most[number] = max(most[number], peak_mebibytes(job.pid))
            time.sleep(0.05)
        assert not any(job.returncode for job in jobs)
    return most


def memory(folder):
    if not can_make_hosts():
        print("This needs root and iproute2.\n")
        return
    rows, level = [], None
    for behind in 0, 50_000, 100_000:
        flags = uneven_job(folder, behind, width=30)
        (alone,) = peaks([*GRAPHCPD, "run", *flags, "--output", folder / "alone"])
        with two_hosts() as hosts:
            both = peaks(*(host.job(*flags, "--output", folder / "both") for host in hosts))
        assert (folder / "both").read_text() == (folder / "alone").read_text() != ""
        level = level or max(both)
        rows.append([f"{behind:,}", *(f"{each:.0f}" for each in (alone, *both)), f"{max(both) / level:.2f}"])
    print_table(["Ticks behind", "One process, MiB", "Host 0", "Host 1", "Larger host ÷ first row's"], rows)
