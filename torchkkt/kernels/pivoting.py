"""The host's share of a sparse LU factorisation: an order of pivots, and the pattern that it fills."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from torchkkt.jit import kernel
from torchkkt.ldl.graph import graph_of, inverse
from torchkkt.ldl.ordering import choose_elimination
from torchkkt.pattern import Indices, Pattern, as_indices


@dataclass(frozen=True, eq=False)
class Elimination:
    """How to factorise a matrix B as L D U without pivoting, after scaling its rows and permuting it."""

    rows: Indices
    """The row of B that holds each pivot."""
    columns: Indices
    """The column of B that holds each pivot."""
    row_scale: NDArray[np.float64]
    """The factor on each row of B."""
    column_size: NDArray[np.float64]
    """The largest scaled entry in each pivot's column, to judge the pivot against."""
    upper: Pattern
    """U without its unit diagonal. Lᵀ is given the same pattern."""
    parent: Indices
    """The elimination tree; -1 at a root. It is in postorder, which keeps sweeps in cache."""


def plan_elimination(pattern: Pattern, values: NDArray[np.float64], threshold: float) -> Elimination | None:
    """Pivots that suit these values, or None if the matrix is singular.

    A pivot is taken from the diagonal, which keeps the fill low, if it is at least `threshold` times the
    largest entry in its column.
    """
    size = pattern.shape[0]
    row_size, column_size = np.zeros(size), np.zeros(size)
    np.maximum.at(row_size, pattern.rows, np.abs(values))
    if row_size.min() < np.finfo(np.float64).tiny:
        return None
    scaled = values / row_size[pattern.rows]
    np.maximum.at(column_size, pattern.indices, np.abs(scaled))
    pivots = _choose_pivots(pattern, scaled, column_size, threshold)
    if pivots is None:
        return None

    rows, columns = pivots
    parent, spare, position = (np.empty(size, np.int32) for _ in range(3))
    lower = _folded(pattern, rows, columns)
    _elimination_tree(lower.indptr, lower.indices, parent, spare)
    _postorder(parent, position, np.ones(size, np.int32))
    order = inverse(position)
    rows, columns = rows[order], columns[order]
    parent = np.where(parent < 0, parent, position[parent])[order]
    upper = _filled(_folded(pattern, rows, columns), parent)
    return Elimination(rows, columns, 1 / row_size, column_size[columns], upper, parent)


def _choose_pivots(
    pattern: Pattern, values: NDArray[np.float64], column_size: NDArray[np.float64], threshold: float
) -> tuple[Indices, Indices] | None:
    """Put large entries on the diagonal by a matching, order them for low fill, and let SuperLU pivot."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching
    from scipy.sparse.linalg import splu

    matrix = scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
    cost = abs(matrix)
    cost.eliminate_zeros()
    # Whole numbers, as rounding can make the matching cycle; positive, as a zero would be a missing edge.
    cost.data = 1 + np.rint(4 * (np.log2(column_size[cost.indices]) - np.log2(cost.data)))
    try:
        rows, columns = map(as_indices, min_weight_full_bipartite_matching(cost))
    except ValueError:
        return None
    order = choose_elimination(graph_of(_folded(pattern, rows, columns))[0], 0).order
    rows, columns = rows[order], columns[order]
    # Only a column ordering bounds the fill when most pivots leave the diagonal.
    symmetric = threshold < 1
    try:
        factors = splu(
            matrix[rows].tocsc()[:, columns],
            permc_spec="NATURAL" if symmetric else "COLAMD",
            diag_pivot_thresh=threshold,
            options={"SymmetricMode": symmetric},
        )
    except RuntimeError:
        return None
    return rows[inverse(factors.perm_r)], columns[inverse(factors.perm_c)]


def _folded(pattern: Pattern, rows: Indices, columns: Indices) -> Pattern:
    """The lower triangle of B + Bᵀ, in pivot order."""
    i, j = inverse(rows)[pattern.rows], inverse(columns)[pattern.indices]
    return Pattern.from_entries(pattern.shape, np.maximum(i, j), np.minimum(i, j))[0]


def _filled(lower: Pattern, parent: Indices) -> Pattern:
    size = len(parent)
    indptr, seen = np.zeros(size + 1, np.int32), np.empty(size, np.int32)
    _walk_fill(lower.indptr, lower.indices, parent, seen, indptr[1:], indptr[:0])
    if indptr.sum(dtype=np.int64) > np.iinfo(np.int32).max // 4:
        raise MemoryError(f"the LU factors of a matrix of order {size} overflow 32-bit indices")
    np.cumsum(indptr, out=indptr)
    indices = np.empty(indptr[-1], np.int32)
    _walk_fill(lower.indptr, lower.indices, parent, seen, indptr[:-1].copy(), indices)
    return Pattern(lower.shape, indptr, indices)


@kernel
def _elimination_tree(indptr: Indices, indices: Indices, parent: Indices, ancestor: Indices) -> None:
    for row in range(len(parent)):
        parent[row] = ancestor[row] = -1
        for k in range(indptr[row], indptr[row + 1]):
            node = indices[k]
            while 0 <= node < row:
                above = ancestor[node]
                ancestor[node] = row
                if above < 0:
                    parent[node] = row
                node = above


@kernel
def _postorder(parent: Indices, position: Indices, count: Indices) -> None:
    """`count`, all ones, first becomes each subtree's size and then the end of the room left in it."""
    for node in range(len(parent)):
        if parent[node] >= 0:
            count[parent[node]] += count[node]
    end_of_roots = len(parent)
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            position[node] = end_of_roots - 1
            end_of_roots -= count[node]
        else:
            position[node] = count[parent[node]] - 1
            count[parent[node]] -= count[node]
        count[node] = position[node]


@kernel
def _walk_fill(
    indptr: Indices, indices: Indices, parent: Indices, seen: Indices, cursor: Indices, filled: Indices
) -> None:
    """Advance `cursor` past each entry of U, and write the entry there unless `filled` is empty."""
    for row in range(len(parent)):
        seen[row] = row
        for k in range(indptr[row], indptr[row + 1]):
            node = indices[k]
            while seen[node] != row:
                seen[node] = row
                if len(filled):
                    filled[cursor[node]] = row
                cursor[node] += 1
                node = parent[node]
