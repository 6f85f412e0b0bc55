"""The one way in which this distribution compiles a function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numba
from numba.core import event


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile with Numba at the first call, and keep the machine code on disk.

    Use it as ``@kernel``, or as ``@kernel(fastmath=...)`` with further options of ``numba.njit``.
    A kernel releases the GIL, and division by zero gives inf or NaN as it does in NumPy.
    """
    if function is None:
        return partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache folder can be written.
        return numba.njit(**options)(function)


class _FirstCompilation(event.Listener):
    def __init__(self, notify: Callable[[], object]) -> None:
        self._pending = [notify]

    def on_start(self, event: event.Event) -> None:
        if self._pending:
            self._pending.pop()()

    def on_end(self, event: event.Event) -> None:
        pass


@contextmanager
def on_first_compilation(notify: Callable[[], object]) -> Iterator[None]:
    """Call `notify` once if, inside the block, a kernel is missing from the cache and must be compiled."""
    with event.install_listener("numba:compile", _FirstCompilation(notify)):
        yield
