"""How many threads the kernels may use, and how a long computation is asked to stop."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from charsens.runtime.quota import allowed_cores

# OpenMP's idle threads spin for milliseconds by default, which starves other fits on the same
# cores.
os.environ.setdefault("GOMP_SPINCOUNT", "20000")
# threadpoolctl cannot limit Apple's Accelerate, which reads this when it is first used.
os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")

stop_requested = threading.Event()
_local = threading.local()
# One team at a time: Numba's fallback threading layer aborts on a second, which would find no free
# cores anyway.
_parallel_launch = threading.Lock()
lost_openmp = False


def _after_fork() -> None:
    """No thread survives a fork, and Numba kills a child that asks GNU OpenMP for its own."""
    global _parallel_launch, lost_openmp
    _parallel_launch, _blas_limit.lock = threading.Lock(), threading.Lock()
    _helpers.cache_clear()
    with suppress(KeyError, AttributeError, ValueError):  # Numba has started no threads
        lost_openmp = sys.modules["numba"].threading_layer() == "omp"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def check_stop() -> None:
    if stop_requested.is_set() or getattr(_local, "abandoned", stop_requested).is_set():
        raise KeyboardInterrupt


def stop_also_on(event: threading.Event) -> None:
    """For a pool's thread, whose work is pointless once the pool's owner has given up."""
    _local.abandoned = event


def available() -> int:
    """The calling thread's allowance: what `limited` says, or else all the cores that the process
    may use.
    """
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cap = os.environ.get("NUMBA_NUM_THREADS", "")
    cores = int(cap) if cap.isdecimal() and int(cap) else seen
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
    size = min(available(), pieces)
    if size > 1 and _parallel_launch.acquire(blocking=False):
        try:
            yield size
        finally:
            _parallel_launch.release()
    else:
        yield 1


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1024, "charsens")  # threads are made as they are needed


def together(job: Callable[[], object], pieces: int) -> None:
    """Calls `job` in this thread, and in any others of a team that wake before it is done."""
    with team(pieces) as size:
        helping = []
        try:
            with suppress(RuntimeError):  # no thread can be had, as once the main one has ended
                for _ in range(size - 1):
                    helping.append(_helpers().submit(job))
            job()
        finally:
            for helper in helping:
                if not helper.cancel():
                    helper.result()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import scipy.linalg  # noqa: F401  Its own BLAS must be loaded to be limited.

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The limit is the whole process's, so the last of several overlapping studies is the one to
    lift it.
    """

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


class Teamwork:
    """Finds by trial whether a team beats one thread, which it may not on short pieces of work."""

    # A handful of rounds says more about Python's overhead than about the threads.
    _TELLING = 16
    # The loser is tried for so many rounds: soon, as one timing may be chance, and then rarely.
    _TRIAL, _FIRST_RETRIES, _RETRY_EVERY = 24, (2, 4, 8, 16), 32

    def __init__(self) -> None:
        self._cost = {False: float("inf"), True: 0.0}
        self._calls = 0

    def plan(self, rounds: int) -> tuple[bool, int]:
        """Whether to share, and for how many of these rounds."""
        if rounds <= self._TELLING:
            return True, rounds
        self._calls += 1
        winner = self._cost[True] <= self._cost[False]
        if self._calls in self._FIRST_RETRIES or self._calls % self._RETRY_EVERY == 0:
            return not winner, min(rounds, self._TRIAL)
        return winner, rounds

    def note(self, rounds: int, shared: bool, cost: float) -> None:
        if rounds > self._TELLING:
            self._cost[shared] = cost
