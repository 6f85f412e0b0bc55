"""The ways of solving a KKT system, and how one is named."""

import difflib
import importlib
import inspect

from torchkkt.strategies.base import Strategy, StrategyError

Choice = str | type[Strategy] | Strategy

BUILT_IN = {
    "augmented": "torchkkt.strategies.augmented:Augmented",
    "condensed": "torchkkt.strategies.condensed:Condensed",
    "reduce-condense": "torchkkt.strategies.reduced:ReduceCondense",
    "condense-reduce": "torchkkt.strategies.reduced:CondenseReduce",
}


def create_strategy(choice: Choice, batch_size: int | None = None) -> Strategy:
    """The strategy for a built-in name, "module:Class", a class or an instance.

    A class whose constructor has a parameter `batch_size` is given it.
    """
    found = _import(BUILT_IN.get(choice, choice)) if isinstance(choice, str) else choice
    if isinstance(found, Strategy):
        return found
    if not (isinstance(found, type) and issubclass(found, Strategy)):
        raise StrategyError(f"a strategy is a name, or a subclass or instance of Strategy, not {found!r}")
    if inspect.isabstract(found):
        raise StrategyError(
            f"{found.__name__} does not define {', '.join(sorted(found.__abstractmethods__))}"
        )
    takes_batches = batch_size is not None and "batch_size" in inspect.signature(found).parameters
    return found(**({"batch_size": batch_size} if takes_batches else {}))


def _import(path: str) -> object:
    module, _, attribute = path.partition(":")
    if not attribute.isidentifier() or not all(part.isidentifier() for part in module.split(".")):
        names = ["auto", *BUILT_IN]
        hint = "".join(f" Did you mean {name!r}?" for name in difflib.get_close_matches(path, names, 1))
        raise StrategyError(f"unknown strategy {path!r}: choose {', '.join(names)} or 'module:Class'.{hint}")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise StrategyError(f"cannot load the strategy {path!r}: {error}") from error
