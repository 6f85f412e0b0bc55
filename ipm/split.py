"""The choice of states: columns of the equality Jacobian G that form an invertible block Gx."""

from __future__ import annotations

import heapq

import numpy as np
from numpy.typing import NDArray

from torchkkt.jit import kernel
from torchkkt.pattern import Indices, Pattern

Integers = NDArray[np.int64]

# Costs in the matching. An entry costs up to 100 for being small in its row, so the three never trade off.
_NOT_PREFERRED = 1 << 28
_ZERO_ENTRY = 1 << 40
_UNREACHED = 1 << 62

# A state that moves this much further than a control does gives way to that control.
_MAX_SENSITIVITY = 1e7
_EXCHANGE_ROUNDS = 12
_MAX_SKETCH_ENTRIES = 1 << 23


def find_states(
    pattern: Pattern, values: NDArray[np.float64], preferred: NDArray[np.integer] | None = None
) -> Integers | None:
    """One column of G for each of its rows, or None where its structure has no such matching.

    A `preferred` set that is structurally complete is returned as it is. Otherwise the result keeps as
    many of its members as it can, favours large entries, and avoids a Gx that is singular at `values`.
    """
    n_eq, n = pattern.shape
    if n_eq > n:
        return None
    if n_eq == 0:
        return np.empty(0, np.int64)
    is_preferred = np.zeros(n, bool)
    if preferred is not None:
        is_preferred[preferred] = True
        if len(preferred) == n_eq:
            block, _ = pattern.select(None, preferred)
            if _match(block, np.zeros(block.nnz, np.int64)) is not None:
                return np.asarray(preferred, np.int64)

    scaled = _scale_rows(pattern, values)
    size = np.abs(scaled)
    costs = np.where(size > 1e-15, np.rint(-2 * np.log2(np.maximum(size, 1e-15))), _ZERO_ENTRY)
    states = _match(pattern, costs.astype(np.int64) + _NOT_PREFERRED * ~is_preferred[pattern.indices])
    if states is None:
        return None
    return np.sort(_exchange_dependent(pattern, scaled, states, is_preferred))


def _scale_rows(pattern: Pattern, values: NDArray[np.float64]) -> NDArray[np.float64]:
    values = np.where(np.isfinite(values), values, 0.0)
    largest = np.full(pattern.shape[0], np.finfo(np.float64).tiny)
    np.maximum.at(largest, pattern.rows, np.abs(values))
    return values / largest[pattern.rows]


def _match(pattern: Pattern, costs: Integers) -> Integers | None:
    """The column of each row in a matching of least cost."""
    height, width = pattern.shape
    column_of = np.full(height, -1, np.int64)
    row_of, distance = np.full(width, -1, np.int64), np.full(width, _UNREACHED, np.int64)
    work = np.zeros((4, width), np.int64)
    found = _assign(pattern.indptr, pattern.indices, costs, column_of, row_of, distance, work)
    return column_of if found else None


@kernel
def _assign(
    indptr: Indices,
    indices: Indices,
    costs: Integers,
    column_of: Integers,
    row_of: Integers,
    distance: Integers,
    work: Integers,
) -> bool:
    """Shortest augmenting paths. Unlike SciPy's, a search costs only as much as the columns it reaches."""
    price, paid, parent, reached = work[0], work[1], work[2], work[3]
    for row in range(len(column_of)):
        cheapest = _UNREACHED
        for entry in range(indptr[row], indptr[row + 1]):
            cheapest = min(cheapest, costs[entry])
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            if costs[entry] == cheapest and row_of[column] < 0:
                column_of[row], row_of[column], paid[column] = column, row, cheapest
                break

    for root in range(len(column_of)):
        if column_of[root] >= 0:
            continue
        # Of equally distant columns a free one comes first, then the one that was reached first.
        heap = [(_UNREACHED, 0, -1)]
        row, offset, count = np.int64(root), np.int64(0), 0
        while row >= 0:
            for entry in range(indptr[row], indptr[row + 1]):
                column = np.int64(indices[entry])
                length = offset + costs[entry] + price[column]
                if length < distance[column]:
                    if distance[column] == _UNREACHED:
                        reached[count] = column
                        count += 1
                    distance[column], parent[column] = length, row
                    heapq.heappush(heap, (length, count if row_of[column] >= 0 else 0, column))
            length, _, column = heapq.heappop(heap)
            while column >= 0 and length > distance[column]:
                length, _, column = heapq.heappop(heap)
            if column < 0:
                return False
            row, offset = row_of[column], length - paid[column] - price[column]

        for k in range(count):
            price[reached[k]] += max(length - distance[reached[k]], 0)
            distance[reached[k]] = _UNREACHED
        while column >= 0:
            row = parent[column]
            for entry in range(indptr[row], indptr[row + 1]):
                if indices[entry] == column:
                    paid[column] = costs[entry]
            row_of[column] = row
            column_of[row], column = column, column_of[row]
    return True


def _exchange_dependent(
    pattern: Pattern, values: NDArray[np.float64], states: Integers, is_preferred: NDArray[np.bool_]
) -> Integers:
    """Swap states for controls where Gx⁻¹Gu is huge: a matching cannot see entries that cancel."""
    from scipy.linalg import qr
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    n_eq, n = pattern.shape
    jacobian = csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape).tocsc()
    random = np.random.default_rng(0)
    width = 4
    for _ in range(_EXCHANGE_ROUNDS if n > n_eq else 0):
        controls = np.setdiff1d(np.arange(n), states, assume_unique=True)
        gx, gu = jacobian[:, states], jacobian[:, controls]
        # The noise makes a singular block factorisable, with a huge inverse.
        gx.data += 1e-13 * random.standard_normal(gx.nnz)
        try:
            lu = splu(gx)
        except RuntimeError:
            break
        sketch = lu.solve(gu @ random.standard_normal((len(controls), width)))
        if not _MAX_SENSITIVITY < np.abs(sketch).max() < np.inf:
            break
        triangle, order = qr(sketch.T, mode="r", pivoting=True)
        pivots = np.abs(triangle.diagonal())[: len(controls)]
        leaving = order[: np.count_nonzero(pivots > max(_MAX_SENSITIVITY, 1e-10 * pivots[0]))]
        units = np.zeros((n_eq, len(leaving)))
        units[leaving, np.arange(len(leaving))] = 1.0
        sensitivity = (gu.T @ lu.solve(units, "T")).T * np.where(is_preferred[controls], 1.0, 1e-3)
        states[leaving] = controls[qr(sensitivity, mode="r", pivoting=True)[1][: len(leaving)]]
        width = max(4, min(4 * len(leaving), _MAX_SKETCH_ENTRIES // n))
    return states
