"""A real Apache Kafka, as one KRaft node on loopback."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import closing
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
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


class Broker:
    """`secure_address` wants TLS, under `certificate`, and the user "tester" with `password`."""

    def __init__(self, folder):
        self.folder, self.password = Path(folder), uuid.uuid4().hex
        port, controller, secure = free_ports(3)
        self.secure_address, self.certificate = f"127.0.0.1:{secure}", self.folder / "broker.pem"
        keys = ["-keystore", self.folder / "keys.p12", "-storepass", self.password, "-alias", "broker"]
        identity = ["-keyalg", "EC", "-dname", "CN=127.0.0.1", "-ext", "SAN=ip:127.0.0.1"]
        for action in (["-genkeypair", *identity], ["-exportcert", "-rfc", "-file", self.certificate]):
            subprocess.run(["keytool", *action, *keys], check=True, capture_output=True)
        listeners = f"PLAINTEXT://127.0.0.1:{port},SASL_SSL://{self.secure_address}"
        login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_tester="{self.password}";'
        self.address = f"127.0.0.1:{port}"
        self._java = ["java", "-Xmx1g", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", f"{kafka_jars()}/*"]
        self._config = self.folder / "server.properties"
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{controller}",
            "listeners": f"{listeners},CONTROLLER://127.0.0.1:{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": login,
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.location": self.folder / "keys.p12",
            "ssl.keystore.password": self.password,
            "controller.listener.names": "CONTROLLER",
            "log.dirs": self.folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
        }
        self._config.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        self.tool("kafka.tools.StorageTool", "format", "-t", "graphcpd-test-cluster0", "-c", self._config)

    def tool(self, main_class, *arguments, stdin=None):
        """Run one of Kafka's own command-line tools."""
        command = [*self._java, main_class, *map(str, arguments)]
        return subprocess.run(command, input=stdin, capture_output=True, text=True, check=True, timeout=120).stdout

    def start(self):
        with (self.folder / "broker.log").open("a") as log:
            self._process = subprocess.Popen([*self._java, "kafka.Kafka", self._config], stdout=log, stderr=log)
        deadline = time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                KafkaAdminClient(bootstrap_servers=self.address, bootstrap_timeout_ms=1000).close()
                return
            except KafkaError:
                continue
        self.stop()
        raise RuntimeError("Kafka did not start:\n" + (self.folder / "broker.log").read_text()[-3000:])

    def stop(self):
        self._process.kill()
        self._process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.address))

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def topic(self, partitions=1, name=None, configs=None):
        name = name or f"topic-{uuid.uuid4().hex[:8]}"
        with self.admin() as admin:
            admin.create_topics(
                {name: {"num_partitions": partitions, "configs": configs or {}}}, wait_for_metadata=True
            )
        return name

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
