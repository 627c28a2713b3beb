"""The alert rules and the dashboard in docker/. Grafana itself is not run."""

import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from bytewax_graphcpd import fit, save_model
from bytewax_graphcpd.job.execution import run_job
from bytewax_graphcpd.job.metrics import serving
from bytewax_graphcpd.job.sources import open_source
from bytewax_graphcpd.job.spec import load_job
from bytewax_graphcpd.job.summary import Summary
from tests.conftest import require
from tests.support import scenes
from tests.support.broker import free_ports
from tests.support.receivers import Webhook, fetch
from tests.support.running import ROOT

(GROUP,) = yaml.safe_load((ROOT / "docker/alerts.yaml").read_text())["groups"]
DASHBOARD = json.loads((ROOT / "docker/dashboard.json").read_text())
PANEL_QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
CASES = ROOT / "tests/end_to_end/alerts_test.yaml"


def promtool(*arguments, stdin=None):
    require(shutil.which("promtool"), "promtool, from Debian's prometheus")
    done = subprocess.run(["promtool", *arguments], input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_are_valid_and_each_fires_when_it_should():
    promtool("check", "rules", "--lint-fatal", ROOT / "docker/alerts.yaml")
    promtool("test", "rules", CASES)
    checks = [check for case in yaml.safe_load(CASES.read_text())["tests"] for check in case["alert_rule_test"]]
    assert {check["alertname"] for check in checks if "exp_alerts" in check} == {r["alert"] for r in GROUP["rules"]}


def test_the_dashboards_queries_are_valid(tmp_path):
    queries = [query.replace("$__rate_interval", "1m") for query in PANEL_QUERIES]
    rules = [{"record": f"panel_{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "rules").write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules")


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """The labels of each series that a job serves, by its metric."""
    folder, summary, (port,) = tmp_path_factory.mktemp("monitoring"), Summary(), free_ports(1)
    history, values = np.split(scenes.shifted(), [200])
    save_model(fit(history, scenes.awkward(), detector="gfss", false_alarm_every=100, tick=1), folder / "model")
    readings = scenes.write_jsonl(folder / "in", [*scenes.records(values, range(200, 330)), "oops"])
    with Webhook() as hook:
        job = load_job(None, {"input": readings, "model": folder / "model", "output": os.devnull, "notify": hook.url})
        run_job(job, summary, pytest.fail, lambda: None)
    with serving(port, 0, summary, open_source(job)):
        families = text_string_to_metric_families(fetch(f"http://127.0.0.1:{port}/metrics"))
    found = {}
    for sample in (sample for family in families for sample in family.samples):
        found.setdefault(sample.name, []).append(sample.labels)
    return found


@pytest.mark.parametrize(
    "query",
    [
        *(rule["expr"] for rule in GROUP["rules"] if not rule["expr"].startswith("up{")),
        *PANEL_QUERIES,
        DASHBOARD["templating"]["list"][1]["query"],
    ],
)
def test_every_metric_and_label_is_one_that_a_job_serves(query, served):
    metrics = set(re.findall(r"graphcpd_\w+", query))
    assert metrics and metrics <= served.keys()
    series = [labels for metric in metrics for labels in served[metric]]
    grouped = {label for labels in re.findall(r"by \((.*?)\)", query) for label in labels.split(", ")}
    assert grouped - {"job"} <= {label for labels in series for label in labels}
    for label, values in re.findall(r'(\w+)=~?"(.*?)"', query):
        assert label == "job" or set(values.split("|")) <= {labels.get(label) for labels in series}
