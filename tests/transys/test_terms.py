"""Names and the sampling time travel with a plant."""

import control
import numpy as np
import pytest
from scipy import signal
from scipy.io import savemat

from controllers import design
from controllers.files.records import record, restore
from transys import Box, LTISystem, from_continuous, from_mat, from_statespace


def terms(plant):
    return plant.outputs, plant.inputs, plant.sampling_time


def test_terms_are_kept_but_do_not_count_for_equality():
    plant = from_continuous(-1, 1, 0.5, F=1, outputs="heat", inputs=["power"])
    for kept in plant, plant.replace(B=2, F=3), plant.replace(H=1), restore(record(plant)):
        assert terms(kept) == (("heat",), ("power",), 0.5)
    bare = plant.replace(outputs=None, inputs=None, sampling_time=None)
    assert terms(bare) == (None, None, None)
    assert bare == plant
    assert hash(bare) == hash(plant)
    assert not {"outputs", "inputs", "sampling_time"} & set(record(bare))
    assert terms(plant.replace(H=2, B=[[1, 1]])) == (None, None, 0.5)


def test_terms_come_from_python_control_and_from_files(tmp_path):
    names = {"inputs": "force", "outputs": "place", "states": ["p", "v"]}
    model = control.ss([[1, 1], [0, 1]], [0, 1], [1, 0], 0, 0.1, **names)
    assert terms(from_statespace(model, H=model.C)) == (("place",), ("force",), 0.1)
    assert from_statespace(model).outputs == ("p", "v")
    assert from_statespace(model, H=[0, 1]).outputs is None
    assert from_statespace(model, H=model.C, outputs="x").outputs == ("x",)
    assert terms(from_statespace(control.ss(0.5, 1, 1, 0, True))) == (None, None, None)
    savemat(tmp_path / "m.mat", {"A": 0.5, "B": 1.0, "Ts": 2.0})
    assert terms(from_mat(tmp_path / "m.mat", outputs="z")) == (("z",), None, 2)


def test_a_subclass_may_use_the_attributes_for_itself():
    class Own(LTISystem):
        def __init__(self):
            self.inputs = np.arange(3)
            super().__init__(0.5, 1)
            self.sampling_time = "fast"

        @property
        def outputs(self):
            return 7

    assert (Own().outputs, Own().inputs.size, Own().sampling_time) == (7, 3, "fast")
    assert terms(Own().replace(A=1)) == terms(restore(record(Own()))) == (None, None, None)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [("a", "each of 2"), (["a", "a"], "twice"), (["a", 1], "list of"), ({"a", "b"}, "list of")],
)
def test_bad_names_are_refused(outputs, message):
    with pytest.raises(ValueError, match=message):
        LTISystem(np.eye(2), outputs=outputs)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            control.ss(-1, 1, 1, 0),
            r"python-control state-space.*from_statespace\(model, sampling_t",
        ),
        (control.tf(1, [1, 1], 0.1), r"from_transfer_function\(model, input_noise"),
        (signal.ZerosPolesGain([], [-1], 1), "SciPy transfer function"),
        (control.nlsys(lambda t, x, u, p: u, None, states=1, inputs=1), "nonlinear.*SampledODE"),
    ],
)
def test_design_names_the_call_that_makes_a_plant_of_a_model(model, message):
    with pytest.raises(ValueError, match=message):
        design(model, "F z0 >= 1", inputs=Box(-1, 1), sensors=[1])


def test_an_object_of_another_class_is_read_or_listed(tmp_path):
    matio, path = pytest.importorskip("matio"), tmp_path / "m.mat"
    fields = {name: np.array([[0.5]]) for name in ("A", "B", "F", "dt")}
    room = matio.utils.matclass.MatlabOpaque(fields, "building")
    matio.save_to_mat(path, {"room": room}, version="v7")
    with pytest.warns(UserWarning, match="class building, whose F .* left out"):
        assert not from_mat(path).F.any()
    assert from_mat(path, variable="room", names={"F": "F"}) == LTISystem(0.5, 0.5, F=0.5)
    other = matio.utils.matclass.MatlabOpaque(dict(fields), "building")
    matio.save_to_mat(path, {"room": room, "hall": other}, version="v7")
    with pytest.raises(
        ValueError, match=r"(?s)room \(an object of class building.*variable='room'"
    ):
        from_mat(path)
