import os
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest

from bytewax_graphcpd.connectors.portable import PipeTap, read_at
from tests.support.running import eventually


def test_threads_read_their_own_places_without_pread(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "pread", raising=False)
    (tmp_path / "file").write_bytes(content := bytes(range(251)) * 400)
    places = range(0, len(content) + 500, 97)
    with (tmp_path / "file").open("rb") as file, ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda place: read_at(file, place, 9000), places))
    assert found == [content[place : place + 9000] for place in places]


@pytest.mark.parametrize("can_select", [True, False])
def test_a_pipe_is_read_without_waiting(monkeypatch, can_select):
    if not can_select:
        monkeypatch.setattr("select.select", Mock(side_effect=OSError("not a socket")))
    readable, writable = os.pipe()
    with os.fdopen(readable, "rb") as stream:
        tap = PipeTap(stream)
        assert tap.ready(100) is None
        os.write(writable, b"a\r\n\x1a")
        assert eventually(lambda: tap.ready(100)) == b"a\r\n\x1a" and tap.ready(100) is None
        os.write(writable, b"last")
        os.close(writable)
        assert b"".join(tap.rest()) == b"last" and tap.ready(100) == tap.ready(100) == b""
