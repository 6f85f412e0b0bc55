"""The numerical factorisation: assemble, factorise and store each front, children before parents."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchkkt.jit import kernel
from torchkkt.ldl.front import PANEL_WIDTH, TILE, Front, Pivots, clear, eliminate
from torchkkt.ldl.simd import (
    LANES,
    Floats,
    Pointer,
    aligned_empty,
    at,
    inner,
    keep_loops_plain,
    prefetch,
    wide,
)
from torchkkt.ldl.tree import BATCH, STRIP, AssemblyTree
from torchkkt.pattern import Indices

TRIANGLE = STRIP * (STRIP - 1) // 2
OUT_OF_ROOM = -1

# What a front leaves for its parent: where the front starts on its stack, the corner, stride and size of the
# part that is left, how many of its rows are delayed pivots, and where its rows and border are listed.
_LEFTOVER = np.dtype(
    [(field, np.int64) for field in ("start", "corner", "stride", "size", "delayed", "rows", "first_border")]
)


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
    zeros: Floats
    waiting: NDArray[Any]
    """A stack of `_LEFTOVER`."""


def allocate(tree: AssemblyTree, room: float) -> tuple[Factors, Workspace]:
    """Memory for `room` times what the tree needs if no pivot is delayed. Untouched pages cost nothing."""
    size, fronts = len(tree.order), len(tree.children)
    largest = min(int(room * tree.largest_front), size) + 2 * LANES
    factors = Factors(
        entries=np.empty(int(room * tree.factor_entries), np.float64),
        rows=np.empty(int(room * (size + len(tree.border))) + 1, np.int32),
        strips=np.empty((size // STRIP + fronts, STRIP + 2), np.int32),
        diagonal=np.zeros(size, np.float64),
        coupling=np.zeros(size, np.float64),
        mate=np.zeros(size, np.int32),
    )
    workspace = Workspace(
        stacks=aligned_empty(2 * LANES * (int(room * tree.stack_entries) // LANES + 1)),
        panel=aligned_empty(PANEL_WIDTH * largest),
        scales=aligned_empty(largest),
        places=np.empty(largest, np.int32),
        zeros=np.zeros(largest, np.float64),
        waiting=np.empty(fronts, _LEFTOVER),
    )
    workspace.panel[:] = workspace.scales[:] = 0.0
    return factors, workspace


@inner
def _add_matrix(
    front: Front, delayed: int, tree: AssemblyTree, f: int, values: Pointer, diagonal: Pointer
) -> None:
    """Put in the rows and entries that were planned. The delayed rows go first and shift all places alike."""
    stride, rows = front.stride, at(front.rows, delayed)
    corner = at(front.entries, delayed * (stride + 1))
    for entry in range(tree.first_entry[f], tree.first_entry[f + 1], BATCH):
        # Loads come before stores: a CPU may not let one pass a store whose address is still unknown.
        places, sources = at(tree.entry_place, entry), at(tree.entry_source, entry)
        prefetch(places, 128)
        prefetch(sources, 128)
        p0, p1, p2, p3 = places[0], places[1], places[2], places[3]
        v0, v1, v2, v3 = values[sources[0]], values[sources[1]], values[sources[2]], values[sources[3]]
        corner[(p0 >> 16) * stride + (p0 & 0xFFFF)] = v0
        corner[(p1 >> 16) * stride + (p1 & 0xFFFF)] = v1
        corner[(p2 >> 16) * stride + (p2 & 0xFFFF)] = v2
        corner[(p3 >> 16) * stride + (p3 & 0xFFFF)] = v3
    first, own = tree.first_pivot[f], front.candidates - delayed
    for i in range(own):
        rows[i], corner[i * (stride + 1)] = first + i, diagonal[first + i]
    border = at(tree.border, tree.first_border[f])
    for i in range(front.size - front.candidates):
        rows[own + i] = border[i]


@inner
def _extend_add(front: Front, places: Pointer, block: Pointer, size: int, stride: int) -> None:
    """Add what a child left over, whose rows go to `places`. Tiles spill into entries that are never used."""
    for j in range(size, size + TILE):
        places[j] = front.size
    entries = front.entries
    for j in range(0, size, TILE):
        c0, c1 = at(entries, places[j] * front.stride), at(entries, places[j + 1] * front.stride)
        c2, c3 = at(entries, places[j + 2] * front.stride), at(entries, places[j + 3] * front.stride)
        source, following = at(block, j * stride), places[j]
        for i in range(j, size):
            place, following = following, places[i + 1]
            c0[place] += source[i]
            c1[place] += source[i + stride]
            c2[place] += source[i + 2 * stride]
            c3[place] += source[i + 3 * stride]


@inner
def _store_strip(
    front: Front, k: int, width: int, spare_row: int, nothing: Pointer, strip: Pointer, out: Pointer
) -> int:
    """Copy columns k..k + width of L, padded with the zeros of `nothing`. Returns the number of entries."""
    stride, c0 = front.stride, at(front.entries, k * front.stride + k)
    c1 = at(c0, stride) if width > 1 else nothing
    c2 = at(c0, 2 * stride) if width > 2 else nothing
    c3 = at(c0, 3 * stride) if width > 3 else nothing
    for j in range(STRIP):
        strip[j] = front.rows[k + j] if j < width else spare_row
    out[0] = c0[1] if width > 1 else 0.0
    out[1], out[2] = (c0[2], c1[2]) if width > 2 else (0.0, 0.0)
    out[3], out[4], out[5] = (c0[3], c1[3], c2[3]) if width > 3 else (0.0, 0.0, 0.0)
    row = at(out, TRIANGLE)
    for i in range(width, front.size - k):
        row[0], row[1], row[2], row[3] = c0[i], c1[i], c2[i], c3[i]
        row = at(row, STRIP)
    return TRIANGLE + STRIP * (front.size - k - width)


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
) -> tuple[int, int, int, int]:
    """Returns the numbers of strips (or OUT_OF_ROOM), and of positive, negative and delayed pivots.

    `diagonal`, `scales` and `noise` are in the tree's order.
    """
    keep_loops_plain()
    pivots = Pivots(at(factors.diagonal, 0), at(factors.coupling, 0), at(factors.mate, 0))
    places, half = at(work.places, 0), len(work.stacks) // 2
    strips = stored = listed = pending = positive = negative = delays = wide(0)
    top, other_top = wide(0), half
    for f in range(len(tree.children)):
        if (top >= half) != tree.side[f]:
            top, other_top = other_top, top
        eldest, delayed = pending - tree.children[f], wide(0)
        for child in range(eldest, pending):
            delayed += work.waiting[child].delayed
        candidates = delayed + tree.first_pivot[f + 1] - tree.first_pivot[f]
        size = candidates + tree.first_border[f + 1] - tree.first_border[f]
        stride = (size + LANES - 1) & -LANES
        extent = stride * (size + TILE - 1)
        if (
            top + extent >= (2 * half if tree.side[f] else half)
            or stride + TILE > len(work.scales)
            or listed + size >= len(factors.rows)
        ):
            return OUT_OF_ROOM, 0, 0, 0

        rows = at(factors.rows, listed)
        front = Front(
            at(work.stacks, top), size, stride, candidates, rows, at(work.scales, 0), at(work.panel, 0)
        )
        clear(front)
        _add_matrix(front, delayed, tree, f, at(values, 0), at(diagonal, 0))
        arrived = wide(0)
        for child in range(eldest, pending):
            left = work.waiting[child]
            for i in range(left.delayed):
                places[i], rows[arrived + i] = arrived + i, factors.rows[left.rows + i]
            arrived += left.delayed
            targets = at(tree.place_in_parent, left.first_border)
            for i in range(left.delayed, left.size):
                places[i] = delayed + targets[i - left.delayed]
            _extend_add(front, places, at(work.stacks, left.corner), left.size, left.stride)
            other_top = min(other_top, left.start)
        pending = eldest

        for i in range(size):
            front.scales[i] = at(scales, rows[i])[0]
        done, negatives, zeros = eliminate(front, threshold, at(noise, 0), pivots)
        positive, negative = positive + done - negatives - zeros, negative + negatives
        delays += candidates - done

        for k in range(0, done, STRIP):
            if stored + TRIANGLE + STRIP * (size - k) > len(factors.entries):
                return OUT_OF_ROOM, 0, 0, 0
            width, strip = min(STRIP, done - k), at(factors.strips, strips * (STRIP + 2))
            out = at(factors.entries, stored)
            stored += _store_strip(front, k, width, len(tree.order), at(work.zeros, 0), strip, out)
            strip[STRIP], strip[STRIP + 1] = listed + k + width, listed + size
            strips += 1

        if size > candidates:
            left = work.waiting[pending]
            left.start, left.corner, left.stride = top, top + done * (stride + 1), stride
            left.size, left.delayed = size - done, candidates - done
            left.rows, left.first_border = listed + done, tree.first_border[f]
            pending, top = pending + 1, top + extent
        listed += size
    return strips, positive, negative, delays
