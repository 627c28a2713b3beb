"""A real Apache Kafka on loopback: one node with every kind of login and an authorizer, or three plain ones."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import closing, suppress
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ResourcePattern,
    ResourceType,
    UserScramCredentialDeletion,
    UserScramCredentialUpsertion,
)
from kafka.errors import KafkaError

VERSION = "4.1.1"
POM = f"""<project><modelVersion>4.0.0</modelVersion>
<groupId>tests</groupId><artifactId>broker</artifactId><version>1</version><dependencies>
<dependency><groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{VERSION}</version></dependency>
<dependency><groupId>org.apache.kafka</groupId><artifactId>kafka-tools</artifactId><version>{VERSION}</version></dependency>
</dependencies></project>"""


def kafka_jars():
    """Kafka's jars, resolved once by Maven into the user's cache."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "bytewax-graphcpd"
    jars = cache / f"kafka-{VERSION}"
    if not jars.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            (Path(scratch) / "pom.xml").write_text(POM)
            goal = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
            subprocess.run(["mvn", "-q", "-B", goal, "-DoutputDirectory=jars"], cwd=scratch, check=True)
            if not jars.is_dir():
                shutil.move(Path(scratch) / "jars", jars)
    return jars


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [server.getsockname()[1] for server in sockets]
    for server in sockets:
        server.close()
    return ports


