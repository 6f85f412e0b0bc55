"""Finite differences that never leave the bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

EPS = float(np.finfo(np.float64).eps)
_FIRST_STEP = 2.0**-8
_MAX_HALVINGS = 45
_ENOUGH = 1e-11
"""A relative error at which to stop halving."""
_RESOLVED = 1e-5
"""Below this error, relative to the steepest secant, a step is shorter than the function's features."""

# Offsets, in steps, and weights of the two formulas of order four.
_CENTRAL = (-2, -1, 1, 2), np.array([1, -8, 8, -1]) / 12
_ONE_SIDED = (1, 2, 3, 4), np.array([48, -36, 16, -3]) / 12


class Box(NamedTuple):
    lower: Array
    upper: Array


class Partial(NamedTuple):
    """A vector function's derivative in one variable."""

    slope: Array
    error: Array
    step: float
    """A length over which the function is smooth."""


def partial_derivative(
    function: Callable[[Array], Array], x: Array, value: Array, j: int, box: Box
) -> Partial:
    """Halve the step until two estimates agree, or until rounding makes them drift apart.

    The error is the difference of the two, or their rounding error. A fixed variable gets zeros.
    """
    below, above = x[j] - box.lower[j], box.upper[j] - x[j]
    room = min(_FIRST_STEP * max(abs(x[j]), 1.0), max(below, above) / 5)
    if not room > EPS * abs(x[j]):
        return Partial(np.zeros_like(value), np.zeros_like(value), 0.0)

    @cache
    def change(offset: float) -> Array:
        moved = x.copy()
        moved[j] += offset
        return function(moved) - value

    def estimate(step: float) -> tuple[Array, Array, Array]:
        """The slope, its rounding error, and the steepest secant."""
        offsets, weights = _CENTRAL if 2 * step < min(below, above) else _ONE_SIDED
        signed = step if above >= below else -step
        changes = np.array([change(offset * signed) for offset in offsets])
        slope, steepest = weights @ changes / signed, np.abs(changes).max(axis=0) / step
        rounding = EPS * np.abs(weights).sum() * ((np.abs(value) + np.abs(slope * x[j])) / step + steepest)
        return slope, rounding, steepest

    # With powers of two the offsets are exact, and each estimate reuses half of the last one's values.
    step = 2.0 ** math.floor(math.log2(room))
    earlier = estimate(step)[0]
    best, error = earlier.copy(), np.full_like(value, np.inf)
    resolved, settled = np.zeros((2, len(value)), bool)
    for _ in range(_MAX_HALVINGS):
        step /= 2
        slope, rounding, steepest = estimate(step)
        gap = np.abs(slope - earlier)
        settled |= resolved & ~(gap < error)
        np.copyto(best, slope, where=~settled)
        np.copyto(error, np.maximum(gap, rounding), where=~settled)
        resolved = gap <= _RESOLVED * steepest
        settled |= gap <= 2 * rounding + _ENOUGH * np.abs(slope)
        if settled.all() or step < 4 * EPS * abs(x[j]):
            break
        earlier = slope
    return Partial(best, error, step)


def second_differences(
    function: Callable[[Array], float],
    x: Array,
    steps: Array,
    box: Box,
    rows: NDArray[np.integer],
    columns: NDArray[np.integer],
    rounding: float,
) -> Array:
    """These entries of the Hessian, from values alone. Near a bound it is taken a step further inside."""
    centre = np.clip(x, box.lower + 2 * steps, box.upper - 2 * steps)
    twice_middle = 2 * function(centre)

    def bend(*variables: int) -> float:
        move = np.zeros_like(x)
        move[list(variables)] = steps[list(variables)]
        return function(centre + move) + function(centre - move) - twice_middle

    along = cache(bend)
    entries = np.zeros(len(rows))
    for k, (i, j) in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
        if steps[i] and steps[j]:
            change = along(i) if i == j else (bend(i, j) - along(i) - along(j)) / 2
            entries[k] = change / (steps[i] * steps[j]) if abs(change) > 4 * rounding else 0.0
    return entries


def forward_steps(x: Array, box: Box) -> Array:
    """For differences of a gradient: signed, towards the farther bound, and zero for a fixed variable."""
    below, above = x - box.lower, box.upper - x
    lengths = np.minimum(1e-7 * np.maximum(np.abs(x), 1e-2), np.maximum(below, above) / 2)
    return (x + np.where(above >= below, lengths, -lengths)) - x
