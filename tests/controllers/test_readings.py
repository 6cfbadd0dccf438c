"""Where a call is likely to be read otherwise than it was meant, the user is told."""

import warnings

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import StateSpace

from controllers import design, simulate
from transys import Box, Grid, LTISystem, from_continuous, from_mat, from_statespace

LAG = {"A": -0.5, "B": 1.0, "C": 2.5}
HOLD = "G[40:inf] band", {"band": Box(0.98, 1.02)}
START = {"inputs": Box(-3, 3), "initial": 0}


@pytest.fixture(autouse=True)
def no_other_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@pytest.fixture(params=["continuous", "statespace", "discrete", "mat"])
def convert(request, tmp_path):
    def converted(A, B, C, **more):
        if request.param == "continuous":
            return from_continuous(A, B, 0.1, C=C, **more)
        if request.param == "mat":
            savemat(tmp_path / "model.mat", {"A": A, "B": B, "C": C, "Ts": 0})
            return from_mat(tmp_path / "model.mat", 0.1, **more)
        model = StateSpace(A, B, C, 0)
        model = model.to_discrete(0.1) if request.param == "discrete" else model
        return from_statespace(model, 0.1, **more)

    return converted


def test_an_output_that_could_pass_for_the_state_is_pointed_out(convert):
    with pytest.warns(UserWarning, match="Pass the model's C as H") as said:
        plant = convert(**LAG)
    assert [warning.filename for warning in said] == [__file__] and plant.H == 1
    assert "z = x, the state, and not the measured y" in str(design(plant, *HOLD, **START))
    assert convert(**LAG, H=1) == plant and convert(**LAG | {"C": 1.0}).C == 1

    meant = design(convert(**LAG, H=2.5), *HOLD, **START)
    assert "z = Hx, with H = [[2.5]]" in str(meant)
    assert simulate(meant.controller, 60).y[0, -1, 0] == pytest.approx(1, abs=0.02)


def test_a_region_of_the_outputs_size_is_refused_with_what_to_pass(convert):
    plant = convert([[0, 1.0], [-1, -1]], [[0], [1.0]], [[1.0, 0]])
    with pytest.raises(ValueError, match=r"replace\(H=plant.C\)"):
        design(plant, *HOLD, inputs=Box(-3, 3), initial=[0, 0])


def test_a_grid_of_few_inputs_is_said_to_be_a_range():
    room = LTISystem(0.9, 3, F=0.02, E=0.05), "F G warm", {"warm": Box(18, 23)}
    for step, count in (1, 2), (0.25, 5):
        with pytest.warns(UserWarning, match=f"inputs has only {count} points.*Pass a Box"):
            design(*room, inputs=Grid(0, 1, step), initial=20)
    with pytest.warns(UserWarning, match="only 3 points.*a finer Grid"):
        calm = LTISystem(0.5, 1, F=0.01, E=0.01), "G near", {"near": Box(-1, 1)}
        design(*calm, states=Grid(-2, 2, 0.1), inputs=Grid(-1, 1, 1), initial=0)
    assert "between the Grid's points" in str(design(*room, inputs=Grid(0, 1, 0.01), initial=20))
    assert "Grid" not in str(design(*room, inputs=Box(0, 1), initial=20))


def test_a_file_with_no_time_is_offered_both_readings(tmp_path):
    savemat(path := tmp_path / "lag.mat", {"A": -2.0, "B": 1.0})
    with pytest.raises(ValueError) as refusal:
        from_mat(path)
    offered = str(refusal.value).partition("Choose with:\n")[2].splitlines()[:-1]
    calls = [eval(f"dict({line.replace('...', '0.5')})") for line in offered]
    assert [from_mat(path, **call).A.item() for call in calls] == pytest.approx([-2, np.exp(-1)])
