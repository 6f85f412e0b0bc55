"""A greedy fill-reducing ordering on the quotient graph, with approximate degrees.

An eliminated node becomes an element: the clique of its remaining neighbours. Each node's list holds its
elements first, then the neighbours that no element covers, and never grows.
"""

import math
from typing import NamedTuple

import numpy as np

from torchkkt.jit import kernel
from torchkkt.ldl.graph import Graph, integers
from torchkkt.ldl.simd import Pointer, at, inner, wide
from torchkkt.pattern import Indices

_RESOLUTION = 4


class _Queue(NamedTuple):
    """Doubly linked lists of nodes, one for each score. List s starts at the extra node `size + s`."""

    following: Pointer
    preceding: Pointer
    size: int


class _Quotient(NamedTuple):
    cells: Pointer
    start: Pointer
    length: Pointer
    elements: Pointer
    """How many of the cells of a node's list are elements."""
    weight: Pointer
    """Zero once a node is eliminated or merged."""
    clique: Pointer
    """The weight of an element's nodes; zero once another element has absorbed it."""
    chain: Pointer
    """Rings of the nodes that have been merged."""


def minimum_degree(graph: Graph) -> Indices:
    """The nodes in their order of elimination."""
    size = len(graph.weights)
    order = integers(size)
    capacity = 3 * len(graph.neighbors) + size
    while True:
        cells = np.empty(capacity, np.int32)
        cells[: len(graph.neighbors)] = graph.neighbors
        links = np.full((2, size + _RESOLUTION * (int(graph.weights.sum()) + 1)), -1, np.int32)
        if _eliminate_all(graph, cells, links, np.full((13, size), -1, np.int32), order):
            return order
        capacity *= 4


@inner
def _enqueue(queue: _Queue, node: int, degree: int, clique: int, weight: int) -> int:
    """File a node under the root of its fill per row: the pairs of its neighbours not yet in one clique."""
    score = int(_RESOLUTION * math.sqrt((degree * degree - clique * clique) / math.sqrt(weight)))
    head = queue.size + score
    first = queue.following[head]
    queue.following[node], queue.preceding[node], queue.following[head] = first, head, node
    if first >= 0:
        queue.preceding[first] = node
    return score


@inner
def _dequeue(queue: _Queue, node: int) -> None:
    before, after = queue.preceding[node], queue.following[node]
    queue.following[before] = after
    if after >= 0:
        queue.preceding[after] = before


@inner
def _merge(graph: _Quotient, node: int, into: int) -> None:
    graph.weight[into] += graph.weight[node]
    graph.weight[node] = 0
    graph.chain[node], graph.chain[into] = graph.chain[into], graph.chain[node]


@inner
def _form_element(graph: _Quotient, pivot: int, free: int, member: Pointer) -> int:
    """List the pivot's neighbours from cell `free` on, absorbing its elements. Returns the list's end."""
    cells, own = graph.cells, graph.start[pivot]
    member[pivot], end = pivot, free
    for k in range(graph.elements[pivot] + 1):
        first, last = own + k, own + graph.length[pivot]
        if k < graph.elements[pivot]:
            element = cells[own + k]
            first, last = graph.start[element], graph.start[element] + graph.length[element]
            graph.clique[element] = 0
        for cell in range(first, last):
            node = cells[cell]
            if graph.weight[node] > 0 and member[node] != pivot:
                member[node], cells[end] = pivot, node
                end += 1
    graph.start[pivot], graph.length[pivot] = free, end - free
    return end


@inner
def _prune(graph: _Quotient, node: int, pivot: int, member: Pointer, outside: Pointer) -> tuple[int, int]:
    """Replace in a node's list all that the new element covers. Returns the weight beyond it, and a hash."""
    cells, first = graph.cells, graph.start[node]
    end, beyond, total = wide(first), 0, 0
    for cell in range(first, first + graph.elements[node]):
        element = cells[cell]
        if graph.clique[element] > 0 and outside[element] > 0:
            cells[end] = element
            end, beyond, total = end + 1, beyond + outside[element], total + element
    boundary = end
    for cell in range(first + graph.elements[node], first + graph.length[node]):
        other = cells[cell]
        if graph.weight[other] > 0 and member[other] != pivot:
            cells[end] = other
            end, beyond, total = end + 1, beyond + graph.weight[other], total + other
    cells[end] = cells[boundary]
    cells[boundary] = pivot
    graph.elements[node], graph.length[node] = boundary + 1 - first, end + 1 - first
    return beyond, total


