"""The flows, job files and clients that the repository ships, and the examples in its docs."""

import ast
import json
import os
import re
import subprocess
import sys

import pytest

from connectors.producer import readings
from tests.support import scenes
from tests.support.running import GRAPHCPD, ROOT, background, eventually, graphcpd, json_lines, validate

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RISEN = {"s4", "s5", "s6", "s7"}


def run_flow(name):
    command = [sys.executable, "-m", "bytewax.run", f"flows.{name}"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.splitlines()


def test_embedded_flow():
    (page,) = run_flow("embedded")
    assert re.fullmatch(r"2025-01-01T05:0\d:00Z lamp 1[0-4] went down", page)


def test_vertex_by_vertex_flow():
    items = dict(reversed([ast.literal_eval(line) for line in run_flow("vertex_by_vertex")]))
    (first,) = [item for item in items.values() if isinstance(item, dict)]
    assert 150 <= first["time"] < 160 and first["peak"] in "345"
    assert items["4"][1] > 1 > items["10"][1]


def test_graph_stream_flow():
    pages = run_flow("graph_stream")
    assert pages and all(re.fullmatch(r"mesh changed by 7\d9", page) for page in pages)


def test_reception_flow():
    assert run_flow("reception") == ["gateway 5 fails in hour 40"]


def test_structure_flow():
    pages = run_flow("structure")
    assert 2200 <= int(pages[0].split()[0]) < 2300
    assert {"-".join(edge) for edge in ast.literal_eval(pages[-1].split(maxsplit=2)[2])} & {"2-3", "3-6"}


def test_kafka_flow_and_job_file_between_the_example_clients(broker):
    for name in ("readings", "alarms", "dead-letters"):
        broker.topic(2, name)
    subprocess.run([sys.executable, "connectors/producer.py", broker.address, "readings"], cwd=ROOT, check=True)
    with (
        background(sys.executable, "-m", "bytewax.run", "flows.kafka_job", env=os.environ | {"BROKER": broker.address}),
        background(sys.executable, "connectors/consumer.py", broker.address, "alarms", stdout=-1) as consumer,
    ):
        _, state, _, peak, *_ = consumer.stdout.readline().split()
    assert state == "open" and peak in RISEN
    alarms = broker.topic()
    urls = [
        "--input",
        broker.url("readings"),
        "--output",
        broker.url(alarms),
        "--dead-letters",
        broker.url("dead-letters"),
    ]
    with background(*GRAPHCPD, "run", "connectors/jobs/kafka.toml", *urls):
        assert eventually(lambda: broker.read(alarms))[0]["peak"] in RISEN


@pytest.mark.parametrize("name", ["export", "known-noise"])
def test_job_files_for_standard_input(name, tmp_path):
    text = scenes.write_jsonl(tmp_path / "in", readings(0)).read_text()
    if name == "export":
        text = "time,vertex,value\n" + "".join("{time},{vertex},{value}\n".format(**row) for row in readings(0))
    first = json_lines(graphcpd("run", ROOT / f"connectors/jobs/{name}.toml", stdin=text).stdout)[0]
    assert first["peak"] in RISEN and 480 <= first["time"] < 495


def test_the_job_file_for_telegraf(tmp_path):
    metrics = (
        {"name": name, "tags": {"sensor": r["vertex"]}, "fields": {"bar": r["value"]}, "timestamp": r["time"]}
        for r in readings(0)
        for name in ("pressure", "battery")
    )
    path = scenes.write_jsonl(tmp_path / "in", metrics)
    done = graphcpd("run", ROOT / "connectors/jobs/telegraf.toml", "--input", path)
    assert json_lines(done.stdout)[0]["peak"] in RISEN and "filtered out" in done.stderr


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    graphcpd("demo", "--keep", folder / "demo")
    return folder


def examples(language):
    pattern = rf"```{language}\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    found = [(page, match) for page in PAGES for match in re.finditer(pattern, page.read_text(), re.DOTALL)]
    return [pytest.param(*match.groups(), id=f"{page.stem}-{n}") for n, (page, match) in enumerate(found)]


@pytest.mark.xdist_group("docs")
@pytest.mark.parametrize(("code", "printed"), examples("python"))
def test_python_in_the_docs(code, printed, demo_folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=demo_folder, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, printed or ""), done.stderr


@pytest.mark.xdist_group("docs")
@pytest.mark.parametrize(("script", "printed"), examples("bash"))
def test_commands_in_the_docs(script, printed, demo_folder):
    """Blocks marked `bash` run here. Those marked `sh` need a broker or install things, and have their own tests."""
    shell = f'set -e\ngraphcpd() {{ "{sys.executable}" -m bytewax_graphcpd "$@"; }}\n{script}'
    done = subprocess.run(["bash", "-c", shell], cwd=demo_folder, capture_output=True, text=True)
    assert done.returncode == 0 and (printed or "") in done.stdout, done.stdout + done.stderr
    assert "graphcpd demo" not in script or ("Planted" in done.stdout and "missed" not in done.stdout)


@pytest.mark.xdist_group("docs")
@pytest.mark.parametrize(("text", "_"), examples("toml"))
def test_job_files_in_the_docs(text, _, demo_folder):
    (demo_folder / "job.toml").write_text(text)
    assert "0 rejected" in graphcpd("run", demo_folder / "job.toml").stderr


def test_json_in_the_docs():
    validate("graph", [json.loads(example.values[0]) for example in examples("json")])


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_in_the_docs_lead_somewhere():
    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text())]
    targets = [(page.parent / path if path else page, anchor) for page, path, anchor in links]
    broken = [
        (path, anchor) for path, anchor in targets if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert targets and broken == []
