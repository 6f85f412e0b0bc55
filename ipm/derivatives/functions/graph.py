"""Which variables each number of a computation depends on.

Every entry of every tensor gets a label: `ZERO`, `INDEPENDENT`, a variable's, or that of a node which
joins earlier labels. Moving entries about only moves labels, and sets of variables are formed once, at
the end, for the results alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchkkt.jit import kernel
from torchkkt.pattern import Indices, Pattern, as_indices

ZERO = 0
"""Zero whatever the variables and parameters are."""
INDEPENDENT = 1
"""Perhaps not zero, but without a derivative."""
FIRST_VARIABLE = 2

MAX_ENTRIES = 100_000_000
_WIDE = 64


def positions(shape: Sequence[int]) -> Tensor:
    """The flat index of each entry of a tensor of this shape."""
    return torch.arange(int(np.prod(shape)), dtype=torch.int64, device="cpu").view(tuple(shape))


class Graph:
    """Labels are int64 tensors on the CPU."""

    def __init__(self, n: int) -> None:
        self.n = n
        self._size = FIRST_VARIABLE + n
        self._counts = [np.zeros(self._size, np.int32)]
        self._children = [np.zeros(0, np.int32)]

    def variables(self) -> Tensor:
        return positions([self.n]) + FIRST_VARIABLE

    def join(self, *labels: Tensor) -> Tensor:
        """Entry by entry, with broadcasting."""
        return reduce(self._join_two, labels)

    def _join_two(self, first: Tensor, second: Tensor) -> Tensor:
        low, high = torch.minimum(first, second), torch.maximum(first, second)
        new = (low >= FIRST_VARIABLE) & (low < high)
        if new.any():
            children = torch.stack([low[new], high[new]], dim=1)
            high[new] = self._add_nodes(children.new_full((len(children),), 2), children)
        return high

    def collect(self, shape: Sequence[int], targets: Tensor, labels: Tensor) -> Tensor:
        """Labels of this shape, each joining the `labels` whose target is its flat index."""
        targets, labels = (part.flatten() for part in torch.broadcast_tensors(targets, labels))
        joined = labels.new_zeros(int(np.prod(shape))).scatter_reduce_(0, targets, labels, "amax")
        dependent = labels >= FIRST_VARIABLE
        counts = targets[dependent].bincount(minlength=len(joined))
        new = counts > 1
        edges = dependent & new[targets]
        joined[new] = self._add_nodes(counts[new], labels[edges][targets[edges].argsort(stable=True)])
        return joined.view(tuple(shape))

    def join_along(self, labels: Tensor, dims: Sequence[int] | None = None) -> Tensor:
        """Over some dimensions, or all, which stay with length one."""
        gone = range(labels.ndim) if dims is None else [dim % max(labels.ndim, 1) for dim in dims]
        shape = [1 if dim in gone else size for dim, size in enumerate(labels.shape)]
        return self.collect(shape, positions(shape), labels)

    def join_prefixes(self, labels: Tensor) -> Tensor:
        """Each entry with those before it in the last dimension."""
        joined = labels.clone(memory_format=torch.contiguous_format)
        nodes = positions(joined[..., 1:].shape) + self._size
        earlier = torch.cat([labels[..., :1], nodes], dim=-1)[..., :-1]
        self._add_nodes(nodes.new_full((nodes.numel(),), 2), torch.stack([earlier, labels[..., 1:]], dim=-1))
        joined[..., 1:] = nodes
        return joined

    def _add_nodes(self, counts: Tensor, children: Tensor) -> Tensor:
        self._counts.append(as_indices(counts.numpy()))
        self._children.append(as_indices(children.numpy()))
        self._size += len(counts)
        return positions(counts.shape) + (self._size - len(counts))

    def pattern(self, labels: Tensor) -> Pattern | None:
        """A row for each label, holding its variables. None if that takes more than `MAX_ENTRIES`."""
        counts, children = np.concatenate(self._counts), np.concatenate(self._children)
        ends = np.cumsum(counts, dtype=np.int64)
        wide = as_indices(np.flatnonzero(counts > _WIDE))
        marks, stack = np.full(self._size, -1, np.int32), np.empty(self._size, np.int32)
        graph = (FIRST_VARIABLE + self.n, ends - counts, ends, children, marks, stack)
        _shorten(graph, wide, np.empty(self.n, np.int32))

        # Only the pages that are written take memory.
        columns = np.empty(min(labels.numel() * self.n, MAX_ENTRIES), np.int32)
        lengths = np.zeros(labels.numel(), np.int32)
        marks.fill(-1)
        if not _list_variables(graph, as_indices(labels.numpy()), lengths, columns):
            return None
        rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        return Pattern.from_entries((len(lengths), self.n), rows, columns[: len(rows)] - FIRST_VARIABLE)[0]


@kernel
def _search(graph: tuple, root: int, mark: int, found: Indices) -> int:
    """Write the labels of the variables below `root` and return their number, or -1 if they do not fit."""
    first_node, starts, ends, children, marks, stack = graph
    stack[0], depth, count = root, 1, 0
    while depth:
        depth -= 1
        label = stack[depth]
        if FIRST_VARIABLE <= label < first_node:
            if count == len(found):
                return -1
            found[count] = label
            count += 1
        for edge in range(starts[label], ends[label]):
            child = children[edge]
            if marks[child] != mark:
                marks[child], stack[depth] = mark, child
                depth += 1
    return count


@kernel
def _shorten(graph: tuple, nodes: Indices, found: Indices) -> None:
    """Point a long sum over few variables straight at them, lest every result search all its terms."""
    _, starts, ends, children, _, _ = graph
    for k in range(len(nodes)):
        start = starts[nodes[k]]
        count = _search(graph, nodes[k], k, found[: ends[nodes[k]] - start])
        if count >= 0:
            for j in range(count):
                children[start + j] = found[j]
            ends[nodes[k]] = start + count


@kernel
def _list_variables(graph: tuple, labels: Indices, lengths: Indices, columns: Indices) -> bool:
    total = 0
    for k in range(len(labels)):
        lengths[k] = _search(graph, labels[k], k, columns[total:])
        if lengths[k] < 0:
            return False
        total += lengths[k]
    return True
