"""Jobs that take controls and new sensors, through the command line, on files and on a real broker."""

import json
import os
import random
import re
import shlex
import shutil
import signal
import subprocess
import time
from functools import cache

import networkx as nx
import numpy as np
import pytest

import bytewax_graphcpd as gcpd
from bytewax_graphcpd.connectors import KafkaSource
from bytewax_graphcpd.job.history import first_mentions
from tests.end_to_end.test_recovery import children
from tests.operators.test_supervising import CONTROLS, fleet, scene
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.receivers import Webhook
from tests.support.running import GRAPHCPD, ROOT, background, eventually, graphcpd, json_lines, metric, validate


@pytest.fixture
def flags(tmp_path):
    gcpd.save_model(scene()[0], tmp_path / "model")
    return ["run", "--model", tmp_path / "model", "--input", tmp_path / "in", "--state", tmp_path / "state"]


def feed(tmp_path, ticks):
    scenes.write_jsonl(tmp_path / "in", scenes.records(scene()[1][:ticks]))


@pytest.mark.parametrize("shards", [1, 3])
def test_existing_state_gains_controls_and_its_open_incident_can_be_accepted(tmp_path, flags, shards):
    feed(tmp_path, 240)
    (opened, *_) = before = json_lines(graphcpd(*flags, "--shards", shards).stdout)
    graphcpd("control", "accept", "--incident", opened["incident"], "--time", 250, "--control", tmp_path / "controls")
    feed(tmp_path, 400)
    events = before + json_lines(graphcpd(*flags, "--shards", shards, "--control", tmp_path / "controls").stdout)
    assert [(each["time"], each["incident"]) for each in events if each.get("reason") == "accepted"] == [
        (250, opened["incident"])
    ]
    if shards == 1:
        assert events == gcpd.run(*scene(), controls=json_lines((tmp_path / "controls").read_text())).events
    assert not graphcpd(*flags, "--shards", shards).stdout


def test_bad_controls_are_dead_letters_and_the_list_says_what_became_of_each(tmp_path, flags):
    feed(tmp_path, 310)
    late = {"action": "retire", "vertices": ["1"], "time": 900}
    path = scenes.write_jsonl(tmp_path / "controls", ["{oops", *CONTROLS, {"action": "false", "incident": "x"}, late])
    done = graphcpd(*flags, "--control", path, "--dead-letters", tmp_path / "dead")
    assert json_lines(done.stdout) == gcpd.run(scene()[0], scene()[1][:310], controls=CONTROLS).events
    assert " 0 rejected" in done.stderr and "2 controls refused" in done.stderr
    validate("dead-letter", letters := json_lines((tmp_path / "dead").read_text()))
    validate("control", [*CONTROLS, late])
    assert [each["origin"]["position"] for each in letters] == [1, 5]
    listed = json_lines(graphcpd("control", "list", "--control", path, "--state", tmp_path / "state").stdout)
    assert [(each["status"], each.get("action")) for each in listed] == [
        *[("refused", None), ("refused", "false"), ("waiting", "retire"), ("in force", "silence")]
    ]


def test_without_state_the_list_leaves_out_what_is_undone_or_past(tmp_path):
    from bytewax_graphcpd.job.controlling import controls_in_force, write_control
    from bytewax_graphcpd.job.spec import Job

    job = Job(control=str(tmp_path / "controls"))
    (tmp_path / "controls").write_text('{"action": "silence", "vertices": ["past"], "end": "2020-01-01"}')
    for action, name, more in [("silence", "a", {}), ("silence", "b", {"duration": "2h"}), ("unsilence", "a", {})]:
        write_control(job, {"action": action, "vertices": [name]} | more)
    assert [each["vertices"] for each in controls_in_force(job)] == [["b"]]
    validate("control", json_lines((tmp_path / "controls").read_text()))


def test_rules_in_a_job_file_may_change_between_runs_on_one_state(tmp_path, flags):
    feed(tmp_path, 260)
    (job := tmp_path / "job.toml").write_text('[[rule]]\nmatch = "*"\ndirection = "down"\n')
    assert not graphcpd(*flags, job).stdout
    feed(tmp_path, 265)
    job.write_text('[[rule]]\nmatch = "*"\nlabels = { site = "north" }\n')
    assert json_lines(graphcpd(*flags, job).stdout)[0]["labels"] == {"site": "north"}
    job.write_text('[[rule]]\nmatch = "*"\nnotify = ["pagre"]\n')
    assert "did you mean 'pager'" in graphcpd(*flags, job, "--notify", "http://127.0.0.1:1#name=pager", status=2).stderr