def java(heap):
    return ["java", f"-Xmx{heap}", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", f"{kafka_jars()}/*"]


def _wait(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while True:
        with suppress(KafkaError):
            if condition():
                return
        assert time.monotonic() < deadline, "Kafka did not get there"
        time.sleep(0.2)


class Node:
    """One Kafka process. Node 1 is also the controller."""

    def __init__(self, folder, number, ports, heap, settings, listeners=()):
        port, controller = ports
        self.number, self.address, self._java = number, f"127.0.0.1:{port}", java(heap)
        self._config, self._log = folder / f"node-{number}.properties", folder / f"node-{number}.log"
        advertised = ",".join([f"PLAINTEXT://{self.address}", *listeners])
        usual = {
            "process.roles": "broker,controller" if number == 1 else "broker",
            "node.id": number,
            "controller.quorum.voters": f"1@127.0.0.1:{controller}",
            "listeners": advertised + (f",CONTROLLER://127.0.0.1:{controller}" if number == 1 else ""),
            "advertised.listeners": advertised,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
            "controller.listener.names": "CONTROLLER",
            "log.dirs": folder / f"data-{number}",
            "log.cleaner.dedupe.buffer.size": 2**21,
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
        }
        self._config.write_text("".join(f"{name}={value}\n" for name, value in (usual | settings).items()))
        storage = ["kafka.tools.StorageTool", "format", "-t", "graphcpd-test-cluster0", "-c", self._config]
        subprocess.run([*self._java, *storage], capture_output=True, check=True)
        self._process = None

    @property
    def is_running(self):
        return self._process is not None and self._process.poll() is None

    def launch(self):
        if not self.is_running:
            with self._log.open("a") as log:
                self._process = subprocess.Popen([*self._java, "kafka.Kafka", self._config], stdout=log, stderr=log)

    def start(self):
        def is_listed():
            assert self.is_running, "Kafka did not start:\n" + self._log.read_text()[-3000:]
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", int(self.address.rpartition(":")[2]))):
                    return False
            with closing(KafkaAdminClient(bootstrap_servers=self.address)) as admin:
                return self.number in [broker["broker_id"] for broker in admin.describe_cluster()["brokers"]]

        self.launch()
        _wait(is_listed)

    def stop(self, gracefully=False):
        if self.is_running:
            self._process.terminate() if gracefully else self._process.kill()
            self._process.wait()


class _Kafka:
    """`address` is that of a plain listener, whose clients may do anything."""

    def __init__(self, nodes):
        self.nodes, self.address = {node.number: node for node in nodes}, nodes[0].address

    def tool(self, main_class, *arguments, stdin=None):
        """Run one of Kafka's own command-line tools."""
        command = [*java("256m"), main_class, *map(str, arguments)]
        return subprocess.run(command, input=stdin, capture_output=True, text=True, check=True, timeout=120).stdout

    def start(self):
        """Start the nodes that are not running."""
        for node in self.nodes.values():
            node.launch()
        for node in self.nodes.values():
            node.start()

    def stop(self):
        for node in self.nodes.values():
            node.stop()

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.address))

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def topic(self, partitions=1, name=None, configs=None):
        """`partitions` is their number, or a list of each one's brokers."""
        name = name or f"topic-{uuid.uuid4().hex[:8]}"
        is_count = isinstance(partitions, int)
        layout = {"num_partitions": partitions} if is_count else {"assignments": dict(enumerate(partitions))}
        with self.admin() as admin:
            admin.create_topics({name: layout | {"configs": configs or {}}})
            admin.wait_for_topics([name], 60_000)
        return name

    def delete(self, topic):
        with self.admin() as admin:
            admin.delete_topics([topic])
            _wait(lambda: topic not in admin.list_topics())

    def partitions(self, topic):
        """Each partition's `leader_id`, `isr_nodes` and so on."""
        with self.admin() as admin:
            return sorted(admin.describe_topics([topic])[0]["partitions"], key=lambda each: each["partition_index"])

    def transaction(self):
        """A producer whose transaction has begun."""
        producer = KafkaProducer(
            bootstrap_servers=self.address, transactional_id=uuid.uuid4().hex, transaction_timeout_ms=600_000
        )
        producer.init_transactions()
        producer.begin_transaction()
        return producer

    def send(self, topic, records, **options):
        """Send (partition, record) pairs. A dict goes as JSON."""
        with KafkaProducer(bootstrap_servers=self.address, linger_ms=20, batch_size=2**17, **options) as producer:
            futures = [
                producer.send(topic, json.dumps(r).encode() if isinstance(r, dict) else r, b"k", partition=partition)
                for partition, r in records
            ]
            for future in futures:
                future.get(60)

    def records(self, topic):
        """Everything in a topic now, through a plain consumer."""
        with KafkaConsumer(bootstrap_servers=self.address, auto_offset_reset="earliest") as consumer:
            parts = [TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic)]
            consumer.assign(parts)
            ends, records = consumer.end_offsets(parts), []
            while any(consumer.position(part) < end for part, end in ends.items()):
                records += [record for batch in consumer.poll(200).values() for record in batch]
            return records

    def read(self, topic):
        return [json.loads(record.value) for record in self.records(topic)]


class Broker(_Kafka):
    """One node, with three more listeners.

    `secure_address` wants TLS, under `certificate`, and the user "tester" with `password`. `mutual_address` wants that
    certificate, with `key`, from the client too. `login_address` takes SCRAM and unsigned OAuth tokens, asks again
    every two seconds, and allows only what `allow` has.
    """

    def __init__(self, folder):
        folder, self.password = Path(folder), uuid.uuid4().hex
        *ports, secure, mutual, login = free_ports(5)
        self.secure_address, self.mutual_address, self.login_address = (
            f"127.0.0.1:{n}" for n in (secure, mutual, login)
        )
        self.certificate, self.key = make_certificate(folder, "broker")
        (folder / "keys.pem").write_text(self.key.read_text() + self.certificate.read_text())
        security = "org.apache.kafka.common.security"
        settings = {
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL,MUTUAL:SSL,"
            "LOGIN:SASL_PLAINTEXT",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "keys.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.certificate,
            "listener.name.mutual.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": f"{security}.plain.PlainLoginModule required "
            f'user_tester="{self.password}";',
            "listener.name.login.sasl.enabled.mechanisms": "SCRAM-SHA-256,OAUTHBEARER",
            "listener.name.login.connections.max.reauth.ms": 2000,
            "listener.name.login.scram-sha-256.sasl.jaas.config": f"{security}.scram.ScramLoginModule required;",
            "listener.name.login.oauthbearer.sasl.jaas.config": f"{security}.oauthbearer.OAuthBearerLoginModule "
            'required unsecuredLoginStringClaim_sub="broker";',
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:tester;User:CN=broker",
            "log.cleaner.backoff.ms": 300,
        }
        listeners = [f"SASL_SSL://{self.secure_address}", f"MUTUAL://{self.mutual_address}"]
        super().__init__([Node(folder, 1, ports, "1g", settings, [*listeners, f"LOGIN://{self.login_address}"])])

    def user(self):
        """Make a user who may do nothing. Return the name, and the client options for `login_address`."""
        name = f"user-{uuid.uuid4().hex[:8]}"
        with self.admin() as admin:
            admin.alter_user_scram_credentials([UserScramCredentialUpsertion(name, "SCRAM-SHA-256", self.password)])
        options = {"security_protocol": "SASL_PLAINTEXT", "sasl_mechanism": "SCRAM-SHA-256"}
        return name, options | {"sasl_plain_username": name, "sasl_plain_password": self.password}

    def remove_user(self, name):
        with self.admin() as admin:
            admin.alter_user_scram_credentials([UserScramCredentialDeletion(name, "SCRAM-SHA-256")])

    def allow(self, user, *rights):
        """Each right is such as ("READ", "TOPIC", name)."""
        acls = [
            ACL(
                f"User:{user}",
                "*",
                ACLOperation[what],
                ACLPermissionType.ALLOW,
                ResourcePattern(ResourceType[kind], name),
            )
            for what, kind, name in rights
        ]
        with self.admin() as admin:
            assert not admin.create_acls(acls)["failed"]
            _wait(lambda: admin.describe_acls(acls[-1])[0])


class Cluster(_Kafka):
    """Three nodes. Tests may stop nodes 2 and 3, since node 1 has the controller and the coordinators."""

    def __init__(self, folder):
        controller, *ports = free_ports(4)
        settings = {
            "broker.heartbeat.interval.ms": 500,
            "broker.session.timeout.ms": 6000,
            "auto.leader.rebalance.enable": "false",
            "num.io.threads": 2,
            "num.network.threads": 1,
        }
        nodes = [Node(Path(folder), n, (port, controller), "384m", settings) for n, port in enumerate(ports, 1)]
        super().__init__(nodes)

    def __enter__(self):
        super().__enter__()
        # Kafka would put these on any one node.
        for name in ("__consumer_offsets", "__transaction_state"):
            self.topic([[1]], name, {"cleanup.policy": "compact"})
        return self

    def await_leaders(self, topic, *leaders):
        _wait(lambda: [each["leader_id"] for each in self.partitions(topic)] == list(leaders))

    def await_replicas(self, *topics):
        """Wait until every replica is in sync."""
        for topic in topics:
            _wait(lambda t=topic: all(len(p["isr_nodes"]) == len(p["replica_nodes"]) for p in self.partitions(t)))

    def move_leader(self, topic, partition, leader):
        """Hand a partition to another of its replicas."""
        replicas = sorted(self.partitions(topic)[partition]["replica_nodes"], key=lambda node: node != leader)

        def has_moved():
            with self.admin() as admin:
                admin.alter_partition_reassignments({TopicPartition(topic, partition): replicas})
                admin.elect_leaders(0, {topic: [partition]})
            return self.partitions(topic)[partition]["leader_id"] == leader

        _wait(has_moved)


def make_certificate(folder, name):
    """A certificate for 127.0.0.1 that signs itself, and its key."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = ["openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    command += ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key
