"""The analysis: a tree of fronts, and the place in them of every entry and every update."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchkkt.jit import kernel
from torchkkt.ldl.front import TILE
from torchkkt.ldl.graph import Graph, graph_of, integers, offsets
from torchkkt.ldl.grouping import group
from torchkkt.ldl.ordering import choose_elimination
from torchkkt.ldl.simd import LANES, Pointer, at, inner
from torchkkt.pattern import Indices, Pattern

STRIP = 4
"""Columns of L that are stored, and solved with, together."""
_MAX_FRONT = 2**16 - 1


class AssemblyTree(NamedTuple):
    """Fronts in postorder. A front's rows are its pivots, then its border; rows are named by place in `order`."""

    order: Indices
    children: Indices
    """How many each front has."""
    side: NDArray[np.bool_]
    """Whether the front's depth is odd."""
    first_pivot: Indices
    first_border: Indices
    border: Indices
    place_in_parent: Indices
    """For each row of `border`, its place among the rows of the parent."""
    first_entry: Indices
    entry_source: Indices
    entry_place: NDArray[np.uint32]
    """The column of the front in the upper 16 bits, the row in the lower."""
    largest_front: int
    factor_entries: int
    stack_entries: int


def analyze(pattern: Pattern, variables: int) -> AssemblyTree:
    """Plan the factorisation of the matrix with this lower triangle, whose first rows are `variables`."""
    graph, sources = graph_of(pattern)
    groups, grouped, leading = group(graph, variables)
    steps = choose_elimination(grouped, leading)

    count = len(steps.order)
    pivots, front_of_step = steps.pivots.copy(), integers(count)
    parent, depth, border_sizes = integers(count), integers(count), integers(count)
    fronts = _form_fronts(
        steps.parent,
        pivots,
        steps.border,
        front_of_step,
        parent,
        depth,
        border_sizes,
        integers(count),
        integers(count),
    )
    parent, depth, border_sizes = parent[:fronts], depth[:fronts], border_sizes[:fronts]

    # Within a front rows keep the order of their steps, and variables precede constraints.
    step_of_group = integers(count)
    step_of_group[steps.order] = np.arange(count, dtype=np.int32)
    step = step_of_group[groups]
    size = len(step)
    order = np.argsort((front_of_step[step].astype(np.int64) * count + step), kind="stable").astype(np.int32)
    front_of = front_of_step[step[order]]
    position = integers(size)
    position[order] = np.arange(size, dtype=np.int32)

    own = np.bincount(front_of, minlength=fronts)
    sizes = own + border_sizes
    largest = int(sizes.max(initial=0))
    if largest > _MAX_FRONT or sizes.sum() >= 2**31:
        raise MemoryError(f"the factor would have a dense block of {largest} rows")
    strips = -(-own // STRIP)
    extents = -(-sizes // LANES) * LANES * (sizes + TILE - 1)
    first_border = offsets(border_sizes)
    tree = AssemblyTree(
        order=order,
        children=np.bincount(parent[parent >= 0], minlength=fronts).astype(np.int32),
        side=depth % 2 == 1,
        first_pivot=offsets(own),
        first_border=first_border,
        border=integers(first_border[-1]),
        place_in_parent=integers(first_border[-1]),
        first_entry=integers(fronts + 1),
        entry_source=integers(len(sources) // 2),
        entry_place=np.zeros(len(sources) // 2, np.uint32),
        largest_front=largest,
        factor_entries=int((STRIP * strips * (sizes + STRIP - STRIP * (strips - 1) // 2)).sum()),
        stack_entries=0,
    )
    _place_rows(
        graph,
        sources,
        grouped,
        groups,
        front_of_step[step_of_group],
        position,
        parent,
        tree,
        integers(3 * fronts + size),
    )
    return tree._replace(
        stack_entries=_stack_peak(parent, tree.side, extents, np.zeros(fronts + 2, np.int64))
    )


@inner
def _cost(pivots: int, border: int) -> float:
    """Roughly the cycles that a front takes in one factorisation and a few solves."""
    size = pivots + border
    stored = (pivots + STRIP - 1) // STRIP * STRIP * (border + 0.5 * pivots + 4)
    return 400.0 + 1.5 * border * border + stored * (10.0 + size / 16)


@kernel(_nrt=False)
def _form_fronts(
    step_parent: Indices,
    pivots: Indices,
    step_border: Indices,
    front_of: Indices,
    parent: Indices,
    depth: Indices,
    border: Indices,
    descendants: Indices,
    merged: Indices,
) -> int:
    """Merge each step into its parent where one front is cheaper than two, and number the fronts in postorder."""
    fronts = 0
    for step in range(len(pivots)):
        above = step_parent[step]
        if above >= 0:
            apart = _cost(pivots[step], step_border[step]) + _cost(pivots[above], step_border[above])
            together = np.int32(pivots[step] + pivots[above])
            no_fill = step_border[step] == pivots[above] + step_border[above]
            if no_fill or _cost(together, step_border[above]) <= apart:
                merged[step], pivots[above] = 1, together
            descendants[above] += descendants[step] + 1 - merged[step]
        fronts += 1 - merged[step]

    # From the roots down, each front takes the last free numbers of its parent's range.
    free, free_for_roots = pivots, fronts
    for step in range(len(pivots) - 1, -1, -1):
        above = step_parent[step]
        if merged[step]:
            front_of[step] = front_of[above]
            continue
        if above < 0:
            front = free_for_roots - 1
            free_for_roots -= descendants[step] + 1
            parent[front] = -1
        else:
            up = front_of[above]
            front = free[up] - 1
            free[up] -= descendants[step] + 1
            parent[front], depth[front] = up, depth[up] + 1
        front_of[step], free[front], border[front] = front, front, step_border[step]
    return fronts


@inner
def _next_place(tree: AssemblyTree, front: int, filled: Pointer) -> int:
    return tree.first_pivot[front + 1] - tree.first_pivot[front] + filled[front] - tree.first_border[front]


@kernel(_nrt=False)
def _place_rows(
    rows: Graph,
    sources: Indices,
    groups: Graph,
    group_of: Indices,
    front_of_group: Indices,
    position: Indices,
    parent: Indices,
    tree: AssemblyTree,
    scratch: Indices,
) -> None:
    """Fill in the borders and the places. Groups are handed out in rising order, so each border is sorted."""
    fronts, size = len(parent), len(position)
    latest, place, filled = at(scratch, 0), at(scratch, fronts), at(scratch, 2 * fronts)
    front_of, neighbors, positions = at(scratch, 3 * fronts), at(rows.neighbors, 0), at(position, 0)
    first_pivot, next_entry = at(tree.first_pivot, 0), at(tree.first_entry, 1)
    entries = 0
    for front in range(fronts):
        latest[front], filled[front], next_entry[front] = -1, tree.first_border[front], entries
        for column in range(first_pivot[front], first_pivot[front + 1]):
            node, front_of[column] = tree.order[column], front
            for edge in range(rows.starts[node], rows.starts[node + 1]):
                entries += positions[neighbors[edge]] > column

    first = 0
    while first < size:
        group, home = group_of[tree.order[first]], front_of[first]
        weight = groups.weights[group]
        latest[home], place[home] = group, first - first_pivot[home]
        for edge in range(groups.starts[group], groups.starts[group + 1]):
            front = np.int64(front_of_group[groups.neighbors[edge]])
            while front < home and latest[front] != group:
                above, slot = np.int64(parent[front]), filled[front]
                latest[front], place[front] = group, _next_place(tree, front, filled)
                place_above = place[above] if latest[above] == group else _next_place(tree, above, filled)
                for k in range(weight):
                    tree.border[slot + k], tree.place_in_parent[slot + k] = first + k, place_above + k
                filled[front] += weight
                front = above

        for k in range(weight):
            node = tree.order[first + k]
            for edge in range(rows.starts[node], rows.starts[node + 1]):
                column = positions[neighbors[edge]]
                if column < first + k:
                    owner = front_of[column]
                    entry = np.uint32(next_entry[owner])
                    next_entry[owner] += 1
                    tree.entry_source[entry] = at(sources, edge)[0]
                    tree.entry_place[entry] = (column - first_pivot[owner]) << 16 | (place[owner] + k)
        first += weight


@kernel(_nrt=False)
def _stack_peak(
    parent: Indices, side: NDArray[np.bool_], extents: NDArray[np.int64], held: NDArray[np.int64]
) -> int:
    """The most that either stack holds. `held` gathers what each front's children take up."""
    even = odd = peak = 0
    for front in range(len(parent)):
        if side[front]:
            odd, even = odd + extents[front], even - held[front]
        else:
            even, odd = even + extents[front], odd - held[front]
        peak = max(peak, even, odd)
        if parent[front] >= 0:
            held[parent[front]] += extents[front]
        else:
            even = 0
    return peak
