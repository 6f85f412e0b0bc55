"""Turns a trace of ATen operators on small tensors into scalar instructions.

The trace is run on stand-ins: a float64 tensor holds, in place of each number, the position of the
instruction that computes it. An operator that only moves numbers about therefore lowers itself, views and
all, and the zeros that it pads with name the constant zero. Constant integer and boolean tensors stay as
they are, since they may be indices.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Interpreter
from torch.fx.node import map_aggregate

from ipm.derivatives.elements.builder import Builder
from ipm.derivatives.elements.program import FUNCTIONS

_MOVES = frozenset(
    [
        "alias",
        "as_strided",
        "cat",
        "clone",
        "detach",
        "diag_embed",
        "diagonal",
        "diagonal_backward",
        "diagonal_scatter",
        "expand",
        "flip",
        "gather",
        "index",
        "index_select",
        "lift_fresh",
        "lift_fresh_copy",
        "permute",
        "repeat",
        "roll",
        "select",
        "select_backward",
        "select_scatter",
        "slice",
        "slice_backward",
        "slice_scatter",
        "split",
        "split_with_sizes",
        "squeeze",
        "stack",
        "t",
        "transpose",
        "tril",
        "triu",
        "unbind",
        "unfold",
        "unsqueeze",
        "view",
        "_reshape_alias",
        "_unsafe_view",
    ]
)
# These read only the shape of their first argument.
_FACTORIES = frozenset(
    ["empty_like", "full_like", "ones_like", "zeros_like", "new_empty", "new_full", "new_ones", "new_zeros"]
)


class UnsupportedOperator(Exception):
    pass


def _is_stand_in(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def stand_in(positions: Sequence[int], shape: Sequence[int]) -> Tensor:
    return torch.tensor(positions, dtype=torch.float64, device="cpu").reshape(tuple(shape))


def positions(tensor: Tensor) -> list[int]:
    return tensor.reshape(-1).long().tolist()


class Rules:
    """The ATen operators that compute, each under its own name and with its own arguments."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        for name in (*FUNCTIONS, "mul", "neg", "pow", "abs", "floor", "atan2", "maximum", "minimum"):
            setattr(self, name, partial(self._map, name))

    def _encode(self, value: Any) -> Tensor:
        return value if _is_stand_in(value) else self._constants(value)

    def _constants(self, value: Any) -> Tensor:
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        return stand_in([self._builder.constant(x) for x in numbers.reshape(-1).tolist()], numbers.shape)

    def _map(self, name: str, *arguments: Any) -> Tensor:
        tensors = torch.broadcast_tensors(*map(self._encode, arguments))
        results = [self._builder.apply(name, *each) for each in zip(*map(positions, tensors), strict=True)]
        return stand_in(results, tensors[0].shape)

    def _reduce(self, name: str, empty: float, a: Tensor, dim: Any, keepdim: bool) -> Tensor:
        a = self._encode(a)
        dims = [dim] if isinstance(dim, int) else dim or range(a.ndim)
        for axis in sorted({d % a.ndim for d in dims} if a.ndim else (), reverse=True):
            terms = a.unbind(axis) or [self._encode(empty).expand(a.sum(axis).shape)]
            a = reduce(partial(self._map, name), terms)
            a = a.unsqueeze(axis) if keepdim else a
        return a.clone()

    def _scan(self, name: str, a: Tensor, dim: int) -> Tensor:
        running = list(a.unbind(dim))
        for k in range(1, len(running)):
            running[k] = self._map(name, running[k - 1], running[k])
        return torch.stack(running, dim)

    def _add_at(self, a: Tensor, places: Tensor, terms: Tensor) -> Tensor:
        """`a` with each term added at its place, counted through the flattened tensor."""
        sums = positions(a)
        for place, term in zip(*map(positions, torch.broadcast_tensors(places, terms)), strict=True):
            sums[place] = self._builder.apply("add", sums[place], term)
        return stand_in(sums, a.shape)

    def _places(self, a: Tensor) -> Tensor:
        return stand_in(range(a.numel()), a.shape)

    def add(self, a: Any, b: Any, alpha: float = 1) -> Tensor:
        return self._map("add", a, self._map("mul", b, alpha))

    def sub(self, a: Any, b: Any, alpha: float = 1) -> Tensor:
        return self._map("sub", a, self._map("mul", b, alpha))

    def rsub(self, a: Any, b: Any, alpha: float = 1) -> Tensor:
        return self.sub(b, a, alpha)

    def div(self, a: Any, b: Any, rounding_mode: str | None = None) -> Tensor:
        if rounding_mode is not None:
            raise UnsupportedOperator("aten.div with a rounding mode")
        return self._map("div", a, b)

    def reciprocal(self, a: Any) -> Tensor:
        return self.div(1, a)

    def rsqrt(self, a: Any) -> Tensor:
        return self._map("pow", a, -0.5)

    def hypot(self, a: Any, b: Any) -> Tensor:
        return self._map("sqrt", self.add(self._map("mul", a, a), self._map("mul", b, b)))

    def sigmoid(self, a: Any) -> Tensor:
        return self.div(1, self.add(self._map("exp", self._map("neg", a)), 1))

    def sign(self, a: Any) -> Tensor:
        return self.sub(self.gt(a, 0), self.lt(a, 0))

    sgn = sign

    def clamp(self, a: Any, min: Any = None, max: Any = None) -> Tensor:
        a = a if min is None else self._map("maximum", a, min)
        return a if max is None else self._map("minimum", a, max)

    def relu(self, a: Any) -> Tensor:
        return self.clamp(a, 0)

    def lt(self, a: Any, b: Any) -> Tensor:
        return self._map("lt", a, b)

    def le(self, a: Any, b: Any) -> Tensor:
        return self._map("le", a, b)

    def gt(self, a: Any, b: Any) -> Tensor:
        return self.lt(b, a)

    def ge(self, a: Any, b: Any) -> Tensor:
        return self.le(b, a)

    def eq(self, a: Any, b: Any) -> Tensor:
        return self._map("eq", a, b)

    def ne(self, a: Any, b: Any) -> Tensor:
        return self.sub(1, self.eq(a, b))

    def isnan(self, a: Any) -> Tensor:
        return self.ne(a, a)

    def isinf(self, a: Any) -> Tensor:
        return self.eq(self._map("abs", a), math.inf)

    def where(self, test: Any, a: Any, b: Any) -> Tensor:
        return self._map("where", test, a, b)

    def masked_fill(self, a: Any, mask: Any, value: Any) -> Tensor:
        return self.where(mask, value, a)

    def logical_not(self, a: Any) -> Tensor:
        return self.eq(a, 0)

    def logical_and(self, a: Any, b: Any) -> Tensor:
        return self.where(a, self.ne(b, 0), 0)

    def logical_or(self, a: Any, b: Any) -> Tensor:
        return self.where(a, 1, self.ne(b, 0))

    bitwise_not, bitwise_and, bitwise_or = logical_not, logical_and, logical_or

    def copy(self, a: Tensor, source: Any, non_blocking: bool = False) -> Tensor:
        return self._encode(source).expand(a.shape).clone()

    fill = copy

    def zero(self, a: Tensor) -> Tensor:
        return self.copy(a, 0)

    def sum(self, a: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
        return self._reduce("add", 0, a, dim, keepdim)

    def mean(self, a: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
        total = self.sum(a, dim, keepdim)
        return self.div(total, a.numel() // total.numel())

    def prod(self, a: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
        return self._reduce("mul", 1, a, dim, keepdim)

    def amax(self, a: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
        return self._reduce("maximum", -math.inf, a, dim, keepdim)

    def amin(self, a: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
        return self._reduce("minimum", math.inf, a, dim, keepdim)

    def cumsum(self, a: Tensor, dim: int, dtype: Any = None) -> Tensor:
        return self._scan("add", a, dim)

    def cumprod(self, a: Tensor, dim: int, dtype: Any = None) -> Tensor:
        return self._scan("mul", a, dim)

    def linalg_vector_norm(
        self, a: Tensor, ord: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
    ) -> Tensor:
        if ord == math.inf:
            return self.amax(self._map("abs", a), dim, keepdim)
        if not 0 < ord < math.inf:
            raise UnsupportedOperator(f"a norm of order {ord}")
        powers = self._map("pow", a if ord % 2 == 0 else self._map("abs", a), ord)
        return self._map("pow", self.sum(powers, dim, keepdim), 1 / ord)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.sum(self._map("mul", a, b), -1)

    mv = dot

    def mm(self, a: Tensor, b: Tensor) -> Tensor:
        return self.dot(a.unsqueeze(-2), b.mT.unsqueeze(-3))

    bmm = mm

    def index_put(self, a: Tensor, indices: Any, values: Tensor, accumulate: bool = False) -> Tensor:
        if not accumulate:
            return torch.ops.aten.index_put(a, indices, values)
        return self._add_at(a, torch.ops.aten.index(self._places(a), indices), values)

    def scatter_add(self, a: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
        return self._add_at(a, self._places(a).gather(dim, index), source[tuple(map(slice, index.shape))])


def handles(operator: Any) -> bool:
    name = operator.__name__.partition(".")[0]
    return name in _MOVES or name in _FACTORIES or hasattr(Rules(Builder()), name.removesuffix("_"))


class Lowering(Interpreter):
    """`run` takes stand-ins for the trace's inputs and returns stand-ins for its outputs."""

    def __init__(self, trace: GraphModule, builder: Builder) -> None:
        super().__init__(trace)
        self.extra_traceback = False
        self._builder = builder
        self._rules = Rules(builder)

    def get_attr(self, target: Any, args: Any, kwargs: Any) -> Any:
        return self._from_numbers(super().get_attr(target, args, kwargs))

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        if not hasattr(target, "overloadpacket"):  # operator.getitem
            return target(*args, **kwargs)
        name = target.overloadpacket.__name__
        if target.namespace != "aten" or torch.Tag.nondeterministic_seeded in target.tags:
            raise UnsupportedOperator(str(target.overloadpacket))
        in_place = name.endswith("_")
        if name.removesuffix("_") in _MOVES:
            if name in ("cat", "stack") and any(map(_is_stand_in, args[0])):
                args = ([self._rules._encode(part) for part in args[0]], *args[1:])
            return self._checked(target, target, args, kwargs)
        if name in _FACTORIES:
            return self._from_numbers(
                target(*args, **kwargs).zero_() if "empty" in name else target(*args, **kwargs)
            )
        if not (in_place and _is_stand_in(args[0])):
            try:
                constant_args, constant_kwargs = map_aggregate((args, kwargs), self._to_numbers)
            except LookupError:
                pass
            else:
                return map_aggregate(target(*constant_args, **constant_kwargs), self._from_numbers)
        if name == "_to_copy":
            return self._converted(args[0], kwargs.get("dtype"))
        rule = getattr(self._rules, name.removesuffix("_"), None)
        if rule is None or (in_place and not _is_stand_in(args[0])):
            raise UnsupportedOperator(str(target.overloadpacket))
        result = self._checked(target, rule, args, kwargs)
        return args[0].copy_(result) if in_place else result

    def _checked(self, target: Any, rule: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        try:
            return rule(*args, **kwargs)
        except (IndexError, RuntimeError) as error:
            raise UnsupportedOperator(
                f"{target.overloadpacket} with an index that is not constant"
            ) from error

    def _converted(self, a: Tensor, dtype: torch.dtype | None) -> Tensor:
        if dtype == torch.bool:
            return self._rules.ne(a, 0)
        if dtype is not None and not dtype.is_floating_point:
            raise UnsupportedOperator(f"a conversion to {dtype}")
        return a.clone()

    def _from_numbers(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.is_complex():
            raise UnsupportedOperator("complex numbers")
        return self._rules._constants(value.detach()) if _is_stand_in(value) else value

    def _to_numbers(self, value: Any) -> Any:
        if not _is_stand_in(value):
            return value
        numbers = [self._builder.number(position) for position in positions(value)]
        if None in numbers:
            raise LookupError
        return torch.tensor(numbers, dtype=torch.float64, device="cpu").reshape(value.shape)
