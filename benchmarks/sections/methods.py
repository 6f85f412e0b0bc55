"""The paper's Figure 3: linearise then reduce, or reduce then linearise."""

from benchmarks.formatting import COLOURS, Plots, run_cells, short, table
from benchmarks.jobs import Job, Scope, ours
from benchmarks.published import PAPER
from benchmarks.results import Results

TITLE = "The two methods"

_PLOTTED = ["case1354pegase", "case300", "case118"]  # the first of these that was measured


def _jobs(case: str) -> dict[str, Job]:
    return {
        "linearize-reduce": ours(case, kkt="condense-reduce"),
        "reduce-linearize": ours(case, kkt="condense-reduce", method="reduce-linearize"),
    }


def jobs(scope: Scope) -> list[Job]:
    return [job for case in scope.cases(scope.max_dense_buses) for job in _jobs(case).values()]


def report(results: Results, plots: Plots) -> list[str]:
    runs = {case: {method: results[job] for method, job in _jobs(case).items()} for case in PAPER}
    if not any(pair["reduce-linearize"] for pair in runs.values()):
        return []
    header = ["Case", "`linearize-reduce` iterations", "Seconds", "`reduce-linearize` iterations", "Seconds"]
    rows = [
        [
            short(case),
            *(cell for run in pair.values() for cell in run_cells(run)),
            *(PAPER[case].reduce_linearize or []),
        ]
        for case, pair in runs.items()
    ]
    blocks = [
        "As the paper's Figure 3, with `condense-reduce`. Every iterate of `reduce-linearize` satisfies "
        "the power flow equations; what is left of its primal residual is in the limits.",
        table([*header, "The paper's RedLin iterations", "Seconds, V100"], rows),
    ]
    case = next((case for case in _PLOTTED if all("primal" in run for run in runs[case].values())), None)
    if case is None:
        return blocks
    with plots.draw("methods", panels=2) as panels:
        for axes, residual in zip(panels, ("primal", "dual"), strict=True):
            for (method, run), colour in zip(runs[case].items(), COLOURS.values(), strict=True):
                axes.semilogy(
                    [max(value, 1e-16) for value in run[residual]], ".-", color=colour, label=method
                )
            axes.set(xlabel=f"iteration on {short(case)}", ylabel=f"{residual} residual")
            axes.locator_params("x", integer=True)
    return [*blocks, plots.link("methods", f"Convergence of the two methods on {short(case)}")]
