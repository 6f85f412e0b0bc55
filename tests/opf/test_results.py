import csv
import pickle

import numpy as np
import pytest
from grids import edited, small

import opf
from opf import columns as c

NAMES = ["=1+1", "007", "Zürich, 'Nord'", "NA", "5", "six"]


@pytest.fixture(scope="module")
def result():
    return opf.solve(small("dc_line").replace(extras={"bus_name": NAMES, "note": "kept"}))


def test_losses_are_generation_less_load(result):
    assert result.losses == pytest.approx(result.pg.sum() - 265, abs=1e-5)


def test_the_input_is_neither_changed_nor_watched():
    case = small()
    result = opf.solve(case)
    np.testing.assert_array_equal(case.bus, small().bus)
    case.bus[:, c.PD] = 0
    np.testing.assert_array_equal(result.case.bus[:, c.PD], small().bus[:, c.PD])


def test_the_dict_is_shaped_like_pypowers(result):
    solved = result.to_dict()
    assert [solved[name].shape[1] for name in ("bus", "gen", "branch", "dcline")] == [17, 25, 21, 23]
    assert (solved["f"], solved["success"], solved["note"]) == (result.objective, 1, "kept")


@pytest.mark.parametrize("suffix", [".m", ".mat", ".json"])
def test_a_saved_result_loads_to_the_same_case(result, suffix, tmp_path):
    result.save(tmp_path / f"solved{suffix}")
    loaded = opf.load(tmp_path / f"solved{suffix}")
    for table in ("bus", "gen", "branch", "gencost", "dcline"):
        np.testing.assert_array_equal(getattr(loaded, table), getattr(result.case, table))
    assert loaded.extras["bus_name"] == NAMES
    assert opf.solve(loaded).objective == pytest.approx(result.objective, rel=1e-7)


def test_a_solved_case_loses_the_results_of_what_is_switched_off():
    again = opf.solve(edited(opf.solve(small("several_units_on_a_bus")).case, "gen", 3, GEN_STATUS=0))
    assert not again.case.gen[3, [c.PG, c.QG, c.MU_PMAX]].any()


def test_tables_for_pandas(result):
    pytest.importorskip("pandas")
    tables = result.to_pandas()
    assert tables["bus"]["bus_name"].tolist() == NAMES
    assert tables["branch"]["f_bus"].dtype == np.int64
    np.testing.assert_array_equal(tables["bus"]["lam_p"], result.lam_p)


def test_tables_as_csv(result, tmp_path):
    result.to_csv(tmp_path / "new")
    assert {path.stem for path in (tmp_path / "new").iterdir()} == {"bus", "gen", "branch", "dcline"}
    with open(tmp_path / "new" / "bus.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["vm"]) for row in rows] == result.vm.tolist()
    assert rows[2]["bus_name"] == NAMES[2]


def test_the_report_names_what_binds():
    report = opf.solve(small("bus_numbers_unordered")).report()
    assert "cost 5611.21 $/h" in report
    assert "19.49 $/MWh" in report
    assert "RATE_A = 100" in report.partition("Binding branch limits")[2]
    assert "capability curve" in opf.solve(small("capability_curve")).report()
    assert "... and 2 more" in opf.solve(small()).report(rows=1)


def test_results_pickle_without_tensors_and_share_their_case(result):
    data = pickle.dumps([result, opf.power_flow(result.case)])
    assert b"torch" not in data
    copy, flow = pickle.loads(data)
    assert (copy.status, copy.objective) == (result.status, result.objective)
    np.testing.assert_array_equal(copy.case.branch, result.case.branch)
    np.testing.assert_allclose(flow.vm, result.vm, atol=1e-8)


def test_a_rating_is_not_reported_broken_by_power_that_it_does_not_limit():
    optimum = opf.solve(small(), flow_limit="active")
    assert np.hypot(optimum.pf[1], optimum.qf[1]) > 100.1
    stopped = opf.solve(small(), flow_limit="active", max_iterations=optimum.iterations - 1)
    assert stopped.status == "iteration_limit"
    assert "RATE_A" not in stopped.report()
