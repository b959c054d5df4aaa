"""Tasks on dask.distributed: a local cluster of our own, or one that is already running."""

import asyncio
import collections
import contextlib
import logging
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, ClassVar

import dask
import distributed
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta

from qwpipe._version import __version__
from qwpipe.engine.arrays import Index
from qwpipe.engine.executors import PROCESS_BYTES, Executor, Work, machine_memory, run_work
from qwpipe.engine.locations import Location, redact
from qwpipe.engine.passes import Outcome, Pass
from qwpipe.errors import QwpipeError

_CONNECT_SECONDS, _WORKER_SECONDS, _POLL_SECONDS = 10, 60, 1.0
_WAIT_KEY = "qwpipe.worker-wait"
_SCHEDULER_LOST = "the dask scheduler was lost; start it again, then repeat the command to resume"
_DISTRIBUTED_BYTES = 30 * 10**6  # what its event loop and modules add to a process
_LOCAL_SETTINGS = {
    # Trimming the heap after every task would fault its pages in again for the next.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # These feed a dashboard, which our own cluster lacks, and would take about a tenth of each worker's core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def current_client() -> Any:
    try:
        return distributed.default_client()
    except ValueError:
        return None


def _worker_wait() -> float:
    """The seconds for which a cluster may have no workers."""
    given = dask.config.get(_WAIT_KEY, _WORKER_SECONDS)
    try:
        return float(parse_timedelta(given))
    except (ValueError, KeyError, TypeError, IndexError):
        raise QwpipeError(f"dask's setting {_WAIT_KEY} is {given!r}; give a time such as 90s or 2h") from None


def _await_workers(client: Any) -> None:
    """Return once the cluster has a worker. dask itself would wait for ever."""
    seconds, began = _worker_wait(), time.monotonic()
    while not _has_workers(client):
        if time.monotonic() - began >= seconds:
            raise QwpipeError(
                f"the dask scheduler has had no workers for {seconds:g} s; start some, or new jobs if theirs have ended, "
                f"then repeat the command to resume. To wait longer, raise dask's setting {_WAIT_KEY}"
            )
        time.sleep(_POLL_SECONDS / 10)


def _has_workers(client: Any) -> bool:
    if client.status != "running":
        raise QwpipeError(_SCHEDULER_LOST)
    try:
        return bool(client.nthreads())
    except OSError:
        raise QwpipeError(_SCHEDULER_LOST) from None


def _gather(client: Any, futures: Any) -> Any:
    """As `client.gather`, but it ends if the workers are gone and no others come."""

    async def fetch() -> Any:
        return await client.gather(futures, asynchronous=True)

    # Not a gather with a timeout, which would start a slow transfer anew each time.
    fetching = asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)
    try:
        while not wait([fetching], _POLL_SECONDS).done and not fetching.cancelled():
            _await_workers(client)
        return fetching.result()
    finally:
        fetching.cancel()


@dataclass(frozen=True)
class _Tile:
    """The future of one tile."""

    future: Any

    def result(self) -> Outcome:
        return _gather(self.future.client, self.future)

    def cancel(self) -> None:
        if self.future.client.status == "running":
            self.future.cancel()


class _Slots:
    """The threads that run one pass's tasks in a worker process.

    They hold its tasks to the number that fits the memory, whatever threads the worker has, and their buffers
    end with the pass.
    """

    lock = threading.Lock()
    owner: str | None = None
    pool: ThreadPoolExecutor | None = None
    flying: ClassVar[dict[Future[Outcome], str]] = {}
    ended: ClassVar[collections.deque[str]] = collections.deque(maxlen=1000)

    @classmethod
    def run(cls, owner: str, slots: int, task: Callable[[], Outcome]) -> Outcome:
        with cls.lock:
            if owner in cls.ended:
                raise QwpipeError("the run of this tile has ended")
            if cls.pool is None or cls.owner != owner:
                cls.owner, cls.pool = owner, ThreadPoolExecutor(slots, "qwpipe")
            future = cls.pool.submit(task)
            cls.flying[future] = owner
        try:
            return future.result()
        finally:
            with cls.lock:
                del cls.flying[future]

    @classmethod
    async def end(cls, owner: str) -> None:
        """Start no more of the owner's tasks, and wait for those that run, which dask cannot cancel."""
        with cls.lock:
            cls.ended.append(owner)
            running = [future for future, whose in cls.flying.items() if whose == owner and not future.cancel()]
            if cls.owner == owner:
                cls.owner = cls.pool = None
        await asyncio.to_thread(wait, running)


@dataclass(frozen=True)
class _WorkerWork(Work):
    owner: str
    slots: int

    def __call__(self, index: Index, blocks: Mapping[Any, Any]) -> Outcome:
        return _Slots.run(self.owner, self.slots, lambda: Work.__call__(self, index, blocks))


