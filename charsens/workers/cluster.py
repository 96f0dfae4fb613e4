"""Jobs on a Dask cluster, whose workers may come and go."""

import io
import pickle
import platform
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from typing import Any

from charsens.errors import InputError, import_extra, listed
from charsens.expressions.splines import Spline
from charsens.runtime import threads
from charsens.runtime.source import SOURCE_HASH
from charsens.workers.pools import ClusterError, Pool, Workers, on_one_core

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 600
# Whatever a job's numbers, or the unpacking of its arguments, depend on.
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "pydantic")
# An adaptive cluster grows with the jobs that wait, so some must wait even while it has no workers.
_SLOTS_WHILE_EMPTY = 16
_FETCHES = 5  # of one result
_SAME = "Install the same Python, charsens and libraries on every machine, then resume."


class WrongWorker(ClusterError):
    exit_status = InputError.exit_status


@cache
def _software() -> dict[str, str]:
    own = {"Python": platform.python_version(), "charsens": f"source {SOURCE_HASH[:8]}"}
    return own | {name: version(name) for name in _LIBRARIES}


@cache
def _cores() -> threading.Semaphore:
    """A Dask worker may be given more task slots than it has cores."""
    return threading.BoundedSemaphore(threads.available())


def _on_worker(software: dict[str, str], parcel: bytes) -> Any:
    """Each job checks its own worker, so one that joins late is checked too."""
    own = _software()
    if other := [
        f"{name} {own.get(name)} for {wanted}"
        for name, wanted in software.items()
        if own.get(name) != wanted
    ]:
        raise WrongWorker(f"A worker on {platform.node()} has {listed(other)}. {_SAME}")
    with _cores(), threads.single_threaded_blas():
        return on_one_core(*pickle.loads(parcel))


class _Packer(pickle.Pickler):
    """Notes the splines that a job names."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.splines: list[Spline] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Spline):
            self.splines.append(value)
        return NotImplemented


class _Cluster(Pool):
    def __init__(self, client: Any, address: str) -> None:
        super().__init__(self._submit, _SLOTS_WHILE_EMPTY, remote=True)
        self.client, self.address = client, address
        self.sent, self._sending = list[str](), threading.Lock()
        self._counted, self._staffed = -float("inf"), time.monotonic()
        self.while_waiting()

    def _submit(self, function: Callable[..., Any], job: tuple[Any, ...]) -> Any:
        # One opaque parcel, so that Dask does not look inside the arguments for tasks of its own.
        (packer := _Packer(parcel := io.BytesIO())).dump((function, job))
        with self._connected():
            for spline in packer.splines:
                self._send_once(spline)
            return self.client.submit(_on_worker, _software(), parcel.getvalue(), pure=False)

    def _send_once(self, spline: Spline) -> None:
        """As a plugin, which the scheduler also gives to each worker that joins later."""
        import distributed

        class Keeper(distributed.WorkerPlugin):
            def __init__(self, parts: tuple[Any, ...]) -> None:
                self.parts = parts

            def setup(self, worker: Any) -> None:
                self.spline = Spline.of(*self.parts)

        with self._sending:
            if (name := f"charsens-{self.client.id}-{spline.fingerprint}") not in self.sent:
                self.client.register_plugin(Keeper(spline.parts), name)
                self.sent.append(name)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """A client that has lost its scheduler raises errors of many kinds, or waits for it."""
        try:
            if self.client.status != "running":
                raise OSError(f"the connection is {self.client.status}")
            yield
        except Exception as error:
            raise self._lost(error) from None

    def _lost(self, error: Exception) -> ClusterError:
        return ClusterError(
            f"The scheduler {self.address} is lost ({error}). Start it, then resume."
        )

    def while_waiting(self) -> None:
        if (now := time.monotonic()) < self._counted + 2:
            return
        with self._connected():
            present, self._counted = sum(self.client.nthreads().values()), now
        self.slots = max(present, 2) if present else _SLOTS_WHILE_EMPTY
        if present:
            self._staffed = now
        elif now > self._staffed + _WORKER_SECONDS:
            raise ClusterError(
                f"No worker joined {self.address}. Start some with `dask worker {self.address}`."
            )

    def _result(self, future: "Future[Any]") -> Any:
        try:
            for _ in range(_FETCHES):
                try:
                    return super()._result(future)
                except UnboundLocalError:
                    # Dask raises this too, if its own wait is cancelled while a worker dies.
                    if future.done() and future.exception():
                        raise
                time.sleep(0.5)
            raise OSError("a result could not be fetched")
        except ImportError as error:
            raise WrongWorker(f"A worker cannot load charsens ({error}). {_SAME}") from None
        except OSError as error:
            raise self._lost(error) from None


@contextmanager
def cluster(address: str) -> Iterator[Workers]:
    distributed = import_extra("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address}: cannot connect ({error}). Start one with `dask scheduler` "
            "and give the address that it prints."
        ) from None
    with client:
        pool = _Cluster(client, address)
        try:
            yield pool
        finally:
            # The workers may outlive this run, and the scheduler may be gone.
            for name in pool.sent if client.status == "running" else ():
                with suppress(Exception):
                    client.unregister_worker_plugin(name)
