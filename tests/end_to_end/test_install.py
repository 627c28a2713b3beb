"""The package as users get it, away from the checkout."""

import shutil
import site
import subprocess
import sys
import zipfile

import pytest

from tests.support.running import ROOT


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
@pytest.mark.slow
def test_an_installed_package_runs(origin, tmp_path):
    source, bin_ = tmp_path / "source", tmp_path / "venv/bin"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "dist"))
    if origin == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, cwd=source)
        (target,) = tmp_path.glob("*.whl")
        assert {name.split("/")[0].split("-")[0] for name in zipfile.ZipFile(target).namelist()} == {"bytewax_graphcpd"}
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Snapshot"]):
            call("git", *arguments, cwd=source)
        target = f"git+{source.as_uri()}"
    call(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    call(bin_ / "pip", "install", "--no-deps", target, cwd=tmp_path)
    shutil.rmtree(source)
    # Borrowing this environment's dependencies saves a download. Its editable link to the checkout does not follow.
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    assert str(packages) in call(bin_ / "python", "-c", "import bytewax_graphcpd as g; print(g.__file__)", cwd=tmp_path)
    assert "missed" not in call(bin_ / "graphcpd", "demo", "--keep", "demo", cwd=tmp_path)
    assert '"state":"open"' in call(bin_ / "graphcpd", "run", "demo/job.toml", "--output", "-", cwd=tmp_path)
