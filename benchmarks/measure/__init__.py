"""The functions that jobs call. Each returns a dict of what it measured."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from opf.case import Case
from opf.columns import PD, QD

T = TypeVar("T")


def timed(work: Callable[[], T], patience: float = 1.0) -> tuple[float, T]:
    """The seconds and result of the median of five calls, or of fewer once `patience` seconds are spent."""
    calls: list[tuple[float, T]] = []
    while len(calls) < 5 and sum(seconds for seconds, _ in calls) < patience:
        began = time.perf_counter()
        result = work()
        calls.append((time.perf_counter() - began, result))
    return sorted(calls, key=lambda call: call[0])[(len(calls) - 1) // 2]


def load_scenarios(case: Case, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each load times a factor of its own from 0.95 to 1.05. A longer list begins with a shorter one."""
    factors = np.random.default_rng(0).uniform(0.95, 1.05, (count, len(case.bus)))
    return factors * case.bus[:, PD], factors * case.bus[:, QD]
