"""Problems that are not grids."""

import math

from benchmarks.formatting import Plots, table, times
from benchmarks.jobs import Job, Scope
from benchmarks.results import Results

TITLE = "Other problems"


def jobs(scope: Scope) -> list[Job]:
    control = {"name": "control", "size": max(scope.states // 50, 10)}
    pde = {"name": "pde", "size": math.isqrt(max(scope.states, 100) - 1) + 1}
    return [
        Job("ours.example", control | {"kkt": "auto"}, alone=True),
        Job("ipopt.example", control, alone=True),
        *(Job("ours.example", pde | {"kkt": kkt}, alone=True) for kkt in ("auto", "condense-reduce")),
        Job("ipopt.example", pde, alone=True),
    ]


def report(results: Results, plots: Plots) -> list[str]:
    peers = {(run["name"], run["size"]): run for run in results.all("ipopt.example")}
    runs = sorted([*results.all("ours.example"), *peers.values()], key=lambda run: (run["name"], run["size"]))
    if not runs:
        return []
    rows = []
    for run in runs:
        solver = f"torchkkt, `{run['kkt']}`" if "kkt" in run else "Ipopt"
        rows.append([f"{run['name']}, size {run['size']:,}", solver, run.trouble])
        if run.measured:
            peer = peers.get((run["name"], run["size"]))
            is_race = "kkt" in run and run.solved and peer and peer.solved
            rows[-1] += [
                run[name] for name in ("states", "controls", "iterations", "build_seconds", "solve_seconds")
            ]
            rows[-1].append(times(peer["solve_seconds"] / run["solve_seconds"] if is_race else None))
            rows[-1] += [f"{run['objective']:.7g}", round(run["megabytes"])]
    header = [
        "Problem",
        "Solver",
        "End",
        "States",
        "Controls",
        "Iterations",
        "Build, s",
        "Solve, s",
        "Speed-up",
        "Cost",
        "MB",
    ]
    return [
        "`control` brings a Van der Pol oscillator to rest, and `pde` heats a radiating plate evenly with "
        "nine heaters. Both are plain torch functions, and CasADi expressions for Ipopt, in "
        "benchmarks/examples.py. They run once, on the CPU. The speed-up leaves out the building of the "
        "model on both sides.",
        table(header, rows),
    ]
