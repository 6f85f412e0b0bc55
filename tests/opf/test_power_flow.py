import numpy as np
import pytest
from grids import edited, mismatch, pypower, small, with_unit
from pypower import api

import opf
from opf import columns as c

SMALL = [
    *(
        "plain",
        "several_units_on_a_bus",
        "offline_unit_and_branch",
        "pv_bus_whose_unit_is_off",
        "isolated_bus",
    ),
    *("two_islands", "bus_numbers_unordered", "transformer_and_shifter", "reference_angle_30"),
]


def assert_agrees(result, theirs):
    assert result.status == "optimal"
    for table, names in {"bus": "VM VA", "gen": "PG QG", "branch": "PF QF PT QT"}.items():
        for name in names.split():
            expected = theirs[table][:, c.NAMES[table].index(name)]
            np.testing.assert_allclose(getattr(result, name.lower()), expected, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", ["case9", "case24_ieee_rts", "case30", "case118", "case300"])
def test_public_cases_agree_with_pypower(name):
    case = opf.load(getattr(api, name)())
    assert_agrees(opf.power_flow(case), pypower("runpf", case))


@pytest.mark.filterwarnings("error::opf.CaseWarning")
@pytest.mark.parametrize("name", SMALL)
def test_small_cases_agree_with_pypower_and_need_no_costs(name):
    assert_agrees(opf.power_flow(small(name).replace(gencost=None)), pypower("runpf", small(name)))


def test_the_first_regulating_unit_stands_in_for_a_reference_without_one():
    case = small("reference_without_a_unit")
    with pytest.warns(opf.CaseWarning, match="using bus 1"):
        assert_agrees(opf.power_flow(case), pypower("runpf", case))


def test_a_unit_on_a_pq_bus_is_a_negative_load():
    result = opf.power_flow(edited(small("unit_on_a_pq_bus"), "gen", 3, QG=4))
    same = opf.power_flow(edited(small(), "bus", 4, PD=70, QD=21))
    np.testing.assert_allclose(result.vm, same.vm, atol=1e-9)
    assert (result.pg[3], result.qg[3]) == pytest.approx((10, 4))


def test_a_lone_bus():
    result = opf.power_flow(small("one_bus"))
    assert result.status == "optimal"
    np.testing.assert_allclose([result.pg, result.qg], [[-10, 90, 70], [20 / 3] * 3])


def test_a_dc_line_is_two_units_that_hold_their_voltages():
    case = edited(small("dc_line"), "dcline", 0, F_BUS=4, VF=0.99)
    result = opf.power_flow(case)
    stand_in = with_unit(with_unit(small(), GEN_BUS=4, PG=-10, VG=0.99), GEN_BUS=6, PG=9.3, VG=1)
    stand_in.bus[[3, 5], c.BUS_TYPE] = c.PV
    np.testing.assert_allclose(result.va, pypower("runpf", stand_in)["bus"][:, c.VA], atol=1e-6)
    assert mismatch(result.case) < 1e-5
    np.testing.assert_allclose(opf.power_flow(case, dc_lines=False).va, opf.power_flow(small()).va)


def test_enforced_limits_turn_buses_into_pq_buses():
    case = opf.load(api.case118())
    free, held = opf.power_flow(case), opf.power_flow(case, enforce_q_limits=True)
    low, high = case.gen[:, c.QMIN], case.gen[:, c.QMAX]
    assert (free.qg != free.qg.clip(low, high)).any()
    np.testing.assert_allclose(held.qg, held.qg.clip(low, high), atol=1e-5)
    assert [it.number for it in held.history] == list(range(held.iterations + 1))

    limited = np.isclose(held.qg, low) | np.isclose(held.qg, high)
    case.gen[limited, c.QG] = held.qg[limited]
    case.bus[np.isin(case.bus[:, c.BUS_I], case.gen[limited, c.GEN_BUS]), c.BUS_TYPE] = c.PQ
    np.testing.assert_allclose(held.vm, pypower("runpf", case)["bus"][:, c.VM], atol=1e-8)


def test_a_slack_at_its_limit_hands_over_but_keeps_its_angle():
    case = edited(small("reference_angle_30"), "gen", 0, QMAX=5)
    free, held = opf.power_flow(case), opf.power_flow(case, enforce_q_limits=True)
    assert held.status == "optimal"
    assert (held.qg[0], held.pg[0], held.va[0]) == pytest.approx((5, free.pg[0], 30))
    assert held.pg[1] != pytest.approx(90)
    assert mismatch(held.case) < 1e-5


def test_limits_that_cannot_be_met_are_infeasible():
    case = small()
    case.gen[:, c.QMAX] = 1
    result = opf.power_flow(case, enforce_q_limits=True)
    assert result.status == "infeasible"
    assert "reactive limit" in result.message


def test_a_load_beyond_the_nose_has_a_status_and_a_report():
    result = opf.power_flow(edited(small(), "bus", 3, PD=5000))
    assert result.status == "numerical_error"
    assert "no power flow" in result.report()


def test_an_island_without_supply_is_named():
    result = opf.power_flow(edited(small("two_islands"), "gen", 3, GEN_STATUS=0))
    assert result.status == "infeasible"
    assert "bus 22" in result.message
    np.testing.assert_allclose(result.vm[:6], opf.power_flow(small()).vm)


@pytest.mark.parametrize("name", ["plain", "dc_line", "several_units_on_a_bus"])
def test_a_solved_optimum_is_a_power_flow_without_prices(name):
    optimum = opf.solve(small(name))
    flow = opf.power_flow(optimum.case)
    np.testing.assert_allclose(flow.pg, optimum.pg, atol=1e-5)
    np.testing.assert_allclose(flow.vm, optimum.vm, atol=1e-8)
    assert not flow.case.bus[:, c.LAM_P :].any()
    assert "f" not in flow.to_dict()


def test_the_report_lists_broken_limits():
    report = opf.power_flow(edited(small(), "branch", 1, RATE_A=50)).report()
    assert "branch 2 (bus 1 to 4)" in report.partition("Limits exceeded")[2]


def test_voltages_of_zero_are_no_start_and_no_set_point():
    case = small()
    case.bus[:, c.VM] = 0
    np.testing.assert_allclose(opf.power_flow(case).vm, opf.power_flow(small()).vm)
    with pytest.raises(opf.CaseError, match=r"VG.*bus 2"):
        opf.power_flow(edited(case, "gen", 1, VG=0))


def test_the_report_lists_a_broken_angle_limit():
    flow = opf.power_flow(edited(small(), "branch", 1, ANGMAX=1))
    assert f"{flow.va[0] - flow.va[3]:.5g} degrees, but ANGMAX = 1\n" in flow.report() + "\n"


def test_only_fields_that_would_change_a_power_flow_get_a_warning():
    with pytest.warns(opf.CaseWarning) as caught:
        opf.power_flow(small().replace(extras={"branch_g": np.ones(7), "reserves": {"req": 10.0}}))
    assert ["branch_g" in str(warning.message) for warning in caught] == [True]
