"""Jobs on a Dask cluster."""

import os
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from charsens.errors import InputError, import_extra
from charsens.kernels import cache, threads
from charsens.workers.pools import ClusterError, Pool, Workers, on_one_core

_CONNECT_SECONDS = 15


_WORKER_SECONDS = 600


# A Dask worker may be given more task slots than it has cores.
_cores = threading.BoundedSemaphore(
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
)


def _on_worker(parcel: bytes) -> Any:
    threads.single_threaded_blas()
    with _cores:
        return on_one_core(*pickle.loads(parcel))


@contextmanager
def cluster(address: str) -> Iterator[Workers]:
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

        yield Pool(submit, max(2, sum(client.nthreads().values())), remote=True)
