"""Runs successive blocks through one chain on several cores. Each follows the block before it, a stage behind."""

import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import cache
from threading import Semaphore

import numpy as np

from bytewax_graphcpd.core.arrays import Array, T, is_zero
from bytewax_graphcpd.core.threads import threads
from bytewax_graphcpd.steps.chain import Block, LocalChain, Stage, untapped

# With fewer vertices or values in a block, threads would mostly wait for Python's lock.
_FEWEST_VERTICES, _FEWEST_VALUES = 4000, 32_000


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads(), "graphcpd-scoring")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


class Pipeline:
    """Blocks on their way through a chain, in order. Nobody else may touch its states until they are `finished`."""

    def __init__(self, done: Iterable[Block] = ()) -> None:
        self._done, self._running = list(done), deque[Future[Block]]()
        self._passed: Semaphore | None = None
        """Counts the stages that the last block has passed."""

    def __bool__(self) -> bool:
        return bool(self._done or self._running)

    def put(self, chain: LocalChain, block: Block) -> None:
        """Start a block, and wait while too many are under way."""
        if block.values.shape[1] < _FEWEST_VERTICES or block.values.size < _FEWEST_VALUES or threads() < 2:
            self.finished().append(chain.push(block))
            return
        ahead, self._passed = self._passed if self._running else None, Semaphore(0)
        self._running.append(_pool().submit(copy_context().run, _follow, chain, block, ahead, self._passed))
        self._collect(most_running=threads())

    def finished(self) -> list[Block]:
        """Wait for all blocks, and return those that have not been taken."""
        self._collect(most_running=0)
        return self._done

    def take(self, wait: bool = False) -> list[Block]:
        """Take out the blocks that have come through, which with `wait` is all of them."""
        self._collect(most_running=0 if wait else len(self._running))
        taken, self._done = self._done, []
        return taken

    def _collect(self, most_running: int) -> None:
        while self._running and (len(self._running) > most_running or self._running[0].done()):
            self._done.append(self._running.popleft().result())


def _follow(chain: LocalChain, block: Block, ahead: Semaphore | None, passed: Semaphore) -> Block:
    def in_turn(stages: Iterable[T]) -> Iterator[T]:
        for stage in stages:
            if ahead:
                ahead.acquire()
            yield stage
            passed.release()

    try:
        return chain.push(block, in_turn)
    except BaseException:
        # The next block must not wait for ever.
        passed.release(len(chain))
        raise


def pushed(chain: LocalChain, blocks: Iterable[Block]) -> Iterator[Block]:
    """Do `map(chain.push, blocks)`."""
    pipeline = Pipeline()
    for block in blocks:
        pipeline.put(chain, block)
        yield from pipeline.take()
    yield from pipeline.take(wait=True)


def stream(stages: Sequence[Stage], block: Block) -> Iterator[Block]:
    """Run stages from their start over a block that holds every vertex, a piece at a time. Nothing is tapped."""
    return pushed(LocalChain(untapped(stages), np.arange(block.values.shape[1])), block.pieces())


def through(stages: Sequence[Stage], block: Block) -> Block:
    """Return the whole output of `stream`."""
    return collected(stream(stages, block), block)


def collected(pieces: Iterable[Block], like: Block) -> Block:
    """Do `Block.concatenate` for pieces that add up to the ticks of `like`, without holding them all.

    A field that stays zero is never written, and so takes no memory.
    """
    whole: dict[str, Array] = {}
    start = 0
    for piece in pieces:
        rows = slice(start, start := start + len(piece.ticks))
        for name, array in piece.fields.items():
            if name not in whole:
                whole[name] = np.zeros((len(like.ticks), array.shape[1]), array.dtype)
            if not is_zero(array):
                whole[name][rows] = array
    return replace(like, fields=whole)
