"""Running jobs in other processes, under a time limit."""

import importlib
import multiprocessing
import os
import re
import resource
import signal
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

import psutil

from benchmarks.jobs import Job


class Runner:
    """Keeps a process for as long as it can, since importing takes longer than most jobs.

    The two solvers never share one, so that their thread pools and libraries do not meet.
    """

    def __init__(self, device: str) -> None:
        self.device = device
        self.workers: dict[bool, _Worker] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def run(self, job: Job, limit: float) -> dict[str, Any]:
        if job.alone:
            self._close()
        if job.is_peer not in self.workers:
            self.workers[job.is_peer] = _Worker()
        arguments = job.arguments if job.is_peer else job.arguments | {"device": self.device}
        record = self.workers[job.is_peer].ask(job, arguments, limit)
        if job.alone or record["outcome"] != "measured":
            self._close()
        return record

    def _close(self) -> None:
        while self.workers:
            self.workers.popitem()[1].kill()


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,))
        self.process.start()
        theirs.close()

    def ask(self, job: Job, arguments: dict[str, Any], limit: float) -> dict[str, Any]:
        try:
            self.connection.send((job, arguments))
            if self.connection.poll(max(limit, 0)):
                return self.connection.recv()
        except (EOFError, ConnectionError):
            self.process.join(5)
            return {"outcome": "failed", "error": f"the process ended with code {self.process.exitcode}"}
        return {"outcome": "timed out", "limit": limit}

    def kill(self) -> None:
        if self.process.is_alive():
            for child in psutil.Process(self.process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
            self.process.kill()
        self.process.join()
        self.connection.close()


def _serve(connection: Connection) -> None:
    # Out of reach of Ctrl-C, which a solver would catch and report as a result.
    os.setpgid(0, 0)
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    with suppress(EOFError):
        while True:
            job, arguments = connection.recv()
            module, function = job.function.split(".")
            try:
                found = getattr(importlib.import_module(f"benchmarks.measure.{module}"), function)(
                    **arguments
                )
                record = {
                    "outcome": "measured",
                    **({"megabytes": _peak_megabytes()} if job.alone else {}),
                    **found,
                }
            except Exception as error:
                record = {"outcome": "failed", "error": f"{type(error).__name__}: {error}"}
            connection.send(record)


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )
