"""Fifty faults, in a seeded order, on a job that is being fed all along. GRAPHCPD_CHAOS_SEED picks another order."""

import json
import os
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from confluent_kafka import KafkaException, Producer

from bytewax_graphcpd import configure, run, save_model
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.running import eventually, graphcpd, metric
from tests.support.topics import running

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]

SEED = int(os.environ.get("GRAPHCPD_CHAOS_SEED", 0))
FAULTS = {"kill_job": 14, "restart_broker": 8, "move_leaders": 12, "add_partition": 6, "open_transaction": 10}
MODEL = configure(scenes.awkward(), "dagfss", sigma=1, mean=0, tick=1, false_alarm_every=1000, hold=1)
# A brief change every 4 ticks gives events all along, so that a kill often falls between one and its snapshot.
VALUES = np.random.default_rng(SEED).normal(size=(30_000, 23)).round(3)
VALUES[np.arange(10, 30_000, 4), 7 * np.arange(10, 30_000, 4) % 23] += 15
TICK_SECONDS, IDLE_SECONDS = 0.1, 3
REPLICATED = {"min.insync.replicas": "2"}


class Feeder:
    """Sends a tick at a time, with an unreadable record in every third, and waits until it is confirmed."""

    def __init__(self, cluster, topic):
        self.topic, self.partitions, self.ticks, self.lock = topic, 3, 0, threading.Lock()
        config = {"bootstrap.servers": cluster.address, "enable.idempotence": True, "log_level": 0}
        config |= {"topic.metadata.refresh.interval.ms": 2000, "reconnect.backoff.max.ms": 1000}
        self.plain = Producer(config)
        self.transactional = Producer(config | {"transactional.id": topic, "transaction.timeout.ms": 600_000})
        self.transactional.init_transactions(120)
        self.held = None
        """The partition that has an open transaction, and whether that will be committed."""

    def run(self, done):
        while not done.wait(TICK_SECONDS):
            with self.lock:
                self._send_tick()

    def _send_tick(self):
        outcomes = []

        def send(producer, partition, value):
            producer.produce(self.topic, value, partition=partition, on_delivery=lambda why, _: outcomes.append(why))

        for record in scenes.records(VALUES[self.ticks : self.ticks + 1], [self.ticks]):
            partition = int(record["vertex"]) % self.partitions
            send(self.transactional if self.held == (partition, True) else self.plain, partition, json.dumps(record))
            if self.held == (partition, False):
                send(self.transactional, partition, json.dumps(record | {"value": 1e6}))
        if self.ticks % 3 == 0:
            send(self.plain, self.ticks % self.partitions, f"unreadable {self.ticks}")
        assert not self.plain.flush(300) and not self.transactional.flush(300) and not any(outcomes), outcomes
        self.ticks += 1

    def begin(self, partition, commits):
        self.finish()
        with self.lock:
            self.transactional.begin_transaction()
            self.held = partition, commits

    def finish(self):
        with self.lock:
            if self.held:
                (self.transactional.commit_transaction if self.held[1] else self.transactional.abort_transaction)(300)
            self.held = None

    def spread_over(self, partitions):
        def is_known(producer):
            with suppress(KafkaException):
                return len(producer.list_topics(self.topic, 5).topics[self.topic].partitions) == partitions

        eventually(lambda: is_known(self.plain) and is_known(self.transactional))
        with self.lock:
            self.partitions = partitions


