"""The paper's Table 1."""

from benchmarks.formatting import Plots, short, table
from benchmarks.jobs import Job, Scope
from benchmarks.published import PAPER
from benchmarks.results import Results

TITLE = "The cases"

_COLUMNS = ["branches", "units", "inequalities", "states", "controls"]


def _job(case: str) -> Job:
    return Job("ours.sizes", {"case": case})


def jobs(scope: Scope) -> list[Job]:
    return list(map(_job, scope.cases()))


def report(results: Results, plots: Plots) -> list[str]:
    if not results.all("ours.sizes"):
        return []
    rows = []
    for case, paper in PAPER.items():
        record = results[_job(case)]
        counts = [record[name] for name in _COLUMNS] if record.measured else [record.trouble, *[None] * 4]
        rows.append([short(case), paper.buses, *counts, paper.states, paper.controls])
    return [
        "As the paper's Table 1, for what is in service. The reduced strategies factorise a dense matrix "
        "of the order of the controls. Here both power balances at every bus are state equations, and each "
        "unit that is free to move keeps its own output, so the counts differ from the paper's.",
        table(
            ["Case", "Buses", *map(str.capitalize, _COLUMNS), "The paper's states", "The paper's controls"],
            rows,
        ),
    ]
