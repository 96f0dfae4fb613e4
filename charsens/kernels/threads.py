"""How many threads the kernels may use, and how a long computation is asked to stop."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from charsens.kernels.quota import allowed_cores

# OpenMP's idle threads spin for milliseconds by default, which starves other fits on the same cores.
os.environ.setdefault("GOMP_SPINCOUNT", "20000")

_RETRY_EVERY = 32

stop_requested = threading.Event()
_local = threading.local()
# Numba's fallback threading layer aborts if two threads launch parallel work at once.
_parallel_launch = threading.Lock()


def _after_fork() -> None:
    """GNU OpenMP's threads do not survive a fork, and Numba kills a child that asks for them."""
    global _parallel_launch
    _parallel_launch, _blas_limit.lock = threading.Lock(), threading.Lock()
    with suppress(KeyError, AttributeError, ValueError):  # Numba has started no threads
        if sys.modules["numba"].threading_layer() == "omp":
            _parallel_launch.acquire()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def check_stop() -> None:
    if stop_requested.is_set() or getattr(_local, "abandoned", stop_requested).is_set():
        raise KeyboardInterrupt


def stop_also_on(event: threading.Event) -> None:
    """For a pool's thread, whose work is pointless once the pool's owner has given up."""
    _local.abandoned = event


def available() -> int:
    """The calling thread's allowance: what `limited` says, or else all the cores that the process may use."""
    import numba

    cores: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return min(getattr(_local, "limit", None) or allowed_cores() or cores, cores)


@contextmanager
def limited(threads: int | None) -> Iterator[None]:
    previous = getattr(_local, "limit", None)
    _local.limit = threads or previous
    try:
        yield
    finally:
        _local.limit = previous


@contextmanager
def team(pieces: int) -> Iterator[int]:
    """The number of threads to use on so many independent pieces of work."""
    import numba

    size = min(available(), pieces)
    if size > 1 and _parallel_launch.acquire(blocking=False):
        callers = numba.get_num_threads()
        try:
            numba.set_num_threads(size)
            yield size
        finally:
            numba.set_num_threads(callers)
            _parallel_launch.release()
    else:
        yield 1


class Chooser:
    """Finds by trial whether a team beats one thread, which it may not on short pieces or busy cores."""

    def __init__(self) -> None:
        self._cost = {False: 0.0, True: 0.0}
        self._calls = 0

    @contextmanager
    def team(self, pieces: int, amount: float) -> Iterator[int]:
        """`amount` is the work to be done, in any unit that stays the same."""
        self._calls += 1
        together = (self._cost[True] <= self._cost[False]) != (self._calls % _RETRY_EVERY == 0)
        began = time.perf_counter()
        with team(pieces if together else 1) as size:
            yield size
        self._cost[together] = (time.perf_counter() - began) / amount


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The limit is the whole process's, so the last of several overlapping studies is the one to lift it."""

    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.holders:
                self.limiter = _blas().limit(limits=1)
            self.holders += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self.limiter.restore_original_limits()


_blas_limit = _BlasLimit()


def single_threaded_blas() -> _BlasLimit:
    """BLAS threads would compete with the kernels', and make sums depend on the number of cores."""
    return _blas_limit
