"""The dense kernel: partial LDLᵀ of one frontal matrix, with threshold pivoting.

A front is the lower triangle of a column-major matrix. Its columns are `stride` apart, a multiple of the
vector length, and zero below the last row. Pivots are taken a block at a time: a candidate column is brought
up to date in `panel`, which keeps the block's columns of L D, so a rejected candidate leaves nothing to undo.
"""

from typing import NamedTuple

import numpy as np

from torchkkt.ldl.simd import (
    LANES,
    Pointer,
    Vector,
    at,
    from_lane,
    inner,
    keep_loops_plain,
    largest_lane,
    load,
    max_abs,
    prefetch,
    store,
    wide,
    zeros,
)

# Pivots between two updates of the rest of the front. A 2 × 2 pivot may add one.
_BLOCK = 32
PANEL_WIDTH = _BLOCK + 1
TILE = 4
"""Columns updated together. The last tile overhangs, so a front has TILE - 1 spare columns."""
_CACHED_ROWS = 768
_CLEARED_AT_ONCE = 48
_HARMLESS_GROWTH = 100.0


class Front(NamedTuple):
    entries: Pointer
    size: int
    stride: int
    candidates: int
    """The leading rows, which are fully summed and so may be pivots."""
    rows: Pointer
    scales: Pointer
    """Each row's scale. Only the pivot tests use it; the entries stay as they are."""
    panel: Pointer
    """Stored by slices of LANES rows, so that an update reads it in sequence."""


class Pivots(NamedTuple):
    """D⁻¹ by row: (D⁻¹ x)[i] = diagonal[i] x[i] + coupling[i] x[mate[i]]."""

    diagonal: Pointer
    coupling: Pointer
    mate: Pointer


@inner
def clear(front: Front) -> None:
    keep_loops_plain()
    entries, stride = front.entries, front.stride
    whole = min(front.size + TILE - 1, _CLEARED_AT_ONCE)
    for i in range(0, whole * stride, LANES):
        store(entries, i, zeros())
    for column in range(whole, front.size + TILE - 1):
        for i in range((column - TILE + 1) & -LANES, stride, LANES):
            store(entries, column * stride + i, zeros())


@inner
def _slot(row: int) -> int:
    """Where a row is in a column of the panel."""
    return (row & -LANES) * PANEL_WIDTH + (row & (LANES - 1))


@inner
def _exchange(values: Pointer, i: int, j: int) -> None:
    values[i], values[j] = values[j], values[i]


@inner
def _swap(front: Front, i: int, j: int, panel_columns: int) -> None:
    """Exchange rows and columns i <= j."""
    keep_loops_plain()
    if i == j:
        return
    entries, stride = front.entries, front.stride
    for k in range(i):
        _exchange(entries, k * stride + i, k * stride + j)
    _exchange(entries, i * stride + i, j * stride + j)
    for k in range(i + 1, j):
        _exchange(entries, i * stride + k, k * stride + j)
    for k in range(j + 1, front.size):
        _exchange(entries, i * stride + k, j * stride + k)
    for k in range(panel_columns):
        _exchange(front.panel, k * LANES + _slot(i), k * LANES + _slot(j))
    _exchange(front.scales, i, j)
    front.rows[i], front.rows[j] = front.rows[j], front.rows[i]


@inner
def _refresh(front: Front, column: int, block: int, done: int) -> float:
    """Copy a column to the panel, updated by pivots block..done. Returns its largest scaled off-diagonal."""
    keep_loops_plain()
    stride, largest = front.stride, zeros()
    multipliers = at(front.entries, block * stride + column)
    for i in range(column & -LANES, stride, LANES):
        value, rows = load(front.entries, column * stride + i), at(front.panel, i * PANEL_WIDTH)
        for k in range(done - block):
            value -= multipliers[k * stride] * load(rows, k * LANES)
        store(rows, (column - block) * LANES, value)
        largest = max_abs(largest, from_lane(value, column + 1 - i) * load(front.scales, i))
    return largest_lane(largest)


@inner
def _from_row(column: Pointer, i: int, first: int) -> Vector:
    """The vector at row i of a panel's column, with zeros above row `first`."""
    return from_lane(load(column, i * PANEL_WIDTH), first - i)


@inner
def _largest_from(front: Front, column: Pointer, first: int) -> float:
    largest = zeros()
    for i in range(first & -LANES, front.stride, LANES):
        largest = max_abs(largest, _from_row(column, i, first) * load(front.scales, i))
    return largest_lane(largest)


@inner
def _strongest_candidate(front: Front, column: Pointer, first: int) -> int:
    best, largest = first, 0.0
    for i in range(first, front.candidates):
        magnitude = abs(column[_slot(i)]) * front.scales[i]
        if magnitude > largest:
            best, largest = i, magnitude
    return best


