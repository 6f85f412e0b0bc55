"""The paper's Table 2: each KKT strategy beside Ipopt."""

from benchmarks.formatting import Plots, run_cells, short, speedup, table, times
from benchmarks.jobs import Job, Scope, ipopt, ours
from benchmarks.published import PAPER
from benchmarks.results import Results

TITLE = "The KKT strategies"

_SPARSE, _DENSE = ["augmented", "condensed"], ["condense-reduce", "reduce-condense"]
# The paper's own runs that come nearest to a strategy.
_IN_PAPER = {"augmented": "full_space", "condense-reduce": "linearize_reduce"}


def jobs(scope: Scope) -> list[Job]:
    cases, small = scope.cases(scope.max_strategy_buses), scope.cases(scope.max_dense_buses)
    few_controls = [case for case in cases if PAPER[case].controls < 0.05 * PAPER[case].states]
    return [
        *(ours(case, kkt="condense-reduce") for case in cases if case in small + few_controls),
        *(ours(case, kkt=kkt) for case in cases for kkt in _SPARSE),
        *(ours(case, kkt="reduce-condense") for case in cases if case in small),
        *map(ipopt, cases),
    ]


def report(results: Results, plots: Plots) -> list[str]:
    if not any(results[ours(case, kkt=kkt)] for case in PAPER for kkt in _SPARSE + _DENSE):
        return []
    blocks = [
        "As the paper's Table 2, with `fallback=False`. Times are in seconds, and the speed-up is over "
        "Ipopt. The paper's columns give iterations and seconds: beside `augmented`, in all and in MA27 "
        "for its full-space method; beside `condense-reduce`, in all, in Cholesky and in the reduction for "
        "its LinRed."
    ]
    for kkt in _SPARSE + _DENSE:
        phases = ["factorization", "reduction"] if kkt in _DENSE else ["factorization"]
        header = [
            "Case",
            "Iterations",
            "Total",
            *map(str.capitalize, phases),
            "Ipopt iterations",
            "Ipopt total",
            "Speed-up",
        ]
        rows = []
        for case, paper in PAPER.items():
            own, peer = results[ours(case, kkt=kkt)], results[ipopt(case)]
            rows.append([short(case), *run_cells(own, *phases), *run_cells(peer), times(speedup(own, peer))])
            if kkt in _IN_PAPER:
                rows[-1].append(" / ".join(f"{value:g}" for value in getattr(paper, _IN_PAPER[kkt])))
        blocks += [f"### {kkt}", table([*header, "The paper, V100"] if kkt in _IN_PAPER else header, rows)]
    return blocks
