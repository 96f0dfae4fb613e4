"""How many threads the kernels may use, and how a long computation is asked to stop."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# OpenMP's idle threads spin for milliseconds by default, which starves other fits on the same cores.
os.environ.setdefault("GOMP_SPINCOUNT", "20000")

_RETRY_EVERY = 32

stop_requested = threading.Event()
_local = threading.local()
# Numba's fallback threading layer aborts if two threads launch parallel work at once.
_parallel_launch = threading.Lock()


def check_stop() -> None:
    if stop_requested.is_set() or getattr(_local, "abandoned", stop_requested).is_set():
        raise KeyboardInterrupt


def stop_also_on(event: threading.Event) -> None:
    """For a pool's thread, whose work is pointless once the pool's owner has given up."""
    _local.abandoned = event


def available() -> int:
    """The calling thread's allowance: all of the process's cores unless `limited` says fewer."""
    import numba

    cores: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return min(getattr(_local, "limit", None) or cores, cores)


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
        try:
            numba.set_num_threads(size)
            yield size
        finally:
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

    return ThreadpoolController()


def single_threaded_blas() -> Any:
    """Takes effect at once; as a context manager it also undoes itself.

    BLAS threads would compete with the kernels', and make sums depend on the number of cores.
    """
    return _blas().limit(limits=1, user_api="blas")
