"""Turns a trace of ATen operators on small tensors into scalar instructions.

The trace is run on stand-ins (see `rules`). An operator that only moves numbers about then lowers itself,
views and all, and the zeros that it pads with name the constant zero. Constant integer and boolean tensors
stay as they are, since they may be indices.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Interpreter, Node
from torch.fx.node import map_aggregate

from ipm.derivatives.elements.builder import Builder
from ipm.derivatives.elements.rules import Rules, UnsupportedOperator, is_stand_in, positions

_MOVES = {
    *("alias", "as_strided", "clone", "detach", "lift_fresh", "lift_fresh_copy"),
    *("view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze", "expand", "repeat", "unfold"),
    *("t", "transpose", "permute", "flip", "roll", "cat", "stack", "split", "split_with_sizes", "unbind"),
    *("select", "select_backward", "select_scatter", "slice", "slice_backward", "slice_scatter"),
    *("diagonal", "diagonal_backward", "diagonal_scatter", "diag_embed", "tril", "triu"),
    *("index", "index_select", "gather"),
}
# These read only the shape of a tensor that they are given.
_FILLED = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
_UNFILLED = {"empty", "empty_like", "new_empty", "new_empty_strided"}


def handles(operator: Any) -> bool:
    name = operator.__name__.partition(".")[0].removesuffix("_")
    return name in _MOVES | _FILLED | _UNFILLED or hasattr(Rules(Builder()), name)


class Lowering(Interpreter):
    """`run` takes stand-ins for the trace's inputs and returns stand-ins for its outputs."""

    def __init__(self, trace: GraphModule, builder: Builder) -> None:
        super().__init__(trace)
        self.extra_traceback = False
        self._builder = builder
        self._rules = Rules(builder)

    def run_node(self, node: Node) -> Any:
        traced = node.meta.get("val")
        if isinstance(traced, Tensor) and traced.is_meta:  # a derivative formula is working out a shape
            return torch.zeros(traced.shape, dtype=traced.dtype, device="cpu")
        return super().run_node(node)

    def get_attr(self, target: Any, args: Any, kwargs: Any) -> Any:
        return self._from_numbers(super().get_attr(target, args, kwargs))

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        if not hasattr(target, "overloadpacket"):  # operator.getitem
            return target(*args, **kwargs)
        try:
            return self._lower(target, args, kwargs)
        except (IndexError, RuntimeError, TypeError) as error:
            raise UnsupportedOperator(f"{target.overloadpacket} in this way ({error})") from error

    def _lower(self, operator: Any, args: Any, kwargs: Any) -> Any:
        in_place = operator.overloadpacket.__name__.endswith("_")
        name = operator.overloadpacket.__name__.removesuffix("_")
        if operator.namespace != "aten" or torch.Tag.nondeterministic_seeded in operator.tags:
            raise UnsupportedOperator(str(operator.overloadpacket))
        if name in ("cat", "stack") and any(map(is_stand_in, args[0])):
            args = (list(map(self._rules.encode, args[0])), *args[1:])
        if name in _MOVES:
            return operator(*args, **kwargs)
        if name in _FILLED:
            return self._from_numbers(operator(*args, **kwargs))
        if name in _UNFILLED:
            return operator(*args, **kwargs).zero_()
        if name == "_efficientzerotensor":  # has no storage
            return torch.zeros(*args, **kwargs)
        if not (in_place and is_stand_in(args[0])) and self._is_constant((*args, *kwargs.values())):
            args, kwargs = map_aggregate((args, kwargs), self._to_numbers)
            return map_aggregate(operator(*args, **kwargs), self._from_numbers)
        if name == "_to_copy":
            return self._converted(args[0], kwargs.get("dtype"))
        if not hasattr(self._rules, name) or (in_place and not is_stand_in(args[0])):
            raise UnsupportedOperator(str(operator.overloadpacket))
        result = getattr(self._rules, name)(*args, **kwargs)
        return args[0].copy_(result) if in_place else result

    def _converted(self, a: Tensor, dtype: torch.dtype | None) -> Tensor:
        if dtype == torch.bool:
            return self._rules.ne(a, 0)
        if dtype is not None and not dtype.is_floating_point:
            raise UnsupportedOperator(f"a conversion to {dtype}")
        return a.clone()

    def _is_constant(self, value: Any) -> bool:
        if isinstance(value, tuple | list):
            return all(map(self._is_constant, value))
        return not is_stand_in(value) or None not in map(self._builder.number, positions(value))

    def _to_numbers(self, value: Any) -> Any:
        if not is_stand_in(value):
            return value
        numbers = [self._builder.number(position) for position in positions(value)]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu").reshape(value.shape)

    def _from_numbers(self, value: Any) -> Any:
        if isinstance(value, complex) or (isinstance(value, Tensor) and value.is_complex()):
            raise UnsupportedOperator("complex numbers")
        return self._rules.constants(value.detach()) if is_stand_in(value) else value
