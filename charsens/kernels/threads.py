"""How many threads the kernels may use, and how a long computation is asked to stop."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# OpenMP's idle threads spin for milliseconds by default, which starves other fits on the same cores.
os.environ.setdefault("GOMP_SPINCOUNT", "20000")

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
