"""The examples and links of the README, the contributors' guide and the manual."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.running import ROOT, graphcpd, validate

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A fenced block, and the `text` block straight after it that shows what it prints.
EXAMPLE = re.compile(r"^```(\w*)\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE)
# These need a broker, outside data or an installation, or are not code.
NOT_RUN = {"sh", "ini", "text"}


def check_python(code, printed, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, printed), code + done.stderr


def check_commands(script, printed, folder):
    shell = f'set -e\ngraphcpd() {{ "{sys.executable}" -m bytewax_graphcpd "$@"; }}\n{script}'
    done = subprocess.run(["bash", "-c", shell], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, script + done.stdout + done.stderr
    assert not printed or f"\n{printed}" in f"\n{done.stdout}", "the page must show whole lines of the output"
    if "graphcpd demo" in script:
        assert "Planted" in done.stdout and "missed" not in done.stdout


def check_job_file(text, _, folder):
    (folder / "job.toml").write_text(text)
    assert rejected_count(graphcpd("run", folder / "job.toml").stderr) == 0


def check_record(text, *_):
    validate("graph", [json.loads(text)])


CHECKS = {"python": check_python, "bash": check_commands, "toml": check_job_file, "json": check_record}


def rejected_count(summary):
    """The number of rejected records in a run's closing line."""
    return int(re.findall(r"(\d[\d,]*) rejected", summary)[-1].replace(",", ""))


def examples(page):
    """The language, the code and the printed text of each block that is to be checked."""
    return [example for example in EXAMPLE.findall(page.read_text()) if example[0] not in NOT_RUN]


def prose(page):
    return EXAMPLE.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each link that stays within the repository."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "demo"
    graphcpd("demo", "--keep", folder)
    return folder


@pytest.mark.xdist_group("docs")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_examples_work_in_the_order_of_their_page(page, demo, tmp_path):
    """Each page starts from the demo's files and the flows, so none can rely on what another left behind."""
    shutil.copytree(ROOT / "flows", tmp_path / "flows")
    shutil.copytree(demo, tmp_path / "demo")
    for language, code, printed in examples(page):
        assert language in CHECKS, f"nothing checks a block marked {language!r}"
        CHECKS[language](code, printed, tmp_path)


def test_the_manual_shows_the_example_detector_as_it_is():
    _, shown, _ = examples(ROOT / "docs/how-to/write-a-detector.md")[0]
    _, _, after_docstring = (ROOT / "flows/own_detector.py").read_text().partition('"""\n\n')
    assert shown == after_docstring


def test_examples_of_every_kind_are_found():
    assert {language for page in PAGES for language, _, _ in examples(page)} == set(CHECKS)


@pytest.mark.parametrize("count", [0, 10, 1000])
def test_the_count_of_rejected_records_is_read_whole(count):
    assert rejected_count(f"5 readings used, 0 missing, 0 duplicates, {count:,} rejected; 0 incidents") == count


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    broken = [
        (path, anchor) for path, anchor in links(page) if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    readme, *others = PAGES
    assert set(others) <= {path for path, _ in links(readme)}