@inner
def _update(front: Front, block: int, done: int) -> None:
    """Subtract L D Lᵀ of pivots block..done from all later columns."""
    keep_loops_plain()
    entries, stride = front.entries, front.stride
    for top in range(done & -LANES, stride, _CACHED_ROWS):
        bottom = min(top + _CACHED_ROWS, stride)
        for j in range(done, min(bottom, front.size), TILE):
            for i in range(max(top, j & -LANES), bottom, LANES):
                tile = at(entries, j * stride + i)
                for column in range(TILE):
                    prefetch(tile, column * stride + 2 * LANES)
                c0, c1 = load(tile, 0), load(tile, stride)
                c2, c3 = load(tile, 2 * stride), load(tile, 3 * stride)
                rows, multipliers = at(front.panel, i * PANEL_WIDTH), at(entries, block * stride + j)
                for k in range(done - block):
                    factor = load(rows, k * LANES)
                    c0 -= multipliers[0] * factor
                    c1 -= multipliers[1] * factor
                    c2 -= multipliers[2] * factor
                    c3 -= multipliers[3] * factor
                    multipliers = at(multipliers, stride)
                store(tile, 0, c0)
                store(tile, stride, c1)
                store(tile, 2 * stride, c2)
                store(tile, 3 * stride, c3)


@inner
def _take_single(front: Front, k: int, column: Pointer, inverse: float, pivots: Pivots) -> None:
    for i in range(k & -LANES, front.stride, LANES):
        store(front.entries, k * front.stride + i, inverse * _from_row(column, i, k + 1))
    row = front.rows[k]
    pivots.diagonal[row], pivots.coupling[row], pivots.mate[row] = inverse, 0.0, row


@inner
def _take_pair(front: Front, k: int, first: Pointer, second: Pointer, pivots: Pivots) -> None:
    a, b, c = first[_slot(k)], first[_slot(k + 1)], second[_slot(k + 1)]
    inverse = 1.0 / (a * c - b * b)
    a, b, c = c * inverse, -b * inverse, a * inverse
    for i in range(k & -LANES, front.stride, LANES):
        u, v = _from_row(first, i, k + 2), _from_row(second, i, k + 2)
        store(front.entries, k * front.stride + i, a * u + b * v)
        store(front.entries, (k + 1) * front.stride + i, b * u + c * v)
    row, mate = front.rows[k], front.rows[k + 1]
    pivots.diagonal[row], pivots.coupling[row], pivots.mate[row] = a, b, mate
    pivots.diagonal[mate], pivots.coupling[mate], pivots.mate[mate] = c, b, row


@inner
def _pair_growth(a: float, b: float, c: float, below_a: float, below_c: float) -> float:
    """A bound on the entries of L under the pivot [a b; b c], given the largest entries under a and c."""
    determinant = abs(a * c - b * b)
    if not determinant > 0.5 * b * b:
        # The determinant cancels, and then a or c is large enough to be a pivot by itself.
        return np.inf
    return max(abs(c) * below_a + abs(b) * below_c, abs(b) * below_a + abs(a) * below_c) / determinant


@inner
def eliminate(front: Front, threshold: float, noise: Pointer, pivots: Pivots) -> tuple[int, int, int]:
    """Take every pivot that keeps the scaled entries of L within 1 / threshold, and move it to the front.

    A column with no scaled entry above `noise[row]` is a zero pivot.
    Returns the number of pivots, and how many of them are negative and zero.
    """
    keep_loops_plain()
    scales, stride = front.scales, front.stride
    limit = 1.0 / threshold
    harmless = min(_HARMLESS_GROWTH, limit)
    k = block = sweep = negative = zero = wide(0)
    untried = front.candidates
    while True:
        if k >= untried and k > sweep:
            # New pivots have changed the rejected columns, so they get another chance.
            sweep, untried = k, front.candidates
        if k > block and (k >= untried or k - block >= _BLOCK):
            _update(front, block, k)
            block = k
        if k >= untried:
            return k, negative, zero

        first, second = at(front.panel, (k - block) * LANES), at(front.panel, (k + 1 - block) * LANES)
        below = _refresh(front, k, block, k) * scales[k]
        a = first[_slot(k)] * scales[k] * scales[k]
        if max(abs(a), below) <= noise[front.rows[k]]:
            _take_single(front, k, first, 0.0, pivots)
            k, zero = k + 1, zero + 1
            continue

        if not below <= harmless * abs(a):
            growth, partner = below / abs(a), k + 1
            if partner < front.candidates:
                partner = _strongest_candidate(front, first, k + 1)
                _swap(front, k + 1, partner, k + 1 - block)
                below_c = _refresh(front, k + 1, block, k) * scales[k + 1]
                b = first[_slot(k + 1)] * scales[k] * scales[k + 1]
                c = second[_slot(k + 1)] * scales[k + 1] * scales[k + 1]
                below_a = _largest_from(front, first, k + 2) * scales[k]
                paired = _pair_growth(a, b, c, below_a, below_c)
                if max(abs(b), abs(c), below_c) > noise[front.rows[k + 1]]:
                    if paired <= min(growth, limit):
                        _take_pair(front, k, first, second, pivots)
                        negative += 1 if a * c < b * b else 2 if a < 0.0 else 0
                        k += 2
                        continue
                    alone = max(abs(b), below_c) / abs(c)
                    if alone < min(growth, limit):
                        second[_slot(k)] = first[_slot(k + 1)]
                        _swap(front, k, k + 1, k + 2 - block)
                        for i in range(k & -LANES, stride, LANES):
                            store(first, i * PANEL_WIDTH, load(second, i * PANEL_WIDTH))
                        a, growth = c, alone
            if not growth <= limit:
                if partner < front.candidates:
                    _swap(front, k + 1, partner, k - block)
                untried -= 1
                _swap(front, k, untried, k - block)
                continue

        _take_single(front, k, first, 1.0 / first[_slot(k)], pivots)
        k, negative = k + 1, negative + (a < 0.0)
