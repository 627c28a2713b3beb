"""Two hosts with network stacks of their own, and a job for them in which one is far behind."""

import json
import os
import shutil
import subprocess
import uuid
from contextlib import ExitStack, contextmanager

import networkx as nx
import numpy as np

from bytewax_graphcpd import configure, save_model
from tests.support.running import GRAPHCPD

# Reserved for documentation. The namespaces have no route but the link between them.
ADDRESSES = "192.0.2.1", "192.0.2.2"


def can_make_hosts():
    return shutil.which("ip") and os.geteuid() == 0


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)


class Host:
    def __init__(self, number):
        self.number, self.namespace = number, f"graphcpd-{uuid.uuid4().hex[:8]}"

    def inside(self, *command):
        return ["ip", "netns", "exec", self.namespace, *command]

    def job(self, *flags):
        cluster = [f"--host={address}:2101" for address in ADDRESSES]
        return self.inside(*GRAPHCPD, "run", *flags, *cluster, "--process-id", self.number)

    def set_link(self, state):
        ip("-n", self.namespace, "link", "set", "wire", state)


@contextmanager
def two_hosts():
    first, second = hosts = Host(0), Host(1)
    with ExitStack() as stack:
        for host in hosts:
            ip("netns", "add", host.namespace)
            stack.callback(ip, "netns", "delete", host.namespace)
        ip("-n", first.namespace, "link", "add", "wire", "type", "veth", "peer", "wire", "netns", second.namespace)
        for host, address in zip(hosts, ADDRESSES, strict=True):
            ip("-n", host.namespace, "address", "add", f"{address}/30", "dev", "wire")
            ip("-n", host.namespace, "link", "set", "lo", "up")
            host.set_link("up")
        yield hosts


def uneven_job(folder, behind, width, ticks=100_000, padding=0):
    """The flags of a job on two files, of `width` sensors each. The second begins `behind` ticks before the first.

    Padding leaves fewer ticks in each batch that a host reads.
    """
    values = np.random.default_rng(0).normal(size=(behind + ticks, 2 * width))
    # Each change spans the two files.
    values[np.arange(len(values)) % 10_000 > 9950, width - 2 : width + 2] += 4
    model = configure(nx.cycle_graph(2 * width), "dagfss", sigma=1, mean=0, tick=1, false_alarm_every=100_000)
    save_model(model, folder / "model")
    for number, first in enumerate([behind, 0]):
        own = range(number * width, (number + 1) * width)
        cells = ",".join(f"{json.dumps(str(vertex))}:%.2f" for vertex in own)
        template = '{"time":%d,"values":{' + cells + "}}" + " " * padding + "\n"
        with (folder / f"{number}.jsonl").open("w") as file:
            file.writelines(template % (tick, *row) for tick, row in enumerate(values[first:, own].tolist(), first))
    return ["--model", folder / "model", "--input", folder / "0.jsonl", "--input", folder / "1.jsonl", "--shards", 2]
