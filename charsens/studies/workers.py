"""Where independent jobs run: in the calling thread, on local cores, or on a Dask cluster."""

import os
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from charsens.errors import ComputationError, InputError, import_extra
from charsens.kernels import cache, threads

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 600
# A Dask worker may be given more task slots than it has cores.
_cores = threading.BoundedSemaphore(
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
)


class Workers:
    """Runs jobs one after another in the calling thread, each with all of its cores."""

    slots = 1
    remote = False

    def map(self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """The results in the order of the jobs, whichever finishes first."""
        return (function(*job) for job in jobs)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return next(iter(self.map(function, [arguments])))


class _Pool(Workers):
    def __init__(self, submit: Callable[..., Any], slots: int, remote: bool) -> None:
        self.submit, self.slots, self.remote = submit, slots, remote

    def map(self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        waiting: deque[Future[Any]] = deque()
        try:
            for job in jobs:
                waiting.append(self.submit(function, job))
                if len(waiting) > 3 * self.slots:
                    yield self._result(waiting.popleft())
            while waiting:
                yield self._result(waiting.popleft())
        finally:
            for future in waiting:
                future.cancel()

    def _result(self, future: "Future[Any]") -> Any:
        while True:
            threads.check_stop()
            try:
                return future.result(timeout=0.2)
            except TimeoutError:
                if future.done():
                    return future.result()
            except BaseException as error:
                if not type(error).__module__.startswith(("distributed", "concurrent")):
                    raise
                threads.check_stop()
                raise ClusterError(f"The cluster lost a job ({error}). Check its logs, then resume.") from None


class ClusterError(ComputationError):
    """The cluster, not the job, is at fault."""


@contextmanager
def numerical_guard() -> Iterator[None]:
    """Values that overflow are caught by checks on the results, so NumPy need not warn of each."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, OverflowError, FloatingPointError) as error:
        raise ComputationError(
            f"The numbers grew beyond what can be worked with ({error}). Rescale the model or its features, "
            "or start nearer the answer."
        ) from None


def _on_one_core(function: Callable[..., Any], job: tuple[Any, ...]) -> Any:
    with threads.limited(1), numerical_guard():
        return function(*job)


def _on_worker(parcel: bytes) -> Any:
    threads.single_threaded_blas()
    with _cores:
        return _on_one_core(*pickle.loads(parcel))


@contextmanager
def local_pool(slots: int) -> Iterator[Workers]:
    """Threads are enough, as the kernels release the interpreter's lock."""
    abandoned = threading.Event()
    executor = ThreadPoolExecutor(slots, initializer=threads.stop_also_on, initargs=(abandoned,))
    try:
        yield _Pool(lambda function, job: executor.submit(_on_one_core, function, job), slots, remote=False)
    finally:
        abandoned.set()
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    distributed = import_extra("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address}: cannot connect ({error}). Start one with `dask scheduler` and give the "
            "address that it prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            versions = set(client.run(cache.key_for).values())
        except TimeoutError:
            raise ClusterError(f"No worker joined {address}. Start some with `dask worker {address}`.") from None
        except ImportError:
            versions = set()
        if versions != {cache.key_for()}:
            raise InputError(f"--scheduler {address}: every worker needs the same Python and charsens as this machine.")

        # One opaque parcel, so that Dask does not look inside the arguments for tasks of its own.
        def submit(function: Callable[..., Any], job: tuple[Any, ...]) -> Any:
            return client.submit(_on_worker, pickle.dumps((function, job)), pure=False)

        yield _Pool(submit, max(2, sum(client.nthreads().values())), remote=True)


@contextmanager
def session(cores: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    """The setting that every study runs in."""
    if cores is not None and cores < 1:
        raise InputError(f"--threads {cores}: give 1 or more.")
    with ExitStack() as stack:
        stack.enter_context(threads.limited(cores))
        stack.enter_context(numerical_guard())
        stack.enter_context(threads.single_threaded_blas())
        if scheduler:
            yield stack.enter_context(_cluster(scheduler))
        else:
            yield (stack.enter_context(local_pool(threads.available())) if threads.available() > 1 else Workers())