class Chaos:
    """Each fault returns without waiting for the recovery, so that the next one often falls into it."""

    def __init__(self, cluster, log):
        self.cluster, self.log, self.chance, (self.port,) = cluster, log, random.Random(SEED), free_ports(1)
        self.topics = [cluster.topic([[1, 2, 3], [2, 3, 1], [3, 1, 2]], configs=REPLICATED) for _ in range(3)]
        self.feeder, self.job, self.statuses = Feeder(cluster, self.topics[0]), None, []

    def supervise(self, command, done):
        while not done.is_set():
            with running(self.log, *command, "--metrics", self.port) as self.job:
                while self.job.poll() is None and not done.wait(0.1):
                    pass
                self.statuses.append(self.job.poll())

    def await_work(self):
        eventually(lambda: self.job and self.job.poll() is None and metric(self.port, "rejected_total"), 300)

    def await_brokers(self):
        self.cluster.start()
        self.cluster.await_replicas(*self.topics)

    def kill_job(self):
        self.await_work()
        time.sleep(self.chance.uniform(0, 2))
        (job := self.job).kill()
        job.wait()

    def restart_broker(self):
        self.await_brokers()
        self.await_work()
        node = self.cluster.nodes[self.chance.choice([2, 3])]
        node.stop(gracefully=self.chance.random() < 0.25)
        node.launch()

    def move_leaders(self):
        self.await_brokers()
        for topic in self.topics:
            partition = self.chance.randrange(3)
            leader = self.cluster.partitions(topic)[partition]["leader_id"]
            self.cluster.move_leader(topic, partition, self.chance.choice(sorted({1, 2, 3} - {leader})))

    def add_partition(self):
        self.await_brokers()
        self.await_work()
        with self.cluster.admin() as admin:
            admin.create_partitions({self.topics[0]: self.feeder.partitions + 1})
        self.feeder.spread_over(self.feeder.partitions + 1)

    def open_transaction(self):
        """It stays open for longer than the idle timeout, and then during the next fault."""
        self.feeder.begin(self.chance.randrange(self.feeder.partitions), commits=self.chance.random() < 0.6)
        time.sleep(2 * IDLE_SECONDS)


def by_partition(cluster, topic):
    """All that a topic holds, in order."""
    found = {}
    for record in cluster.records(topic):
        found.setdefault(record.partition, []).append((record.key, record.value))
    return found


def test_fifty_faults_leave_the_output_of_an_undisturbed_run(cluster, client, tmp_path):
    save_model(MODEL, tmp_path / "model")
    chaos, done = Chaos(cluster, tmp_path / "log"), threading.Event()
    readings, alarms, letters = chaos.topics
    common = ["run", "--model", tmp_path / "model", "--input", cluster.url(readings), f"--set=client={client}"]
    command = [*common, "--output", cluster.url(alarms), "--dead-letters", cluster.url(letters)]
    command += ["--state", tmp_path / "state", "--scores", tmp_path / "scores", f"--set=idle_timeout={IDLE_SECONDS}"]
    faults = list(Counter(FAULTS).elements())
    chaos.chance.shuffle(faults)
    with ThreadPoolExecutor(2) as pool:
        tasks = pool.submit(chaos.feeder.run, done), pool.submit(chaos.supervise, command, done)
        try:
            for number, fault in enumerate(faults, 1):
                print(f"{time.strftime('%X')} fault {number} at tick {chaos.feeder.ticks}: {fault}", flush=True)
                getattr(chaos, fault)()
                if fault != "open_transaction":
                    chaos.feeder.finish()
                assert not any(task.done() and not task.result() for task in tasks)
            chaos.feeder.finish()
            chaos.await_brokers()
        finally:
            done.set()
    for task in tasks:
        task.result()
    graphcpd(*command, "--until-end")

    calm_alarms, calm_letters = (cluster.topic([[1]] * 3) for _ in range(2))
    outputs = ["--output", cluster.url(calm_alarms), "--dead-letters", cluster.url(calm_letters)]
    said = graphcpd(*common, *outputs, "--scores", tmp_path / "calm", "--until-end").stderr
    ticks, planted = chaos.feeder.ticks, [f"unreadable {tick}" for tick in range(0, chaos.feeder.ticks, 3)]
    expected = run(MODEL, VALUES[:ticks]).events
    print(
        f"{23 * ticks} readings, {len(expected)} events, {len(planted)} dead letters, exits {Counter(chaos.statuses)}"
    )
    assert len(faults) == 50 and len(expected) > 100
    assert f"{23 * ticks:,} readings used, 0 missing, 0 duplicates, {len(planted):,} rejected" in said
    assert by_partition(cluster, alarms) == by_partition(cluster, calm_alarms)
    assert sorted(map(json.dumps, cluster.read(alarms))) == sorted(map(json.dumps, expected))
    # No reading was rejected, and each one moved the scores just as it did in the undisturbed run.
    assert sorted(letter["record"] for letter in cluster.read(letters)) == sorted(planted)
    assert (tmp_path / "scores").read_text() == (tmp_path / "calm").read_text()
