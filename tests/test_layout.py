import ast
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module.partition(".")[0]


@pytest.mark.parametrize(("package", "above"), [("torchkkt", {"ipm", "opf"}), ("ipm", {"opf"})])
def test_imports_go_one_way(package, above):
    files = list((ROOT / package).rglob("*.py"))
    assert files
    assert [path for path in files if above.intersection(imported_packages(path))] == []


@pytest.mark.parametrize(
    ("package", "released"),
    [
        ("torchkkt", "KKTSolver KKTSystem Solution Strategy StrategyError Verdict"),
        (
            "ipm",
            "Elements Iteration OptionError Options Problem ReducedProblem Result Solver Status "
            "minimize solve solve_states",
        ),
        ("opf", "Case CaseError CaseWarning FlowResult Layer Result load power_flow solve solve_many"),
    ],
)
def test_the_public_names(package, released):
    module = importlib.import_module(package)
    assert sorted(module.__all__) == released.split()
    assert all(callable(getattr(module, name)) for name in module.__all__)