@inner
def _same_lists(graph: _Quotient, a: int, b: int, listed_by: Pointer) -> bool:
    if graph.length[a] != graph.length[b]:
        return False
    first, second = at(graph.cells, graph.start[a]), at(graph.cells, graph.start[b])
    for k in range(graph.length[a]):
        listed_by[first[k]] = a
    shared = 0
    for k in range(graph.length[a]):
        shared += listed_by[second[k]] == a
    for k in range(graph.length[a]):
        listed_by[first[k]] = -1
    return shared == graph.length[a]


@kernel(_nrt=False)
def _eliminate_all(given: Graph, cells: Indices, links: Indices, table: Indices, order: Indices) -> bool:
    """False if `cells` is too short. `links` and `table` are scratch, filled with -1."""
    size = len(order)
    queue = _Queue(at(links, 0), at(links, links.shape[1]), size)
    graph = _Quotient(
        at(cells, 0), at(table, 0), at(table, size), at(table, 2 * size),
        at(table, 3 * size), at(table, 4 * size), at(table, 5 * size),
    )  # fmt: skip
    degree, member, outside = at(table, 6 * size), at(table, 7 * size), at(table, 8 * size)
    measured, listed_by = at(table, 9 * size), at(table, 10 * size)
    bucket, next_in_bucket = at(table, 11 * size), at(table, 12 * size)
    weight, pool = graph.weight, graph.cells

    # Nodes with very many neighbours would make every step slow. They go last.
    dense, last, remaining = 16 + 10 * math.sqrt(size), size, 0
    for node in range(size):
        graph.start[node], graph.length[node] = (
            given.starts[node],
            given.starts[node + 1] - given.starts[node],
        )
        graph.elements[node], graph.clique[node], graph.chain[node] = 0, 0, node
        weight[node] = given.weights[node]
        if graph.length[node] > dense:
            last -= 1
            weight[node], order[last] = 0, node
        remaining += weight[node]
    lowest = done = wide(0)
    for node in range(size):
        if weight[node] > 0:
            degree[node] = 0
            for cell in range(given.starts[node], given.starts[node + 1]):
                degree[node] += weight[pool[cell]]
            _enqueue(queue, node, wide(degree[node]), done, wide(weight[node]))

    free = len(given.neighbors)
    while done < last:
        while queue.following[size + lowest] < 0:
            lowest += 1
        pivot = wide(queue.following[size + lowest])
        _dequeue(queue, pivot)
        if free + last - done > len(cells):
            return False
        first, free = free, _form_element(graph, pivot, free, member)

        # How much of each older element lies outside the new one.
        for cell in range(first, free):
            node = wide(pool[cell])
            _dequeue(queue, node)
            for k in range(graph.start[node], graph.start[node] + graph.elements[node]):
                element = pool[k]
                if measured[element] != pivot:
                    measured[element], outside[element] = pivot, graph.clique[element]
                outside[element] -= weight[node]

        clique = 0
        for cell in range(first, free):
            node = wide(pool[cell])
            beyond, total = _prune(graph, node, pivot, member, outside)
            if beyond == 0:
                _merge(graph, node, pivot)
                continue
            clique += weight[node]
            degree[node] = min(degree[node], beyond)
            # A node's own slot in `outside` is unused until it becomes an element.
            slot = outside[node] = total % size
            twin = wide(bucket[slot])
            while twin >= 0 and not _same_lists(graph, node, twin, listed_by):
                twin = wide(next_in_bucket[twin])
            if twin >= 0:
                _merge(graph, node, twin)
            else:
                next_in_bucket[node], bucket[slot] = bucket[slot], node

        remaining -= weight[pivot]
        weight[pivot], graph.clique[pivot] = 0, clique
        end = first
        for cell in range(first, free):
            node = wide(pool[cell])
            if weight[node] > 0:
                bucket[outside[node]], pool[end] = -1, node
                end += 1
                own = wide(weight[node])
                degree[node] = min(degree[node] + clique, remaining) - own
                lowest = min(lowest, _enqueue(queue, node, wide(degree[node]), clique - own, own))
        graph.length[pivot], free = end - first, end

        node = pivot
        while True:
            order[done], node = node, wide(graph.chain[node])
            done += 1
            if node == pivot:
                break
    return True
