"""The paper's Figure 2: refactorising the state Jacobian, and the reduction against the batch size."""

from benchmarks.formatting import COLOURS, Plots, short, table
from benchmarks.jobs import Job, Scope
from benchmarks.published import PAPER
from benchmarks.results import Results

TITLE = "The reduction"

_CASES = ["case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase", "case_ACTIVSg25k"]


def _job(case: str) -> Job:
    return Job("ours.reduction", {"case": case})


def jobs(scope: Scope) -> list[Job]:
    return [_job(case) for case in _CASES if case in scope.cases(scope.max_strategy_buses)]


def report(results: Results, plots: Plots) -> list[str]:
    records = {case: results[_job(case)] for case in _CASES}
    if not any(records.values()):
        return []
    rows = []
    for case, record in records.items():
        if record.measured:
            batch_size, seconds = min(record["by_batch"], key=lambda pair: pair[1])
            rows.append(
                [
                    short(case),
                    1e3 * record["refactorization"],
                    1e3 * record["superlu"],
                    1e3 * seconds,
                    batch_size,
                ]
            )
        else:
            rows.append([short(case), record.trouble])
    blocks = [
        "As the paper's Figure 2, on the KKT system of the fifth iteration. SuperLU orders and pivots "
        "afresh each time, which a refactorisation avoids. The reduction is all that `condense-reduce` "
        "does before its Cholesky.",
        table(
            [
                "Case",
                "Refactorising Gx, ms",
                "SciPy's SuperLU, ms",
                "Quickest reduction, ms",
                "At batch size",
            ],
            rows,
        ),
    ]
    if not (measured := {case: record for case, record in records.items() if record.measured}):
        return blocks
    with plots.draw("reduction", panels=2) as (left, right):
        buses = [PAPER[case].buses for case in measured]
        solvers = {"refactorization": "refactorisation", "superlu": "SuperLU"}
        for (name, label), colour in zip(solvers.items(), COLOURS.values(), strict=True):
            left.loglog(
                buses, [1e3 * record[name] for record in measured.values()], "o-", color=colour, label=label
            )
        left.set(xlabel="buses", ylabel="ms to factorise Gx")
        for case, record in measured.items():
            sizes, seconds = zip(*record["by_batch"], strict=True)
            right.loglog(sizes, [1e3 * each for each in seconds], "o-", label=short(case))
            right.set_xticks(sizes, map(str, sizes))
        right.set_xticks([], minor=True)
        right.set(xlabel="batch size", ylabel="ms a reduction")
    return [
        *blocks,
        plots.link("reduction", "Time to factorise Gx, and time of the reduction against the batch size"),
    ]
