import subprocess
import sys

import pytest

from bytewax_graphcpd.job import locks

HOLD = """
import pathlib, runpy, sys
sys.modules.update(dict.fromkeys(sys.argv[3:]))
held = runpy.run_path(sys.argv[1])["lock"](pathlib.Path(sys.argv[2]))
print("held", flush=True)
input()
"""


@pytest.mark.parametrize("absent", [[], ["fcntl"]], ids=["unix", "elsewhere"])
def test_a_lock_keeps_others_out_until_its_process_is_killed(tmp_path, monkeypatch, absent):
    for name in absent:
        monkeypatch.setitem(sys.modules, name, None)
    command = [sys.executable, "-c", HOLD, locks.__file__, path := tmp_path / "lock", *absent]
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as holder:
        assert holder.stdout.readline() == "held\n"
        with pytest.raises(BlockingIOError):
            locks.lock(path)
        holder.kill()
    held = locks.lock(path)
    with pytest.raises(BlockingIOError):
        locks.lock(path)
    held.close()
    assert list(tmp_path.iterdir()) == [path]
