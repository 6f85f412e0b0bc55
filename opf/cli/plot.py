"""A picture of how a solve converged."""

from __future__ import annotations

import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from opf.results.optimum import Result

_CURVES = {"primal": "primal", "dual": "dual", "complementarity": "complementarity", "mu": "barrier μ"}


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: pip install matplotlib")


def draw_convergence(result: Result, path: Path) -> None:
    import numpy as np
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    from opf.results.report import headline
    from opf.writing import atomic_write

    def series(name: str) -> np.ndarray:
        return np.array([getattr(iteration, name) for iteration in result.history], dtype=float)

    number, restoring = series("number"), series("restoration") > 0
    figure = Figure(figsize=(7.5, 6), layout="constrained")
    cost, errors = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    figure.suptitle(headline(result), parse_math=False)
    # The restoration phase has an objective of its own.
    cost.plot(number, np.where(restoring, np.nan, series("objective")), ".-", color="black")
    cost.set_ylabel("cost ($/h)")
    cost.ticklabel_format(axis="y", useOffset=False)
    for name, label in _CURVES.items():
        values = series(name)
        style = {"color": "grey", "linestyle": "--"} if name == "mu" else {"marker": "."}
        errors.plot(number, np.where(values > 0, values, np.nan), label=label, **style)
    if restoring.any():
        span = {"transform": errors.get_xaxis_transform(), "step": "mid", "color": "0.9"}
        errors.fill_between(number, 0, restoring, label="restoration", **span)
    errors.set(xlabel=f"iteration ({result.strategy})", ylabel="residual", yscale="log")
    errors.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    for axes in (cost, errors):
        axes.grid(alpha=0.3)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
