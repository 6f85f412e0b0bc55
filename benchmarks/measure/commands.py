"""Measurements of whole commands, from the start of the process to its end."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import Any

import psutil

from benchmarks.measure import timed

_OPF = [sys.executable, "-m", "opf"]


def startup(case: str, device: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty, "TORCHKKT_CACHE": empty}

        def seconds(*command: str) -> float:
            return timed(
                lambda: subprocess.run(command, env=environment, capture_output=True, check=True), 10
            )[0]

        solve = [*_OPF, "solve", case, "--device", device]
        began = time.perf_counter()
        subprocess.run(solve, env=environment, capture_output=True, check=True)
        return {
            "cold": time.perf_counter() - began,
            "seconds": seconds(*solve),
            "import_torch": seconds(sys.executable, "-c", "import torch"),
            "help": seconds(*_OPF, "--help"),
        }


def sweep(case: str, count: int, device: str) -> dict[str, Any]:
    """The memory is that of the command and its workers together, sampled four times a second."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command = [*_OPF, "sweep", case, "--sample", str(count), "--seed", "0", "--out", folder]
        command += ["--workers", "2", "--device", device]
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(
                    peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])
                )
            time.sleep(0.25)
        seconds = time.perf_counter() - began
        log.seek(0)
        output = log.read()
        if process.returncode not in (0, 1) or "Traceback" in output:  # 1: some scenario has no optimum
            raise RuntimeError(output[-300:])
        return {"seconds": seconds, "megabytes": peak / 1e6}
