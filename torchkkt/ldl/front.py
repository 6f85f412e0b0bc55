"""The dense kernel: partial LDLᵀ of one frontal matrix, with threshold pivoting.

A front is the lower triangle of a column-major matrix. Its columns are `stride` apart, a multiple of the
vector length, and zero below the last row. Pivots are taken a block at a time: a candidate column is brought
up to date in `panel`, which keeps the block's columns of L D, so a rejected candidate leaves nothing to undo.
"""

from typing import NamedTuple

import numpy as np

from torchkkt.ldl.simd import LANES, Pointer, at, from_lane, inner, largest_lane, load, max_abs, store, zeros

BLOCK = 32
"""Pivots between two updates of the rest of the front."""
TILE = 4
"""Columns updated together. The last tile overhangs, so a front has TILE - 1 spare columns."""
_CACHED_ROWS = 96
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


class Pivots(NamedTuple):
    """D⁻¹ by row: (D⁻¹ x)[i] = diagonal[i] x[i] + coupling[i] x[mate[i]]."""

    diagonal: Pointer
    coupling: Pointer
    mate: Pointer


@inner
def clear(front: Front) -> None:
    entries, stride = front.entries, front.stride
    for column in range(front.size + TILE - 1):
        for i in range(max(column - TILE + 1, 0) & -LANES, stride, LANES):
            store(entries, column * stride + i, zeros())


@inner
def _exchange(values: Pointer, i: int, j: int) -> None:
    values[i], values[j] = values[j], values[i]


@inner
def _swap(front: Front, i: int, j: int, panel_columns: int) -> None:
    """Exchange rows and columns i <= j."""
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
        _exchange(front.panel, k * stride + i, k * stride + j)
    _exchange(front.scales, i, j)
    front.rows[i], front.rows[j] = front.rows[j], front.rows[i]


@inner
def _refresh(front: Front, column: int, block: int, done: int) -> float:
    """Copy a column to the panel, less the updates of pivots block..done. Returns its scaled maximum below
    the diagonal."""
    entries, stride, panel = front.entries, front.stride, front.panel
    largest = zeros()
    for i in range(column & -LANES, stride, LANES):
        value = load(entries, column * stride + i)
        for k in range(block, done):
            value -= panel[(k - block) * stride + column] * load(entries, k * stride + i)
        store(panel, (column - block) * stride + i, value)
        largest = max_abs(largest, from_lane(value, column + 1 - i) * load(front.scales, i))
    return largest_lane(largest)


@inner
def _largest_from(front: Front, column: Pointer, first: int) -> float:
    largest = zeros()
    for i in range(first & -LANES, front.stride, LANES):
        largest = max_abs(largest, from_lane(load(column, i), first - i) * load(front.scales, i))
    return largest_lane(largest)


@inner
def _strongest_candidate(front: Front, column: Pointer, first: int) -> int:
    best, largest = first, 0.0
    for i in range(first, front.candidates):
        magnitude = abs(column[i]) * front.scales[i]
        if magnitude > largest:
            best, largest = i, magnitude
    return best


@inner
def _update(front: Front, block: int, done: int) -> None:
    """Subtract L D Lᵀ of pivots block..done from all later columns."""
    entries, stride = front.entries, front.stride
    for top in range(done & -LANES, stride, _CACHED_ROWS):
        bottom = min(top + _CACHED_ROWS, stride)
        for j in range(done, min(bottom, front.size), TILE):
            for i in range(max(top, j & -LANES), bottom, LANES):
                tile = at(entries, j * stride + i)
                c0, c1 = load(tile, 0), load(tile, stride)
                c2, c3 = load(tile, 2 * stride), load(tile, 3 * stride)
                left, right = at(entries, block * stride + i), at(front.panel, j)
                for _ in range(done - block):
                    factor = load(left, 0)
                    c0 -= right[0] * factor
                    c1 -= right[1] * factor
                    c2 -= right[2] * factor
                    c3 -= right[3] * factor
                    left, right = at(left, stride), at(right, stride)
                store(tile, 0, c0)
                store(tile, stride, c1)
                store(tile, 2 * stride, c2)
                store(tile, 3 * stride, c3)


@inner
def _take_single(front: Front, k: int, column: Pointer, inverse: float, pivots: Pivots) -> None:
    for i in range(k & -LANES, front.stride, LANES):
        store(front.entries, k * front.stride + i, inverse * from_lane(load(column, i), k + 1 - i))
    row = front.rows[k]
    pivots.diagonal[row], pivots.coupling[row], pivots.mate[row] = inverse, 0.0, row


@inner
def _take_pair(front: Front, k: int, first: Pointer, second: Pointer, pivots: Pivots) -> None:
    inverse = 1.0 / (first[k] * second[k + 1] - first[k + 1] * first[k + 1])
    a, b, c = second[k + 1] * inverse, -first[k + 1] * inverse, first[k] * inverse
    for i in range(k & -LANES, front.stride, LANES):
        u, v = from_lane(load(first, i), k + 2 - i), from_lane(load(second, i), k + 2 - i)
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
    scales, stride = front.scales, front.stride
    limit = 1.0 / threshold
    harmless = min(_HARMLESS_GROWTH, limit)
    k = block = sweep = negative = zero = np.int64(0)
    untried = front.candidates
    while True:
        if k >= untried and k > sweep:
            # New pivots have changed the rejected columns, so they get another chance.
            sweep, untried = k, front.candidates
        if k > block and (k >= untried or k - block >= BLOCK):
            _update(front, block, k)
            block = k
        if k >= untried:
            return k, negative, zero

        first, second = at(front.panel, (k - block) * stride), at(front.panel, (k + 1 - block) * stride)
        below = _refresh(front, k, block, k) * scales[k]
        a = first[k] * scales[k] * scales[k]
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
                b = first[k + 1] * scales[k] * scales[k + 1]
                c = second[k + 1] * scales[k + 1] * scales[k + 1]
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
                        second[k] = first[k + 1]
                        _swap(front, k, k + 1, k + 2 - block)
                        for i in range(k & -LANES, stride, LANES):
                            store(first, i, load(second, i))
                        a, growth = c, alone
            if not growth <= limit:
                if partner < front.candidates:
                    _swap(front, k + 1, partner, k - block)
                untried -= 1
                _swap(front, k, untried, k - block)
                continue

        _take_single(front, k, first, 1.0 / first[k], pivots)
        k, negative = k + 1, negative + (a < 0.0)
