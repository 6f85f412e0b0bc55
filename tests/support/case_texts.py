"""A three-bus case as the text of a .m file, for tests that alter it."""

import numpy as np

BUS = np.array(
    [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
        [2, 2, 20, 8, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
        [7, 1, 95, 30, 0, 5, 1, 1, 0, 230, 1, 1.1, 0.9],
    ]
)
GEN = np.pad(
    [[1, 60, 0, 90, -90, 1.02, 100, 1, 220, 10], [2, 55, 0, 80, -80, 1.01, 100, 1, 160, 5]], [(0, 0), (0, 11)]
)
BRANCH = np.array(
    [
        [1, 2, 0.01, 0.09, 0.03, 150, 0, 0, 0, 0, 1, -360, 360],
        [2, 7, 0.02, 0.12, 0.03, 120, 0, 0, 0, 0, 1, -360, 360],
    ]
)
GENCOST = np.array([[2, 0, 0, 3, 0.02, 14, 100], [2, 0, 0, 3, 0.03, 19, 80]])


def literal(matrix):
    return "[\n" + "".join("\t" + "\t".join(f"{entry:g}" for entry in row) + ";\n" for row in matrix) + "]"


def fields(**changes):
    tables = {"bus": BUS, "gen": GEN, "branch": BRANCH, "gencost": GENCOST}
    return {
        "version": "2",
        "baseMVA": 100.0,
        **{name: table.copy() for name, table in tables.items()},
        **changes,
    }


TEXT = f"""function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = {literal(BUS)};
mpc.gen = {literal(GEN)};
mpc.branch = {literal(BRANCH)};
mpc.gencost = {literal(GENCOST)};
"""


def assert_is_the_three_bus_case(case):
    assert case.base_mva == 100
    for found, expected in [(case.bus, BUS), (case.gen, GEN), (case.branch, BRANCH), (case.gencost, GENCOST)]:
        np.testing.assert_allclose(found, expected, rtol=1e-15, strict=True)
