"""Metrics, logs, and the commands in docker/, run outside a container."""

import json
import os
import re
import subprocess
import tomllib
import urllib.error
import urllib.request
from functools import partial

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from bytewax_graphcpd import configure, run, save_model
from bytewax_graphcpd.connectors import FileSource, KafkaSource
from bytewax_graphcpd.connectors.kafka.topic import Topic
from bytewax_graphcpd.job import metrics
from bytewax_graphcpd.job.replay import replay_file
from bytewax_graphcpd.job.summary import Summary
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.running import GRAPHCPD, ROOT, background, eventually, graphcpd, json_lines, metric, read, rows


def get(port, path):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}{path}"
        ) as reply:
            return reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return ""


def scrape(port):
    samples = (sample for family in text_string_to_metric_families(get(port, "/metrics")) for sample in family.samples)
    return {
        "".join([sample.name, *(f" {value}" for value in sample.labels.values())]): sample.value for sample in samples
    }


def test_metrics_show_the_jobs_state(tmp_path):
    values, model, (port,) = (
        scenes.shifted()[:240],
        configure(scenes.awkward(), "dagfss", sigma=1, tick=1),
        free_ports(1),
    )
    values[150:, [8, 22]] = float("nan")
    save_model(model, tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--input", "-", "--shards", 3, "--metrics", port]
    expected = {
        "graphcpd_readings_total used": len(scenes.items(values[:237])),
        "graphcpd_rejected_total malformed": 1,
        "graphcpd_watermark": 237,
        "graphcpd_buffered_ticks": 3,
        "graphcpd_silent_vertices": 2,
        "graphcpd_open_incidents": sum(
            e["state"] == "open" and e["type"] == "alarm" for e in run(model, values).events
        ),
    }
    with background(
        *GRAPHCPD, "run", *flags, "--set", "once_per_tick=false", stdin=-1, stdout=subprocess.DEVNULL
    ) as job:
        job.stdin.write(scenes.write_jsonl(tmp_path / "in", [*scenes.records(values), "oops"]).read_text())
        job.stdin.flush()
        eventually(lambda: expected.items() <= scrape(port).items())
        assert expected["graphcpd_open_incidents"] and (get(port, "/healthz"), get(port, "/")) == ("ok\n", 404)


def test_a_dataflow_that_stops_reading_is_unhealthy(tmp_path, monkeypatch):
    source, (port,) = FileSource(path := scenes.write_jsonl(tmp_path / "in", ["{}"])), free_ports(1)
    monkeypatch.setattr(metrics, "_STUCK_SECONDS", 0)
    with metrics.serving(str(port), 0, Summary(), source):
        assert get(port, "/healthz") == "ok\n"
        part = source.build_part("in", str(path), None)
        part.next_batch()
        assert get(port, "/healthz") == 503
        part.close()


def test_logs_can_be_json():
    said = graphcpd("run", "--input", "absent", env=os.environ | {"GRAPHCPD_LOG_FORMAT": "json"}, status=2).stderr
    (line,) = json_lines(said)
    assert (line["level"], line["message"]) == ("error", "cannot read absent: No such file or directory")


def test_the_image_copies_what_exists_and_does_not_run_as_root():
    text = (ROOT / "docker/Dockerfile").read_text()
    copied = [name for line in re.findall(r"^COPY (?!--)(.*) \S+$", text, re.MULTILINE) for name in line.split()]
    assert "bytewax_graphcpd" in copied and all((ROOT / name).exists() for name in copied)
    assert re.findall(r"^USER (.*)", text, re.MULTILINE) == ["10001"]


def test_the_statefulset_runs_the_image_that_was_built_without_pulling_it_again():
    (container,) = yaml.safe_load((ROOT / "docker/statefulset.yaml").read_text())["spec"]["template"]["spec"][
        "containers"
    ]
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert (container["image"], container["imagePullPolicy"]) == (f"graphcpd:{version}", "IfNotPresent")
    assert f" -t {container['image']} " in (ROOT / "docker/Dockerfile").read_text()


def test_composes_topic_lasts_as_long_as_the_jobs_state():
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    kafka = compose["services"]["kafka"]
    mounted = {place: name for name, place in (volume.split(":") for volume in kafka.get("volumes", []))}
    assert mounted.get(kafka["environment"].get("KAFKA_LOG_DIRS")) in compose["volumes"]
    assert kafka["environment"]["KAFKA_LOG_RETENTION_MS"] == -1


def outside_a_container(arguments, broker, prefix, folder, port):
    here = {"kafka:9092/": f"{broker.address}/{prefix}-", "0.0.0.0:9464": f"127.0.0.1:{port}"}
    here |= {"0.0.0.0:8050": "127.0.0.1:0", "/data": f"{folder}/data", "/state": f"{folder}/state"}
    return [re.sub("|".join(map(re.escape, here)), lambda found: here[found[0]], each) for each in arguments]


@pytest.mark.slow
def test_compose_goes_on_at_its_second_start(broker, tmp_path):
    services, (port,) = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"], free_ports(1)
    simulate, feed, job = (
        outside_a_container(services[name]["command"], broker, "again", tmp_path, port)
        for name in ("simulate", "feed", "job")
    )
    graphcpd(*simulate)
    # Under Compose, the job would start again until the feed had made the topic.
    broker.topic(4, "again-sensors")
    with background(*GRAPHCPD, *feed), background(*GRAPHCPD, *job, stdout=-1) as first:
        eventually(lambda: metric(port, "readings_total") > 5000)
        first.terminate()
        before = first.communicate()[0]
    graphcpd(*simulate)
    graphcpd(*feed, "--rate", 0)
    second = graphcpd(*job, "--until-end")
    assert " 0 duplicates, 0 rejected" in second.stderr
    assert json_lines(before + second.stdout) == json_lines((tmp_path / "data/alarms.jsonl").read_text())


@pytest.mark.parametrize("shape", ["readings", "compact"])
def test_a_replay_resumes_with_what_the_topic_lacks(broker, tmp_path, shape):
    records, topic = scenes.records(scenes.shifted(5, 12)), Topic.at(broker.url(broker.topic(3)))
    records[20], records[40] = records[40], records[20]
    for count, left_out in (28, 0), (60, 28), (60, 60):
        file, summary = FileSource(scenes.write_jsonl(tmp_path / "in", records[:count]), sort=False), Summary()
        replay_file(file, topic, summary, shape, None, None, resume=True)
        assert summary.readings["filtered"] == left_out
    assert sorted(rows(read(KafkaSource(broker.url(topic.name), until_end=True)))) == sorted(rows(read(file)))


@pytest.mark.parametrize("deployment", ["compose", "statefulset"])
def test_the_commands_of_a_deployment_find_what_was_planted(deployment, broker, tmp_path):
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    (container,) = yaml.safe_load((ROOT / "docker/statefulset.yaml").read_text())["spec"]["template"]["spec"][
        "containers"
    ]
    (port,) = free_ports(1)
    local = partial(outside_a_container, broker=broker, prefix=deployment, folder=tmp_path, port=port)
    graphcpd(*local(services["simulate"]["command"]))
    graphcpd(*local(services["feed"]["command"]), "--rate", 0, "--frames")
    first = json_lines((tmp_path / "data/alarms.jsonl").read_text())[0]
    alarms, _ = (broker.topic(name=f"{deployment}-sensor-{name}") for name in ("alarms", "rejects"))
    arguments = local(services["job"]["command"] if deployment == "compose" else container["args"])
    with background(*GRAPHCPD, *arguments, "--set", "idle_timeout=1", stdout=-1) as job:
        found = (
            json.loads(job.stdout.readline()) if deployment == "compose" else eventually(lambda: broker.read(alarms))[0]
        )
        assert (found, get(port, container["livenessProbe"]["httpGet"]["path"])) == (first, "ok\n")
        job.terminate()
        assert job.wait(60) == 0
