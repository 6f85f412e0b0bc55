"""Runs a job's scenarios in this process, on the local cores or on an executor, and yields them in order."""

from __future__ import annotations

import io
import multiprocessing
import numbers
import os
import pickle
import platform
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import loky
import psutil
import threadpoolctl
import torch

import ipm
from opf.results.optimum import Result
from opf.scenarios.job import Changes, Job

T = TypeVar("T")

_BATCH_SECONDS = 0.2
# Batches under way for each worker: enough that one slow scenario does not leave the others idle.
_BACKLOG = 16
# The work that makes it worth starting a worker, which has to import torch unless it is forked.
_FORKED_SECONDS, _SPAWNED_SECONDS = 0.25, 5.0

_resident = threading.local()  # a worker thread's current job, analysed once


def check_workers(executor: Any, workers: Any) -> None:
    if workers is not None and (
        isinstance(workers, bool) or not isinstance(workers, numbers.Integral) or workers < 1
    ):
        raise ipm.OptionError(f"workers must be a whole number, 1 or more, not {workers!r}")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        kind = type(executor).__name__
        raise ipm.OptionError(f"executor must be a concurrent.futures.Executor or a Dask client, not {kind}")


def run(
    job: Job,
    scenarios: Iterable[Changes],
    count: int,
    finish: Callable[[Result], T],
    executor: Any = None,
    workers: int | None = None,
) -> Generator[T, None, None]:
    """`finish` of each result, worked out where it was solved. Memory does not grow with `count`."""
    pending: deque[Future[bytes]] = deque()
    if executor is not None:
        try:
            yield from _spread(job, scenarios, count, finish, *_adapted(executor, workers), pending)
        finally:
            for future in pending:
                future.cancel()
    elif (workers := min(count, workers or _useful_workers(job, count))) > 1:
        with _local_pool(job, workers) as pool:
            yield from _spread(job, scenarios, count, finish, pool, lambda: workers, pending)
    else:
        yield from (finish(job.solve(changes)) for changes in scenarios)


def _adapted(executor: Any, workers: int | None) -> tuple[Executor, Callable[[], int]]:
    """The executor, and how to learn its number of workers, which in a cluster can change."""
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False), lambda: workers or sum(executor.nthreads().values()) or 1
    return executor, lambda: workers or getattr(executor, "_max_workers", None) or loky.cpu_count()


def _on_cpu(job: Job) -> bool:
    return torch.device(job.solver.options.device).type == "cpu"


def _can_fork(job: Job) -> bool:
    return sys.platform == "linux" and _on_cpu(job)


def _useful_workers(job: Job, count: int) -> int:
    if not _on_cpu(job) or multiprocessing.current_process().daemon:  # a daemon may not have children
        return 1
    worth = _FORKED_SECONDS if _can_fork(job) else _SPAWNED_SECONDS
    return min(loky.cpu_count(), int(count * job.seconds / worth))


@contextmanager
def _local_pool(job: Job, workers: int) -> Iterator[Executor]:
    """Neither kind of worker imports the main module, so a script needs no guard."""
    start: dict[str, Any] = {"initializer": _follow_parent, "initargs": (os.getpid(),)}
    if _can_fork(job):
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), **start)
    else:
        pool = loky.ProcessPoolExecutor(workers, **start)
    try:
        with warnings.catch_warnings():
            # Python warns of forking beside threads, and counts idle BLAS threads, which no worker uses.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            pool.submit(int)  # starts the workers
        yield pool
    except BrokenExecutor as error:
        raise ChildProcessError("a worker process died; if memory ran out, use fewer workers") from error
    except BaseException:
        # Whatever is being solved is no longer wanted, and may take minutes.
        for process in list(pool._processes.values()):
            process.terminate()
        raise
    finally:
        pool.shutdown()


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""

    def watch(process: psutil.Process) -> None:
        with suppress(psutil.NoSuchProcess):
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, args=(psutil.Process(parent),), daemon=True).start()


class _Parcel(NamedTuple):
    """It travels with every batch, so that a worker can join, or replace a dead one, at any time."""

    name: str
    sender: tuple[str, int]
    job: bytes


def _spread(
    job: Job,
    scenarios: Iterable[Changes],
    count: int,
    finish: Callable[[Result], T],
    executor: Executor,
    workers: Callable[[], int],
    pending: deque[Future[bytes]],
) -> Iterator[T]:
    parcel = _Parcel(uuid.uuid4().hex, _this_process(), cloudpickle.dumps(job))
    remaining = iter(scenarios)
    while True:
        width = workers()
        while len(pending) < _BACKLOG * width and count:
            # Batches shrink towards the end, so that the workers finish together.
            size = max(1, min(int(_BATCH_SECONDS / job.seconds), count // (2 * width)))
            pending.append(executor.submit(_solve_batch, parcel, list(islice(remaining, size)), finish))
            count -= size
        if not pending:
            return
        yield from _unpack(pending.popleft().result(), job)


def _solve_batch(parcel: _Parcel, batch: list[Changes], finish: Callable[[Result], Any]) -> bytes:
    if getattr(_resident, "name", None) != parcel.name:
        if _this_process() != parcel.sender:  # the workers between them already fill the cores
            torch.set_num_threads(1)
            threadpoolctl.threadpool_limits(1)
        _resident.job = pickle.loads(parcel.job)
        _resident.name = parcel.name
    return _pack([finish(_resident.job.solve(changes)) for changes in batch], _resident.job)


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _pack(values: list[Any], job: Job) -> bytes:
    """Results refer to the job's model, which both sides have. It is neither sent nor copied."""

    class Packer(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            return "model" if value is job.solver.model else None

    Packer(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(values)
    return buffer.getvalue()


def _unpack(packed: bytes, job: Job) -> list[Any]:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return job.solver.model

    return Unpacker(io.BytesIO(packed)).load()
