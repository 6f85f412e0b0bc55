"""The graph of a symmetric matrix, and its contraction."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchkkt.jit import kernel
from torchkkt.ldl.simd import at
from torchkkt.pattern import Indices, Pattern


class Graph(NamedTuple):
    """Node i stands for `weights[i]` rows. It is not among its own `neighbors[starts[i] : starts[i + 1]]`."""

    starts: Indices
    neighbors: Indices
    weights: Indices


def integers(size: int, value: int = 0) -> Indices:
    return np.full(size, value, np.int32)


def inverse(order: Indices) -> Indices:
    places = integers(len(order))
    places[order] = np.arange(len(order), dtype=np.int32)
    return places


def offsets(counts: NDArray[np.integer]) -> Indices:
    """Where each of a row of lists starts, and where the last ends."""
    starts = integers(len(counts) + 1)
    np.cumsum(counts, out=starts[1:])
    return starts


def graph_of(pattern: Pattern) -> tuple[Graph, Indices]:
    """The graph of the entries below the diagonal, with sorted neighbours, and the entry behind each edge."""
    size = pattern.shape[0]
    starts = integers(size + 2)
    neighbors, sources = np.empty((2, 2 * pattern.nnz), np.int32)
    _mirror(pattern.indptr, pattern.indices, starts, neighbors, sources)
    return Graph(starts[:-1], neighbors[: starts[-1]], integers(size, 1)), sources[: starts[-1]]


def contract(graph: Graph, labels: Indices) -> Graph:
    """Merge the nodes of each label 0, 1, ... into one. Nodes with a negative label are left out."""
    size = int(labels.max(initial=-1)) + 1
    merged = Graph(integers(size + 1), np.empty(len(graph.neighbors) + 1, np.int32), integers(size))
    _contract(graph, labels, merged, integers(size, -1), integers(len(labels)), integers(size, -1))
    return merged._replace(neighbors=merged.neighbors[: merged.starts[-1]])


@kernel(_nrt=False)
def _mirror(indptr: Indices, indices: Indices, starts: Indices, neighbors: Indices, sources: Indices) -> None:
    columns, counts, ends = at(indices, 0), at(starts, 2), at(starts, 1)
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            if columns[entry] < row:
                counts[row] += 1
                counts[columns[entry]] += 1
    for row in range(1, len(starts)):
        starts[row] += starts[row - 1]
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            column = columns[entry]
            if column < row:
                here, there = np.uint32(ends[row]), np.uint32(ends[column])
                neighbors[here], sources[here], ends[row] = column, entry, here + 1
                neighbors[there], sources[there], ends[column] = row, entry, there + 1


@kernel(_nrt=False)
def _contract(
    graph: Graph, labels: Indices, merged: Graph, head: Indices, following: Indices, seen: Indices
) -> None:
    for node in range(len(labels)):
        if labels[node] >= 0:
            following[node], head[labels[node]] = head[labels[node]], node
    neighbors, out = at(graph.neighbors, 0), at(merged.neighbors, 0)
    count = 0
    for label in range(len(head)):
        seen[label] = label
        node = head[label]
        while node >= 0:
            merged.weights[label] += graph.weights[node]
            for edge in range(graph.starts[node], graph.starts[node + 1]):
                other = labels[np.uint32(neighbors[edge])]
                if other >= 0:
                    out[count] = other
                    count += seen[other] != label
                    seen[other] = label
            node = following[node]
        merged.starts[label + 1] = count