def test_a_pipe_takes_controls_while_it_is_idle_and_the_job_ends_with_it(tmp_path, flags):
    command = [*flags[:3], "--input", "-", "--control", tmp_path / "controls", "--output", out := tmp_path / "out"]
    with background(*GRAPHCPD, *command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as job:
        print(*map(json.dumps, scenes.records(scene()[1][:250])), sep="\n", file=job.stdin, flush=True)
        name = eventually(lambda: out.exists() and json_lines(out.read_text()))[0]["incident"]
        graphcpd("control", "false", "--incident", name, "--control", tmp_path / "controls")
        eventually(lambda: json_lines(out.read_text())[-1].get("reason") == "false")
        job.stdin.close()
        assert job.wait(60) == 0


@cache
def comings_and_goings():
    """Two sensors join at 600, and faults come that each action is about."""
    values = fleet(1500)
    values[:600, 10:], values[950:, 9] = np.nan, np.nan
    for first, last, sensor in [(620, 1500, 0), (720, 1300, 1), (800, 810, 2), (900, 910, 2), (870, 880, 3)]:
        values[first:last, sensor] += 9
    values[1000:, 4] -= 12
    values[1400:1410, 11] += 9
    return values


def test_existing_state_gains_new_sensors_and_gives_a_model_of_them(tmp_path):
    command = ["run", "--input", tmp_path / "in", "--state", tmp_path / "state"]
    scenes.write_jsonl(tmp_path / "in", scenes.records(comings_and_goings()[:590]))
    graphcpd(*command, "--train", 500, "--set=new_sensors=reject")
    scenes.write_jsonl(tmp_path / "in", scenes.records(comings_and_goings()))
    done = graphcpd(*command, "--train", 500, "--set=new_sensors=watch")
    assert " 0 rejected" in done.stderr and "'10', '11' joined" in done.stderr
    assert any(event["peak"] == "11" and event["time"] >= 1400 for event in json_lines(done.stdout))
    graphcpd("fit", "--from-state", tmp_path / "state", "--out", tmp_path / "model")
    assert "11" in gcpd.load_model(tmp_path / "model").graph.vertices
    assert "cannot go back" in graphcpd(*command, "--train", 500, "--set=new_sensors=reject", status=2).stderr


@pytest.mark.slow
def test_joins_and_every_action_outlast_kills_of_two_processes(broker, tmp_path):
    """The controls have no times, so only the journal knows their ticks. The last run is given those."""
    values, chance = comings_and_goings(), random.Random(0)
    readings, alarms, controls, unbroken = broker.topic(3), broker.topic(), broker.topic(), broker.topic()
    command = ["run", "--input", broker.url(readings), "--tick", 1, "--set=once_per_tick=false", "--set=lateness=1"]
    live = [*command, "--output", broker.url(alarms), "--control", broker.url(controls), "--state", tmp_path / "state"]
    steps = [
        {650: ["accept", "0"], 750: ["confirm", "1"], 830: ["false", "2"]},
        {860: ["silence", "3", "--for", 40], 985: ["retire", "9"], 1001: ["replace", "4"]},
        {1200: ["budget", "--false-alarm-every", 50_000]},
    ]
    journal, sent = tmp_path / "state/controls.json", 0

    def send(until):
        records = scenes.records(values[sent:until], range(sent, until))
        broker.send(readings, [(int(record["vertex"]) % 3, record) for record in records])
        return until

    def applied():
        return list(json.loads(journal.read_text())["applied"].values()) if journal.exists() else []

    for number, orders in enumerate(steps):
        # A long epoch leaves the controls to be read and applied again.
        layout = [
            "--processes",
            2,
            f"--set=snapshot_every={3600 if number == 1 else 0.3}",
            "--metrics",
            port := free_ports(2)[0],
        ]
        with background(*GRAPHCPD, *live, *layout, stderr=subprocess.DEVNULL) as job:
            for tick, order in orders.items():
                sent, count = send(tick), len(applied())
                eventually(
                    lambda tick=tick, port=port: max(metric(port + each, "scored") for each in (0, 1)) >= tick - 2
                )
                graphcpd("control", *order, "--control", broker.url(controls))
                eventually(lambda count=count: len(applied()) > count)
            time.sleep(chance.uniform(0, 0.5))
            os.kill(chance.choice([job.pid, *children(job)]), signal.SIGKILL)
            job.wait(60)
    send(len(values))
    assert " 0 rejected" in graphcpd(*live, "--processes", 2, "--until-end").stderr
    timed = [record | {"time": tick} for record, (tick, _) in zip(broker.read(controls), applied(), strict=True)]
    given = scenes.write_jsonl(tmp_path / "timed", timed)
    events = broker.read(alarms)
    with background(
        *GRAPHCPD, *command, "--output", broker.url(unbroken), "--control", given, stderr=subprocess.DEVNULL
    ):
        eventually(lambda: len(broker.read(unbroken)) >= len(events))
    assert events == broker.read(unbroken)
    assert [(each["peak"], each["reason"]) for each in events if each["state"] == "close"] == [
        *[("0", "accepted"), ("2", "recovered"), ("9", "retired"), ("1", "recovered"), ("11", "recovered")]
    ]


def test_a_topic_with_a_backlog_is_searched_for_sensors_in_every_partition(broker):
    topic = broker.topic(3)
    broker.send(topic, [(int(record["vertex"]) % 3, record) for record in scenes.records(fleet(700, 6))])
    assert sorted(first_mentions(KafkaSource(broker.url(topic)), 500)) == list("012345")


@pytest.mark.parametrize("number", ["1", "2"])
def test_released_state_gains_controls_in_the_middle_of_an_incident(number, tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats" / number, tmp_path / "job")
    scenes.write_jsonl(folder / "controls", [{"action": "false", "vertices": ["2"]}])
    events = json_lines(graphcpd("run", "job.toml", "--control", "controls", cwd=folder).stdout)
    events = [each for each in events if each["state"] != "update"]
    assert (events[0]["reason"], events[0]["peak"], events[0]["onset"]) == ("false", "2", 1090)
    assert [each["peak"] for each in events if each["state"] == "open"] == ["6"]


def test_existing_state_gains_a_topology(tmp_path, flags):
    feed(tmp_path, 240)
    before = graphcpd(*flags).stdout
    feed(tmp_path, 400)
    changes = scenes.write_jsonl(tmp_path / "changes", [{"time": 300, "action": "retire_vertex", "vertex": "21"}])
    whole = graphcpd(*flags[:5], "--topology", changes).stdout
    assert before + graphcpd(*flags, "--topology", changes).stdout == whole != graphcpd(*flags[:5]).stdout
    assert "cannot gain that" in graphcpd(*flags, "--topology", changes, "--set=new_sensors=watch", status=2).stderr


def test_state_gains_new_sensors_and_a_topology_at_once_and_gives_a_model_with_its_edges(tmp_path):
    values, state = fleet(1300, 7), tmp_path / "state"
    values[:100, 6] = np.nan
    gcpd.save_model(gcpd.fit(fleet(600, 6, seed=1), nx.path_graph(6), tick=1), tmp_path / "model")
    command = ["run", "--model", tmp_path / "model", "--input", tmp_path / "in", "--state", state]
    scenes.write_jsonl(tmp_path / "in", scenes.records(values[:50, :6]))
    graphcpd(*command)
    scenes.write_jsonl(
        tmp_path / "in", [*scenes.records(values[:50, :6]), *scenes.records(values[50:], range(50, 1300))]
    )
    (changes := tmp_path / "changes.csv").write_text("time,action,source,target\n100,add_edge,6,0\n90,remove_edge,2,3")
    assert " 0 rejected" in graphcpd(*command, "--topology", changes, "--set=new_sensors=watch").stderr
    graphcpd("fit", "--from-state", state, "--out", tmp_path / "learned")
    graph = gcpd.load_model(tmp_path / "learned").graph
    edges = {graph.vertices[a] + graph.vertices[b] for a, b in zip(*graph.weights.nonzero(), strict=True) if a < b}
    assert edges == {"01", "12", "34", "45", "06"}


# The baseline learns in periods of the clock, so it matters where in one a fault falls.
@pytest.mark.parametrize("began", [1_740_614_940, 1_740_615_840])
def test_the_how_to_goes_from_a_bare_topic_to_a_page_a_silence_and_a_verdict(began, broker, tmp_path):
    text, topic = (ROOT / "docs/how-to/start-from-a-topic.md").read_text(), broker.topic()
    names, values = [f"pump-{number}" for number in range(6)], fleet(720, 6)
    values[560:600, 4] += 12
    values[600:620, 2] += 12

    def send(rows):
        frames = ({"time": began + 60 * row, "values": dict(zip(names, values[row], strict=True))} for row in rows)
        broker.send(topic, [(0, frame) for frame in frames])

    def pages():
        return [each.body for each in hook.heard]

    def told():
        return [(each["peak"], each.get("reason", each["state"])) for each in pages() if each["state"] != "update"]

    with Webhook() as hook, (log := tmp_path / "log").open("w") as said:
        text = text.replace("kafka://127.0.0.1:9092/readings", broker.url(topic)).replace(
            "http://127.0.0.1:9095", hook.url
        )
        start, silence, listing, verdict = (
            shlex.split(block.replace("\\\n", ""))[1:] for block in re.findall(r"(?s)```sh\n(.*?)```", text)
        )
        send(range(200))
        with background(*GRAPHCPD, *start, cwd=tmp_path, stderr=said):
            eventually(lambda: re.search(r"has \d+ so far. Warm-up: about 5 hours to go", log.read_text()))
            send(range(200, 590))
            eventually(lambda: told() == [("pump-4", "open")])
            graphcpd(*silence, cwd=tmp_path)
            eventually(lambda: "in force" in graphcpd(*listing, cwd=tmp_path).stdout)
            graphcpd(*(each.replace("$INCIDENT", pages()[0]["incident"]) for each in verdict), cwd=tmp_path)
            eventually(lambda: len(told()) == 2)
            values[690:, 0] += 30
            send(range(590, 700))
            eventually(lambda: ("pump-0", "open") in told())
    assert told() == [("pump-4", "open"), ("pump-4", "false"), ("pump-0", "open")]
