"""One small file for each kind of trouble, against MATPOWER's answers."""

import numpy as np
import pytest
from grids import CASES, EXPECTED, STRATEGIES, mismatch

import opf

SOLVABLE = [name for name, answer in EXPECTED.items() if "objective" in answer]
REFUSED = [name for name, answer in EXPECTED.items() if "refusal" in answer]
SETTINGS = [{"kkt": name} for name in STRATEGIES] + [{"method": "reduce-linearize"}]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("setting", SETTINGS, ids=lambda setting: next(iter(setting.values())))
@pytest.mark.parametrize("name", SOLVABLE)
def test_cost_and_prices_are_matpowers(name, setting):
    result = opf.solve(CASES / f"{name}.m", fallback=False, **setting)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(EXPECTED[name]["objective"], rel=1e-6)
    np.testing.assert_allclose(result.lam_p, EXPECTED[name]["lam_p"], rtol=1e-3, atol=1e-3)
    assert mismatch(result.case) < 1e-5


@pytest.mark.parametrize("name", REFUSED)
def test_a_faulty_file_is_refused_with_its_cause(name):
    path = CASES / f"{name}.m"
    with pytest.raises(opf.CaseError) as refusal:
        opf.solve(path)
    message = str(refusal.value).replace(str(path), "").replace(name, "").lower()
    assert all(word in message for word in EXPECTED[name]["refusal"])
