"""Many scenarios of one case: throughput, and memory against their number."""

from benchmarks.formatting import Plots, cost_gap, table, times
from benchmarks.jobs import Job, Scope
from benchmarks.results import Record, Results

TITLE = "Many scenarios"


def jobs(scope: Scope) -> list[Job]:
    many = {"case": (scope.cases(1354) or ["case118"])[-1], "count": scope.scenarios}
    return [
        *(Job("ours.scenarios", many | {"workers": workers}, alone=True) for workers in (1, 2)),
        Job("ipopt.scenarios", many | {"count": min(scope.scenarios, scope.ipopt_scenarios)}),
        *(
            Job(
                "commands.sweep",
                {"case": "case118", "count": factor * scope.scenarios},
                limit=300,
                alone=True,
            )
            for factor in (5, 50)
        ),
    ]


def report(results: Results, plots: Plots) -> list[str]:
    blocks = []
    if runs := results.all("ipopt.scenarios") + results.all("ours.scenarios"):
        header = [
            "Solver",
            "Case",
            "Solved",
            "Seconds",
            "A second",
            "Against Ipopt",
            "Against one worker",
            "Cost gap",
        ]
        blocks += [
            "Each load is multiplied by its own random factor from 0.95 to 1.05. The time of "
            "`opf.solve_many` includes the start of its workers. Ipopt solves the first scenarios of the "
            "same list one after another, each from the case file's point, with its model built "
            "beforehand. The cost gap is the largest over those.",
            table(header, [_throughput(run, [other for other in runs if other.measured]) for run in runs]),
        ]
    if sweeps := results.all("commands.sweep"):
        rows = [
            [
                run["case"],
                run["count"],
                *([run["seconds"], run["megabytes"]] if run.measured else [run.trouble]),
            ]
            for run in sweeps
        ]
        blocks += [
            "`opf sweep CASE --sample N --workers 2` streams to disk. The memory is the peak of the "
            "command and its workers together, in which libraries that they share count once for each.",
            table(["Case", "Scenarios", "Seconds", "MB"], rows),
        ]
    return blocks


def _throughput(run: Record, measured: list[Record]) -> list[object]:
    workers = run.get("workers")
    label = [f"torchkkt, {workers} worker{'s' * (workers > 1)}" if workers else "Ipopt", run["case"]]
    if not run.measured:
        return [*label, run.trouble]
    solved = sum(cost is not None for cost in run["costs"])
    row = [*label, f"{solved} of {run['count']}", run["seconds"], _rate(run)]
    if not workers:
        return row
    others = [other for other in measured if other["case"] == run["case"]]
    peer = max(
        (other for other in others if "workers" not in other), key=lambda other: other["count"], default=None
    )
    alone = next(
        (other for other in others if (other.get("workers"), other["count"]) == (1, run["count"])), None
    )
    costs = zip(run["costs"], peer["costs"] if peer else [], strict=False)
    gaps = [abs(cost_gap(*pair)) for pair in costs if None not in pair]
    ratios = [times(_rate(run) / _rate(other)) if other else None for other in (peer, alone)]
    return [*row, *ratios, f"{max(gaps):.0e}" if gaps else None]


def _rate(run: Record) -> float:
    return run["count"] / run["seconds"]
