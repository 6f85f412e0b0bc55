"""The numerical factorisation: assemble, factorise and store each front, children before parents."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchkkt.jit import kernel
from torchkkt.ldl.front import BLOCK, TILE, Front, Pivots, clear, eliminate
from torchkkt.ldl.simd import LANES, Floats, Pointer, aligned_empty, at, inner
from torchkkt.ldl.tree import STRIP, AssemblyTree
from torchkkt.pattern import Indices

TRIANGLE = STRIP * (STRIP - 1) // 2
OUT_OF_ROOM = -1


class Factors(NamedTuple):
    """L and D⁻¹, with rows numbered by their place in the tree's order.

    L is a sequence of strips of four columns: the six entries of the strip's unit triangle, then the four
    entries of each row below. A front's last strip is padded with zero columns, whose pivot is a spare row.
    """

    entries: Floats
    rows: Indices
    strips: Indices
    """For each strip: its four pivots, and where its further rows start and end in `rows`."""
    diagonal: Floats
    coupling: Floats
    mate: Indices


class Workspace(NamedTuple):
    stacks: Floats
    """Two halves. A front is built on one while its children wait on the other, so none is ever moved."""
    panel: Floats
    scales: Floats
    places: Indices
    waiting: NDArray[np.int64]
    """For each finished front: where it is on its stack, where its rows are, its size and its pivots."""


def allocate(tree: AssemblyTree, room: float) -> tuple[Factors, Workspace]:
    """Memory for `room` times what the tree needs if no pivot is delayed. Untouched pages cost nothing."""
    size, fronts = len(tree.order), len(tree.children)
    largest = min(int(room * tree.largest_front), size) + 2 * LANES
    factors = Factors(
        entries=np.empty(int(room * tree.factor_entries), np.float64),
        rows=np.empty(int(room * (size + len(tree.border))), np.int32),
        strips=np.empty((size // STRIP + fronts, STRIP + 2), np.int32),
        diagonal=np.zeros(size, np.float64),
        coupling=np.zeros(size, np.float64),
        mate=np.zeros(size, np.int32),
    )
    workspace = Workspace(
        stacks=aligned_empty(2 * LANES * (int(room * tree.stack_entries) // LANES + 1)),
        panel=aligned_empty((BLOCK + 3) * largest),
        scales=aligned_empty(largest),
        places=np.empty(largest, np.int32),
        waiting=np.empty((fronts, 6), np.int64),
    )
    workspace.panel[:] = 0.0
    return factors, workspace


@inner
def _stride(size: int) -> int:
    return (size + LANES - 1) & -LANES


@inner
def _extend_add(front: Front, places: Pointer, block: Pointer, size: int, stride: int) -> None:
    """Add what a child left over, whose rows go to `places`."""
    for j in range(size):
        source, target = at(block, j * stride), at(front.entries, places[j] * front.stride)
        for i in range(j, size):
            target[places[i]] += source[i]


@inner
def _store_strip(front: Front, k: int, width: int, spare_row: int, strip: Pointer, out: Pointer) -> int:
    """Copy columns k..k + width of L. Returns the number of entries written."""
    stride, column = front.stride, at(front.entries, k * front.stride + k)
    for j in range(STRIP):
        strip[j] = front.rows[k + j] if j < width else spare_row
        for i in range(j):
            out[j * (j - 1) // 2 + i] = column[i * stride + j] if j < width else 0.0
    below = front.size - k - width
    for i in range(below):
        for j in range(STRIP):
            out[TRIANGLE + STRIP * i + j] = column[j * stride + width + i] if j < width else 0.0
    return TRIANGLE + STRIP * below


@kernel(_nrt=False)
def factorize_fronts(
    tree: AssemblyTree,
    values: Floats,
    diagonal: Floats,
    scales: Floats,
    noise: Floats,
    threshold: float,
    factors: Factors,
    work: Workspace,
) -> tuple[int, int, int, int, int]:
    """Returns the numbers of strips (or OUT_OF_ROOM), entries of L, and positive, negative and delayed pivots.

    `diagonal`, `scales` and `noise` are in the tree's order.
    """
    pivots = Pivots(at(factors.diagonal, 0), at(factors.coupling, 0), at(factors.mate, 0))
    places, half = at(work.places, 0), len(work.stacks) // 2
    strips = stored = listed = pending = positive = negative = delays = np.int64(0)
    top, other_top = np.int64(0), half
    for f in range(len(tree.children)):
        if (top >= half) != tree.side[f]:
            top, other_top = other_top, top
        first, own = tree.first_pivot[f], tree.first_pivot[f + 1] - tree.first_pivot[f]
        border, border_size = (
            at(tree.border, tree.first_border[f]),
            tree.first_border[f + 1] - tree.first_border[f],
        )
        eldest = pending - tree.children[f]
        delayed = np.int64(0)
        for child in range(eldest, pending):
            delayed += work.waiting[child, 4]
        size = delayed + own + border_size
        stride = _stride(size)
        extent = stride * (size + TILE - 1)
        if (
            top + extent >= (2 * half if tree.side[f] else half)
            or stride > len(work.scales)
            or listed + size > len(factors.rows)
        ):
            return OUT_OF_ROOM, 0, 0, 0, 0

        rows = at(factors.rows, listed)
        front = Front(
            at(work.stacks, top), size, stride, delayed + own, rows, at(work.scales, 0), at(work.panel, 0)
        )
        clear(front)

        # The children's delayed rows come first, which moves all planned places by the same amount.
        planned = at(front.entries, delayed * (stride + 1))
        for i in range(own):
            rows[delayed + i] = first + i
            planned[i * (stride + 1)] = at(diagonal, first)[i]
        for i in range(border_size):
            rows[delayed + own + i] = border[i]
        for entry in range(tree.first_entry[f], tree.first_entry[f + 1]):
            place = at(tree.entry_place, entry)[0]
            planned[(place >> 16) * stride + (place & 0xFFFF)] = at(values, at(tree.entry_source, entry)[0])[
                0
            ]

        arrived = np.int64(0)
        for child in range(eldest, pending):
            start, block, child_stride, child_rows, late, c = work.waiting[child]
            for i in range(late):
                places[i], rows[arrived + i] = arrived + i, factors.rows[child_rows + i]
            arrived += late
            targets, count = (
                at(tree.place_in_parent, tree.first_border[c]),
                tree.first_border[c + 1] - tree.first_border[c],
            )
            for i in range(count):
                places[late + i] = delayed + targets[i]
            _extend_add(front, places, at(work.stacks, block), late + count, child_stride)
            other_top = min(other_top, start)
        pending = eldest

        for i in range(size):
            front.scales[i] = at(scales, rows[i])[0]
        done, negatives, zeros = eliminate(front, threshold, at(noise, 0), pivots)
        positive, negative = positive + done - negatives - zeros, negative + negatives
        delays += front.candidates - done

        for k in range(0, done, STRIP):
            if stored + TRIANGLE + STRIP * (size - k) > len(factors.entries):
                return OUT_OF_ROOM, 0, 0, 0, 0
            width, strip = min(STRIP, done - k), at(factors.strips, strips * (STRIP + 2))
            stored += _store_strip(front, k, width, len(tree.order), strip, at(factors.entries, stored))
            strip[STRIP], strip[STRIP + 1] = listed + k + width, listed + size
            strips += 1

        if border_size:
            record = work.waiting[pending]
            record[0], record[1], record[2] = top, top + done * (stride + 1), stride
            record[3], record[4], record[5] = listed + done, front.candidates - done, f
            pending, top = pending + 1, top + extent
        listed += size
    return strips, stored, positive, negative, delays
