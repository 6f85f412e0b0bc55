"""Refuse an allocation that cannot succeed, before it is tried."""

from pathlib import Path

import torch

from torchkkt.errors import StrategyError

# Anything smaller is granted without asking the operating system.
_NEGLIGIBLE = 64 * 2**20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(size: int, device: torch.device, purpose: str, advice: str) -> None:
    """Raise `StrategyError` unless `size` bytes are free on the device."""
    if size > _NEGLIGIBLE and size > (free := free_memory(device)):
        raise StrategyError(
            f"{purpose} needs {size / 1e9:,.2f} GB, but {device} has {free / 1e9:,.2f} GB free; {advice}"
        )


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached

    import psutil

    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        try:
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue  # No such control group, or no limit.
    return max(free, 0)
