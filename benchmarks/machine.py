"""What the measurements were made on."""

import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]


def describe(device: str) -> dict[str, str]:
    """Measurements belong in one table only if all of this is the same."""
    limits = [
        f"{name}={value}" for name, value in sorted(os.environ.items()) if name.endswith("_NUM_THREADS")
    ]
    packages = [f"{name} {version(name)}" for name in ("torch", "numba", "numpy", "casadi")]
    return {
        "Processor": f"{_processor()}, {cores()} logical cores",
        "Memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "Device": _device(device),
        "Threads": ", ".join(limits) or "each library's default",
        "Software": ", ".join([platform.system(), f"Python {platform.python_version()}", *packages]),
    }


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def revision() -> str:
    try:
        command = ["git", "describe", "--always", "--dirty"]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return name[1] if name else platform.processor() or platform.machine()


def _device(device: str) -> str:
    if device == "cpu":
        return device
    import torch

    from torchkkt.kernels import select_kernels

    return f"{device}, {torch.cuda.get_device_name(select_kernels('auto', device).device)}"
