"""Names and the sampling time travel with a plant."""

import control
import numpy as np
import pytest
from scipy.io import savemat

from controllers.files.records import record, restore
from transys import LTISystem, from_continuous, from_mat, from_statespace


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
