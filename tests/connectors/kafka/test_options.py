"""A job's options for its client."""

import ssl

import pytest
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from bytewax_graphcpd import DeliveryError, InputError
from bytewax_graphcpd.connectors import KafkaSink, KafkaSource
from tests.support.topics import numbered, read_to_end

# The options that need kafka-python, since librdkafka has nothing like them.
OWN = {"proxy_url", "socks5_proxy", "sasl_kerberos_domain_name", "socket_options", "ssl_context", "kafka_client"}
OWN |= {f"{part}_{way}serializer" for part in ("key", "value") for way in ("", "de")} | {"partitioner"}
# A job would give these where kafka-python's default is None, or no number.
EXAMPLES = {"receive_buffer_bytes": 65536, "send_buffer_bytes": 65536, "ssl_ciphers": "HIGH", "api_version": (3, 9)}
EXAMPLES |= {"sasl_kerberos_name": "job", "group_instance_id": "one", "compression_type": "zstd", "client_id": "job"}
DEFAULTS = KafkaProducer.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG


def test_every_option_of_kafka_python_serves_confluent_kafka_too(broker):
    given = {name: value for name, value in (DEFAULTS | EXAMPLES).items() if value is not None and name not in OWN}
    del given["bootstrap_servers"]
    url = broker.url(broker.topic())
    writer = KafkaSink(url, options=given, client="confluent-kafka").build("out", 0, 1)
    writer.write_batch([(None, record) for _, record in numbered(range(3))])
    writer.close()
    assert read_to_end(KafkaSource(url, options=given, client="confluent-kafka", until_end=True))[0] == [0, 1, 2]


@pytest.mark.parametrize("name", sorted(OWN))
def test_an_option_that_cannot_be_translated_says_which_client_has_it(broker, name):
    with pytest.raises(InputError, match=f"nothing like the option {name}: use --set client=kafka-python"):
        KafkaSource(broker.url("any"), options={name: object()}, client="confluent-kafka")


@pytest.mark.parametrize(
    ("options", "module"),
    [
        ({}, "confluent"),
        ({"fetch_max_wait_ms": 10, "max_poll_records": 5}, "confluent"),
        ({"queued.min.messages": 10}, "confluent"),
        ({"ssl_context": ssl.create_default_context}, "kafka_python"),
        ({"sasl_mechanism": "AWS_MSK_IAM", "security_protocol": "SASL_PLAINTEXT"}, "kafka_python"),
        ({"fetch_max_bytes": 10}, "kafka_python"),
        ({"misspelt": 1}, "kafka_python"),
    ],
)
def test_auto_is_confluent_kafka_where_that_takes_the_options(options, module):
    from bytewax_graphcpd.connectors.kafka.libraries import library_named

    assert library_named("auto", options).consumer.__module__.endswith(f".{module}")


def test_auto_is_kafka_python_without_the_extra(monkeypatch):
    from bytewax_graphcpd.connectors.kafka import libraries

    monkeypatch.setattr(libraries, "find_spec", lambda name: None)
    assert libraries.library_named("auto", {}).consumer.__module__.endswith(".kafka_python")


def spellings(client, name, *others):
    return [name, name.replace("_", "."), *others] if client == "confluent-kafka" else [name]


def test_no_option_passes_over_deleted_records(broker, client, caplog):
    broker.send(topic := broker.topic(), numbered(range(10)))
    with broker.admin() as admin:
        admin.delete_records({TopicPartition(topic, 0): 5})
    for name in spellings(client, "auto_offset_reset", "topic.auto.offset.reset"):
        source = KafkaSource(broker.url(topic), options={name: "earliest"}, client=client, until_end=True)
        with pytest.raises(DeliveryError, match=r"3 records .* were deleted unread"):
            read_to_end(source, {f"{topic}/0": {"format": 1, "offset": 2}})
        assert f"kafka.{name} is ignored" in caplog.text and "skip_deleted" in caplog.text


def test_no_option_lets_a_refused_event_pass_for_confirmed(broker, client, caplog):
    url = broker.url(broker.topic(configs={"max.message.bytes": "200"}))
    for name in spellings(client, "acks", "request.required.acks"):
        options = {name: 0, "retries": 0, "max_in_flight_requests_per_connection": 9}
        writer = KafkaSink(url, options=options, client=client).build("out", 0, 1)
        with pytest.raises(DeliveryError, match="did not accept"):
            writer.write_batch([("key", "x" * 1000)])
        writer.close()
        assert all(f"kafka.{each} is ignored" in caplog.text for each in options)


def test_no_option_reads_an_aborted_transaction(broker, client):
    with broker.transaction() as producer:
        producer.send(topic := broker.topic(), b'{"vertex": "0", "time": 9, "value": 0}').get(60)
        producer.abort_transaction()
    broker.send(topic, numbered([0]))
    options = {"isolation_level": "read_uncommitted"}
    assert read_to_end(KafkaSource(broker.url(topic), options=options, client=client, until_end=True))[0] == [0]


def test_options_that_agree_with_ours_draw_no_warning_and_a_group_id_still_gets_the_offsets(broker, client, caplog):
    broker.send(topic := broker.topic(), numbered(range(4)))
    options = {"acks": "all", "enable_auto_commit": False, "isolation_level": "read_committed", "group_id": topic}
    read_to_end(KafkaSource(broker.url(topic), group="renamed", options=options, client=client, until_end=True))
    assert not [record for record in caplog.records if record.name.startswith("bytewax_graphcpd")]
    with KafkaConsumer(bootstrap_servers=broker.address, group_id=topic) as consumer:
        assert consumer.committed(TopicPartition(topic, 0)) == 4
