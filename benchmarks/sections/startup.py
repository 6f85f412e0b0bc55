"""How long the whole command takes."""

from benchmarks.formatting import Plots, table
from benchmarks.jobs import Job, Scope
from benchmarks.results import Results

TITLE = "Start-up"

_JOB = Job("commands.startup", {"case": "case118"}, limit=400, alone=True)


def jobs(scope: Scope) -> list[Job]:
    return [_JOB]


def report(results: Results, plots: Plots) -> list[str]:
    record = results[_JOB]
    if not record.measured:
        return [f"{record.trouble.capitalize()}."] if record else []
    commands = {
        "cold": "`opf solve case118`, the first time: kernels are compiled",
        "seconds": "`opf solve case118`, with a warm cache",
        "import_torch": '`python -c "import torch"`',
        "help": "`opf --help`",
    }
    rows = [
        [command, record[name], record[name] / record["import_torch"]] for name, command in commands.items()
    ]
    return [table(["Whole process", "Seconds", "Relative to importing torch"], rows)]
