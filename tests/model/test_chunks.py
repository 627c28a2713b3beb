"""Large arrays in files beside the snapshots."""

import pickle
import tempfile
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from bytewax_graphcpd import InputError
from bytewax_graphcpd.incidents.flags import FLAG
from bytewax_graphcpd.model.sharded import chunks
from bytewax_graphcpd.model.sharded.chunks import ChunkStore
from bytewax_graphcpd.model.sharded.freezing import freeze, thaw

ROW = 2**17


def table(rows, seed=0):
    """Each row is one chunk."""
    return np.random.default_rng(seed).random((rows, ROW))


def files(folder):
    return {path.name for path in folder.iterdir()}


@given(arrays(st.sampled_from([np.float32, np.int64, bool]), array_shapes(min_dims=0, min_side=0)), st.booleans())
def test_any_array_comes_back_as_it_was(array, is_transposed):
    state = {"a": [array.T if is_transposed else array], "flags": np.ones(3, FLAG), "n": 3}
    with tempfile.TemporaryDirectory() as folder, mock.patch.multiple(chunks, _LEAST_BYTES=16, _CHUNK_BYTES=24):
        frozen = pickle.loads(pickle.dumps(ChunkStore(Path(folder)).freeze(state)))
        assert freeze(ChunkStore(Path(folder)).thaw(frozen)) == freeze(state)


def test_a_snapshot_writes_only_the_rows_that_are_new_wherever_they_have_moved(tmp_path):
    before = ChunkStore(tmp_path).freeze({"past": table(6)})
    written = {path.name: path.stat().st_ino for path in tmp_path.iterdir()}
    state = (store := ChunkStore(tmp_path)).thaw(before)
    state["past"] = np.vstack([state["past"][1:], table(1, seed=1)])
    after = store.freeze(state)
    assert len(written) == 6 and len(files(tmp_path)) == 7 and len(pickle.dumps(after)) < 1000
    assert all((tmp_path / name).stat().st_ino == inode for name, inode in written.items())
    np.testing.assert_array_equal(ChunkStore(tmp_path).thaw(before)["past"], table(6))
    np.testing.assert_array_equal(ChunkStore(tmp_path).thaw(after)["past"], state["past"])


def test_the_last_three_snapshots_stay_whole_and_nothing_else_stays(tmp_path):
    (tmp_path / "left by a crash").touch()
    store = ChunkStore(tmp_path)
    taken = [store.freeze(table(2, seed)) for seed in range(6)]
    assert len(files(tmp_path)) == 6
    for seed in (3, 4, 5):
        np.testing.assert_array_equal(ChunkStore(tmp_path).thaw(taken[seed]), table(2, seed))


def test_what_was_written_ahead_is_not_written_at_the_snapshot(tmp_path):
    store, state = ChunkStore(tmp_path), table(8)
    store.write_ahead(state)
    store._ahead.join()
    state[3, 0] += 1
    with mock.patch.object(Path, "replace", autospec=True, side_effect=Path.replace) as finished:
        frozen = store.freeze(state)
    assert finished.call_count == 1 and len(files(tmp_path)) == 8
    np.testing.assert_array_equal(ChunkStore(tmp_path).thaw(frozen), state)


def test_state_may_change_while_it_is_written_ahead(tmp_path):
    """A row changes between its hash and its writing, and is then changed back."""
    store, state, hash_of = ChunkStore(tmp_path), table(1), chunks.xxh3_128_hexdigest

    def meddling(content):
        name = hash_of(content)
        state[0, 0] += threading.current_thread() is not threading.main_thread()
        return name

    with mock.patch.object(chunks, "xxh3_128_hexdigest", meddling):
        store.write_ahead(state)
        store._ahead.join()
    assert all(hash_of(path.read_bytes()) == path.name for path in tmp_path.iterdir()) and files(tmp_path)
    np.testing.assert_array_equal(ChunkStore(tmp_path).thaw(store.freeze(table(1))), table(1))


def test_state_with_chunks_says_who_can_resume_it(tmp_path):
    with pytest.raises(InputError, match="graphcpd run --state"):
        thaw(ChunkStore(tmp_path).freeze(table(1)))
