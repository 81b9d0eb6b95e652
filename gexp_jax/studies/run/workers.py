"""Where blocks are computed: on threads of this process, or on a Dask cluster."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import jax
import numpy as np

from gexp_jax.errors import SpecificationError
from gexp_jax.numerics import devices
from gexp_jax.numerics.arguments import whole_number
from gexp_jax.numerics.devices import Device
from gexp_jax.progress import task, until
from gexp_jax.studies.design.procedure import Procedure
from gexp_jax.studies.storage.provenance import Versions, differences, versions

_MOST_THREADS = 1024
_FEWEST_WAITING_TASKS = 64
_MUST_MATCH = ("gexp_jax", "gexp_jax_code", "jax", "jaxlib", "blackjax", "numpyro", "optax", "float64")


class _Devices:
    """Gives each task the device of this process that is least busy."""

    def __init__(self) -> None:
        self.tasks, self._lock = dict.fromkeys(devices.usable(), 0), threading.Lock()

    @contextlib.contextmanager
    def take(self) -> Iterator[None]:
        with self._lock:
            device = min(self.tasks, key=self.tasks.__getitem__)
            self.tasks[device] = self.tasks.pop(device) + 1  # last in line, among equals
        try:
            with jax.default_device(device):
                yield
        finally:
            with self._lock:
                self.tasks[device] -= 1


def _usual_threads(device: Device) -> int:
    if device.kind == "cpu":
        return max(devices.cores(), device.number)
    return 2 * device.number  # the second thread stores one block while the next is computed


class Local:
    """Threads are enough: compiled code and NumPy release the interpreter's lock."""

    def __init__(self, procedure: Procedure, workers: int | None) -> None:
        self.procedure, self.cancelled = procedure, threading.Event()
        # JAX keeps the caller's choices of device and precision for the caller's thread alone.
        self.device, self._devices, self._float64 = devices.describe(), _Devices(), jax.enable_x64.value
        self.environments: list[Versions] = []
        self.threads = _usual_threads(self.device)
        if workers is not None:
            self.threads = whole_number(workers, "workers", most=_MOST_THREADS)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(procedure, *arguments)`, which gives up at its next step once the run is cancelled."""
        with self._devices.take(), jax.enable_x64(self._float64), until(self.cancelled):
            return function(self.procedure, *arguments)

    def cancel(self) -> None:
        self.cancelled.set()


@functools.lru_cache(maxsize=8)
def _unpickled(payload: bytes) -> Procedure:
    """One copy for each worker, since compiled code is found by the identity of a user's functions."""
    import cloudpickle

    procedure: Procedure = cloudpickle.loads(payload)
    return procedure


_worker_devices = functools.cache(_Devices)


def _introduce() -> tuple[Versions, Device]:
    return versions(), devices.describe()


def _require_alike(theirs: Versions, ours: Versions) -> None:
    found = differences(ours, theirs, _MUST_MATCH)
    if found:
        raise SpecificationError(
            f"A Dask worker differs from this process ({'; '.join(found)}), so its estimates could differ "
            "too. Start the workers from the same installation, and with the same JAX_ENABLE_X64."
        )


def _off_the_device(leaf: object) -> object:
    if isinstance(leaf, jax.Array):
        return np.asarray(leaf)
    return leaf


def _on_worker(function: Callable[..., Any], ours: Versions, payload: bytes, *arguments: Any) -> Any:
    _require_alike(versions(), ours)  # a worker may join at any time
    with _worker_devices().take():
        result = function(_unpickled(payload), *arguments)
    return jax.tree.map(_off_the_device, result), versions()


class Cluster:
    """Each thread waits for one task. Results come back here, so workers need no shared file system."""

    def __init__(self, procedure: Procedure, client: Any) -> None:
        import cloudpickle

        self._client, self._payload = client, cloudpickle.dumps(procedure)
        self._futures: set[Any] = set()
        self._cancelled, self._submitting = False, threading.Lock()
        self._ours = versions()
        self.environments: list[Versions] = []
        with task("waiting for a Dask worker"):
            met = [self._result(_introduce, "introduce")]
        with self._explaining():
            everyone = list(client.run(_introduce).values())
        if everyone:  # the worker that answered may have left again
            met = everyone
        for theirs, _ in met:
            _require_alike(theirs, self._ours)
        kinds, memories, numbers = zip(*(device for _, device in met))
        self.device = Device(kinds[0], min(memories), sum(numbers))
        if "cpu" in kinds:  # a plan for a CPU suits any worker
            self.device = self.device._replace(kind="cpu")
        # Workers that a batch queue has yet to start must find tasks waiting.
        self.threads = min(max(_FEWEST_WAITING_TASKS, 2 * sum(client.nthreads().values())), _MOST_THREADS)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        from distributed import KilledWorker

        resume = "With --out DIR, or out=, the blocks so far are kept, and the same command resumes."
        try:
            yield
        except KilledWorker:
            raise SpecificationError(
                "Dask gave up on a block, because each worker that ran it died. The usual causes are too "
                "little memory, a job's time limit, or a crash in your own estimator: see the workers' "
                f"logs, and give them more memory or fewer threads. {resume}"
            ) from None
        except ImportError as error:
            raise SpecificationError(
                f"A Dask worker cannot import what the study needs ({error}). Install there the same "
                "gexp_jax, and any module that your functions import."
            ) from error
        except CancelledError:
            if self._cancelled:
                raise
            raise SpecificationError(
                f"The Dask scheduler was lost, or cancelled the work. {resume}"
            ) from None

    def _result(self, work: Callable[[], Any], name: str) -> Any:
        with self._submitting:
            if self._cancelled:
                raise CancelledError
            future = self._client.submit(work, key=f"{name}-{os.urandom(12).hex()}")
            self._futures.add(future)
        try:
            with self._explaining():
                return future.result()
        finally:
            self._futures.discard(future)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(procedure, *arguments)` on a worker. Dask runs it again if that worker dies."""
        # Bound here, since Dask would look for task keys inside the arguments.
        work = functools.partial(_on_worker, function, self._ours, self._payload, *arguments)
        result, theirs = self._result(work, function.__name__)
        with self._submitting:
            if theirs not in self.environments:
                self.environments.append(theirs)
        return result

    def cancel(self) -> None:
        with self._submitting:
            self._cancelled = True
        waiting = list(self._futures)
        if waiting:
            self._client.cancel(waiting)


@contextlib.contextmanager
def connect(procedure: Procedure, workers: int | None, client: Any) -> Iterator[Local | Cluster]:
    """`client` is a Dask client, a scheduler's address, or None for this machine."""
    if client is None:
        yield Local(procedure, workers)
        return
    if workers is not None:
        raise SpecificationError(
            "workers is for this machine, and a cluster has its own: give one of the two."
        )
    if not isinstance(client, str):
        if not hasattr(client, "nthreads"):
            raise SpecificationError(
                f"client={client!r}: give a dask.distributed.Client, or a scheduler's address."
            )
        yield Cluster(procedure, client)
        return
    try:
        from distributed import Client
    except ImportError:
        raise SpecificationError("A cluster needs Dask: pip install 'gexp_jax[dask]'.") from None
    try:
        connected = Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecificationError(
            f"No Dask scheduler answers at {client!r}: check the address. {error}"
        ) from None
    with connected:
        yield Cluster(procedure, connected)
