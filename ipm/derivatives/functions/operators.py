"""How labels pass through PyTorch's operators.

A rule gives the labels of a call's results, one tensor for all or a list. Where there is no rule, or it
gives None, every result depends on every argument.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ipm.derivatives.functions.graph import INDEPENDENT, ZERO, Graph, positions

aten = torch.ops.aten


def tensors_in(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


@dataclass(frozen=True)
class Call:
    """One call of an operator. `name` is that of its form that does not work in place."""

    name: str
    operator: Any
    arguments: dict[str, Any]
    results: list[Tensor]
    graph: Graph
    labels: Callable[[Any], Tensor]
    varies: Callable[[Any], bool]

    def __getitem__(self, name: str) -> Tensor:
        return self.labels(self.arguments[name])

    @property
    def operands(self) -> list[Tensor]:
        return [tensor for tensor in tensors_in(self.arguments) if is_inexact(tensor)]

    @property
    def indices_vary(self) -> bool:
        return any(self.varies(tensor) for tensor in tensors_in(self.arguments) if not is_inexact(tensor))

    def on_host(self, name: str) -> Any:
        return tree_map_only(Tensor, Tensor.cpu, self.arguments[name])

    def again(self, /, **changes: Any) -> Any:
        """The same operator with some arguments changed."""
        arguments = {**self.arguments, **changes}
        return self.operator(**tree_map_only(Tensor, Tensor.cpu, arguments))


Rule = Callable[[Call], Tensor | list[Tensor] | None]
_AnyRule = TypeVar("_AnyRule", bound=Rule)
_RULES: dict[str, Rule] = {}


def rule_for(name: str) -> Rule | None:
    if name not in _RULES and (packet := getattr(aten, name, None)):
        overloads = (getattr(packet, overload) for overload in packet.overloads())
        return _pointwise if any(torch.Tag.pointwise in overload.tags for overload in overloads) else None
    return _RULES.get(name)


def _rule(names: str) -> Callable[[_AnyRule], _AnyRule]:
    def register(rule: _AnyRule) -> _AnyRule:
        _RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def _nonzero(labels: Tensor) -> Tensor:
    return labels.clamp(min=INDEPENDENT)


@_rule("complex polar softplus_backward elu_backward leaky_relu_backward hardtanh_backward mish_backward")
@_rule("softplus elu gelu leaky_relu hardtanh log_sigmoid_forward log_sigmoid_backward mse_loss_backward")
@_rule("huber_loss_backward smooth_l1_loss_backward")
def _pointwise(call: Call) -> Tensor:
    return _nonzero(call.graph.join(call.labels(1), *map(call.labels, call.operands)))


@_rule("sign floor ceil round trunc heaviside")
def _step(call: Call) -> Tensor:
    return call.labels(1)


@_rule("clone neg _to_copy")
def _same(call: Call) -> Tensor:
    return call["self"]


@_rule("copy fill zero")
def _overwrite(call: Call) -> Tensor:
    return call.labels(call.arguments.get("src", call.arguments.get("value", 0)))


@_rule("add sub rsub")
def _add(call: Call) -> Tensor:
    return call.graph.join(call["self"], call["other"])


@_rule("mul")
def _multiply(call: Call) -> Tensor:
    return _times(call.graph, call["self"], call["other"])


def _times(graph: Graph, first: Tensor, second: Tensor) -> Tensor:
    return graph.join(first, second) * ((first != ZERO) & (second != ZERO))


@_rule("div")
def _divide(call: Call) -> Tensor:
    return _add(call) * (call["self"] != ZERO)


@_rule("threshold_backward")
def _gate(call: Call) -> Tensor:
    return call["grad_output"]


@_rule("where masked_fill")
def _choose(call: Call) -> Tensor:
    names = ("condition", "self", "other") if call.name == "where" else ("mask", "value", "self")
    if call.varies(call.arguments[names[0]]):
        return call.graph.join(call[names[1]], call[names[2]])
    return torch.where(call.on_host(names[0]), call[names[1]], call[names[2]])


@_rule("cat stack flip roll repeat tril triu diag_embed block_diag constant_pad_nd")
@_rule("index index_select gather take masked_select masked_scatter index_copy index_fill")
@_rule("slice_backward select_backward diagonal_backward slice_scatter select_scatter diagonal_scatter")
@_rule(
    "reflection_pad1d reflection_pad2d reflection_pad3d replication_pad1d replication_pad2d replication_pad3d"
)
def _move(call: Call) -> Tensor | None:
    """Operators that only copy entries can copy their labels."""
    if call.indices_vary:
        return None
    data = {"self", "tensors", "grad_output", "src", "source", "value"} & call.arguments.keys()
    changes = {
        name: tree_map_only(Tensor, lambda t: call.labels(t).double(), call.arguments[name]) for name in data
    }
    if "value" in data and not isinstance(changes["value"], Tensor):
        changes["value"] = int(call["value"])
    return call.again(**changes).long()


@_rule("index_put _index_put_impl index_add scatter scatter_add scatter_reduce")
def _scatter(call: Call) -> Tensor | None:
    if call.indices_vary:
        return None
    arguments, own = call.arguments, call["self"]
    places = positions(own.shape)
    if "indices" in arguments:
        targets, labels = aten.index(places, call.on_host("indices")), call["values"]
    elif call.name == "index_add":
        targets, labels = places.index_select(arguments["dim"], call.on_host("index")), call["source"]
    else:
        targets = places.gather(arguments["dim"], call.on_host("index"))
        labels = call["src"][tuple(map(slice, targets.shape))] if "src" in arguments else call["value"]
    if not (arguments.get("accumulate") or "reduce" in arguments or call.name.endswith("add")):
        own = own.flatten().index_fill(0, targets.flatten(), ZERO).view(own.shape)
    return call.graph.join(own, call.graph.collect(own.shape, targets, labels))


@_rule("unfold_backward")
def _fold(call: Call) -> Tensor:
    shape = call.results[0].shape
    targets = positions(shape).unfold(*(call.arguments[name] for name in ("dim", "size", "step")))
    return call.graph.collect(shape, targets, call["grad_in"])


@_rule("reflection_pad1d_backward reflection_pad2d_backward reflection_pad3d_backward")
@_rule("replication_pad1d_backward replication_pad2d_backward replication_pad3d_backward")
def _unpad(call: Call) -> Tensor:
    shape, pad = call.results[0].shape, getattr(aten, call.name.removesuffix("_backward"))
    targets = pad(positions(shape).double(), call.arguments["padding"]).long()
    return call.graph.collect(shape, targets, call["grad_output"])


@_rule("sum mean")
def _sum(call: Call) -> Tensor:
    labels = call.graph.join(*map(call.labels, tensors_in(call.arguments)))
    dims = call.arguments.get("dim")
    return call.graph.join_along(labels, [dims] if isinstance(dims, int) else dims or None)


@_rule("prod amax amin max min logsumexp linalg_vector_norm var std sort cumprod linalg_cross")
@_rule("_softmax _log_softmax _softmax_backward_data _log_softmax_backward_data")
def _along(call: Call) -> Tensor:
    return _nonzero(_sum(call))


@_rule("cumsum")
def _cumulative(call: Call) -> Tensor:
    dim = call.arguments["dim"]
    return call.graph.join_prefixes(torch.atleast_1d(call["self"]).movedim(dim, -1)).movedim(-1, dim)


@_rule("mm mv bmm dot vdot addmm addmv baddbmm _sparse_addmm")
def _matrix_product(call: Call) -> Tensor:
    *addend, left, right = tensors_in(call.arguments)
    if left.ndim == 1:
        return call.graph.join_along(_times(call.graph, call.labels(left), call.labels(right)))
    if right.ndim == 1:
        right = right[:, None]
    parts = []
    if call.varies(right) or not call.varies(left):
        parts.append(_through(call, left, call.labels(right)))
    if call.varies(left):
        parts.append(_through(call, right.mT, call.labels(left).mT).mT)
    labels = call.graph.join(*parts).reshape(call.results[0].shape)
    return call.graph.join(labels, *map(call.labels, addend))


def _through(call: Call, matrix: Tensor, labels: Tensor) -> Tensor:
    """What matrix @ other inherits from the `labels` of other."""
    shape = (*matrix.shape[:-1], labels.shape[-1])
    if matrix.layout != torch.strided:
        entries = matrix.cpu().to_sparse_coo().coalesce().indices()
    else:
        support = call.labels(matrix) != ZERO if call.varies(matrix) else matrix.cpu() != 0
        if support.all():
            return call.graph.join_along(labels, [-2]).expand(shape)
        entries = support.nonzero().T
    *batch, rows, inner = entries.unbind()
    return call.graph.collect(shape, positions(shape)[*batch, rows], labels[*batch, inner])


@_rule("convolution convolution_backward")
def _convolve(call: Call) -> Tensor | None:
    """With one weight left for each output, a convolution only moves entries."""
    forward = call.name == "convolution"
    if not forward and any(call.arguments["output_mask"][1:]):
        return None
    source, support = "input" if forward else "grad_output", call["weight"] != ZERO
    channel_dim = int(forward != call.arguments["transposed"])
    changes: dict[str, Any] = {source: call[source].double()} | ({"bias": None} if forward else {})
    others = [call.arguments["weight"], *tensors_in(call.arguments.get("bias"))]
    joined = call.graph.join(*(call.graph.join_along(call.labels(other).flatten()) for other in others))
    for channel, *tap in product(*map(range, (support.shape[channel_dim], *support.shape[2:]))):
        weight = torch.zeros_like(support, dtype=torch.float64)
        weight.select(channel_dim, channel).movedim(0, -1)[tuple(tap)] = 1.0
        moved = tensors_in(call.again(**changes, weight=weight * support))[0]
        joined = call.graph.join(joined, moved.round().long())
    return joined


@_rule("_linalg_solve_ex linalg_inv_ex linalg_cholesky_ex linalg_lu_factor_ex linalg_lu_solve _linalg_det")
@_rule("linalg_solve_triangular cholesky_solve linalg_matrix_exp _linalg_slogdet _linalg_eigh")
def _each_matrix(call: Call) -> list[Tensor] | None:
    """The matrices of a batch stay apart."""
    first, *others = call.operands
    batch = first.shape[:-2]
    vector_shape = first.shape[:-1] if call.name == "_linalg_solve_ex" else None
    if not all(other.shape == vector_shape or other.shape[:-2] == batch for other in others):
        return None
    parts = (call.graph.join_along(call.labels(each).reshape(*batch, -1), [-1]) for each in call.operands)
    labels = _nonzero(call.graph.join(*parts))
    return [labels.view(batch + (1,) * (result.ndim - len(batch))) for result in call.results]


def everything(call: Call) -> Tensor:
    """One label that joins all of the arguments'."""
    varying = (tensor for tensor in tensors_in(call.arguments) if call.varies(tensor))
    return _nonzero(call.graph.join_along(torch.cat([call.labels(tensor).flatten() for tensor in varying])))