class _Cluster(Executor):
    client: Any
    _owner: str
    """Names one attempt at one pass."""

    def slots(self, concurrency: int) -> int:
        """Tasks for each worker process."""
        return 1

    def work(self, step: Pass, known: Mapping[str, Any], concurrency: int) -> Work:
        return _WorkerWork(step, known, self._owner, self.slots(concurrency))

    def map(self, step: Pass, known: Mapping[str, Any], first: int, concurrency: int) -> Generator[Outcome, None, None]:
        owner = self._owner = uuid.uuid4().hex
        try:
            yield from super().map(step, known, first, concurrency)
        except distributed.KilledWorker:
            raise QwpipeError(
                f"workers keep dying on one tile of '{step.title}', most likely for lack of memory, or because their "
                "jobs end too soon; lower memory, use smaller tiles or ask for more time, then repeat the command to resume"
            ) from None
        except CancelledError:
            raise QwpipeError(_SCHEDULER_LOST) from None
        finally:
            self._end(owner)

    def _end(self, owner: str) -> None:
        """No tile may write once the run has given up its workspace."""
        if self.client.status == "running":
            with contextlib.suppress(OSError, CancelledError):
                self.client.run(_Slots.end, owner, on_error="ignore")

    @contextlib.contextmanager
    def _submitter(self, work: Work, concurrency: int) -> Iterator[Callable[[Index], Any]]:
        # A task rather than scattered data, so that the scheduler can remake it if its worker is lost.
        held = self.client.submit(_same, work, pure=False)
        yield lambda index: _Tile(self.client.submit(run_work, held, index, {}, pure=False))

    def _get(self, graph: dict[Any, Any], keys: list[Any], concurrency: int) -> list[Outcome]:
        return list(_gather(self.client, self.client.get(graph, keys, sync=False)))

    def check(self, passes: list[Pass], folders: list[Location]) -> None:
        def version() -> str:  # sent as code, since qwpipe may be what is missing
            try:
                return str(__import__("qwpipe").__version__)
            except ImportError:
                return "none"

        for worker, found in self.client.run(version).items():
            if found != __version__:
                raise QwpipeError(
                    f"worker {worker} has qwpipe version {found}, but this is {__version__}; install the same on all"
                )
        inputs = {at for step in passes for source in step.sources() for at in source.locations}
        # The workspaces exist by now, and hold what later passes read.
        places = [at for at in inputs if not any(at.overlaps(folder) for folder in folders)] + folders
        for worker, unseen in self.client.run(_unseen, places).items():
            if unseen:
                raise QwpipeError(
                    f"worker {worker} cannot see {unseen[0]}; put inputs and outputs on a shared file system, "
                    "under the same path everywhere, or in object storage"
                )


class Processes(_Cluster):
    """One single-threaded worker process for each task in flight, on loopback."""

    name = "processes"

    def __init__(self, workers: int | None, memory: int | None) -> None:
        self.workers, self.memory = workers or CPU_COUNT, memory or machine_memory()

    def allow(self, task: int) -> None:
        while self.workers > 1 and self.peak(task, self.workers) > self.memory:
            self.workers -= 1

    def peak(self, task: int, concurrency: int) -> int:
        return (PROCESS_BYTES + _DISTRIBUTED_BYTES) * (1 + self.workers) + task * concurrency

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with (
            dask.config.set(_LOCAL_SETTINGS),
            distributed.LocalCluster(
                n_workers=self.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            ) as cluster,
            distributed.Client(cluster, set_as_default=False) as self.client,
        ):
            yield


class Joined(_Cluster):
    """The user's Client, or a connection of our own to their scheduler. `memory` is for each worker."""

    name = "the cluster, for each worker"
    is_local = False

    def __init__(self, client: Any, workers: int | None, memory: int | None) -> None:
        self._own = isinstance(client, str)
        try:
            self.client = (
                distributed.Client(client, set_as_default=False, timeout=_CONNECT_SECONDS) if self._own else client
            )
        except (OSError, ValueError, TypeError):
            raise QwpipeError(
                f"no dask scheduler answers at {redact(client)}; check the address, or start one"
            ) from None
        found = self._first_workers()
        self._processes, self._threads = len(found), max(worker["nthreads"] for worker in found)
        self.workers = workers or sum(worker["nthreads"] for worker in found)
        self.memory = memory or min(worker["memory_limit"] or machine_memory() for worker in found)

    def _first_workers(self) -> list[dict[str, Any]]:
        try:
            while True:
                _await_workers(self.client)
                if found := self.client.scheduler_info(n_workers=-1)["workers"]:
                    return list(found.values())
        except BaseException:
            if self._own:
                self.client.close()
            raise

    def slots(self, concurrency: int) -> int:
        return min(self._threads, -(-concurrency // self._processes))

    def peak(self, task: int, concurrency: int) -> int:
        return PROCESS_BYTES + _DISTRIBUTED_BYTES + task * self.slots(concurrency)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with contextlib.closing(self.client) if self._own else contextlib.nullcontext():
            yield


def _same(work: Work) -> Work:
    return work


def _unseen(places: list[Location]) -> list[str]:
    def visible(at: Location) -> bool:
        try:
            return at.exists()
        except Exception:  # no credentials, no route, or no package for the protocol
            return False

    return [redact(at.url) for at in places if not visible(at)]
