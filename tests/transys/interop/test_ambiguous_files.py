import sys
import warnings

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_matrix

from transys import LTISystem, from_continuous, from_mat

A, B, C = np.array([[0, 1], [-2, -3.0]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
SAMPLED = from_continuous(A, B, 0.1, C=C)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def mat(tmp_path):
    def write(**contents):
        savemat(tmp_path / "model.mat", contents)
        return tmp_path / "model.mat"

    return write


def same(plant, other=SAMPLED):
    return all(np.allclose(getattr(plant, name), getattr(other, name)) for name in "ABCE")


def offered(path, **keywords):
    """The plant of each choice that the error lists."""
    with pytest.raises(ValueError, match="Choose with") as error:
        from_mat(path, **keywords)
    lines = [
        line.strip() for line in str(error.value).splitlines() if line.startswith("  variable")
    ]
    return {line: from_mat(path, **keywords | eval(f"dict({line})")) for line in lines}


def test_a_continuous_model_beside_its_sample_gives_choices_that_work(mat):
    path = mat(A=A, B=B, C=C, Ad=SAMPLED.A, Bd=SAMPLED.B, dt=0.1)
    for keywords in {}, {"sampling_time": 0.1}:
        plants = offered(path, **keywords)
        assert list(plants) == ["variable='A'", "variable='Ad'"] and all(map(same, plants.values()))


def test_a_sample_beside_its_continuous_model_loads(mat):
    assert same(from_mat(mat(A=SAMPLED.A, B=SAMPLED.B, C=C, Ac=A, Bc=B, Ts=0.1)))


@pytest.mark.parametrize(
    "contents",
    [
        {"Ad": SAMPLED.A, "Bd": SAMPLED.B, "Cd": C},
        {"a_d": SAMPLED.A, "b_d": SAMPLED.B, "c": C},
        {"a": SAMPLED.A, "b": SAMPLED.B, "c": C, "ts": 0.1},
        {"A": SAMPLED.A, "B": SAMPLED.B, "C": C, "sample_time": 0.1},
        {"sys": {"A": SAMPLED.A, "B": SAMPLED.B, "C": C}, "DT": 0.1},
        {"all": {"plant": {"A": SAMPLED.A, "B": SAMPLED.B, "C": C, "Ts": np.float32(0.1)}}},
    ],
)
def test_names_in_any_case_and_place(mat, contents):
    assert same(from_mat(mat(**contents)))


def test_the_user_may_name_the_variables(mat):
    path = mat(Phi=SAMPLED.A, Gamma=SAMPLED.B, Cy=C, options={"h": 0.1})
    with pytest.raises(ValueError, match=r"found no matrix A.\nIt holds Phi \(2x2\), Gamma"):
        from_mat(path)
    names = {"A": "Phi", "B": "Gamma", "C": "Cy", "Ts": "options.h"}
    assert same(from_mat(path, names=names))
    with pytest.raises(ValueError, match="'Gama', which is missing"):
        from_mat(path, names=names | {"B": "Gama"})


@pytest.mark.parametrize(
    ("contents", "keywords", "message"),
    [
        ({"A": A, "B": B, "dt": 0.1}, {}, "left half-plane"),
        ({"A": A, "B": B, "deltaT": 0.1}, {"sampling_time": 0.1}, "the file has deltaT"),
        ({"A": 0.5, "B": 1, "Ts": 0.1, "dt": 0.2}, {}, "Ts and dt differ"),
        ({"A": 0.5, "B": 1, "Ad": 0.7, "Bd": 1}, {"discrete": True}, "also holds Ad"),
        ({"A": 0.5, "B": 1, "solver": {"dt": 0.1}}, {}, r"only solver\.dt"),
        ({"A": SAMPLED.A, "B": B, "E": 0.1 * np.eye(2), "Ts": 1}, {}, "read as sensor noise"),
        (
            {"a": SAMPLED.A, "b": B, "e": 2 * np.eye(2), "Ts": 1},
            {},
            "descriptor model; it was left",
        ),
    ],
)
def test_a_reading_that_may_be_right_comes_with_a_warning(mat, contents, keywords, message):
    with pytest.warns(UserWarning, match=message):
        from_mat(mat(**contents), **keywords)


def test_a_mass_matrix_is_solved_for(mat):
    mass = np.array([[2, 1], [0, 5.0]])
    path = mat(A=csc_matrix(mass @ A), B=mass @ B, C=C, E=csc_matrix(mass))
    for more in {}, {"E": 0.0}:
        assert same(offered(path, sampling_time=0.1, **more)["variable='A', descriptor=True"])
    with pytest.raises(ValueError, match=r"descriptor.*singular"):
        from_mat(mat(A=A, B=B, E=np.diag([1, 0])), 0.1, descriptor=True)


def test_sensor_noise_stays_sensor_noise(mat):
    plant = LTISystem(SAMPLED.A, B, F=B, E=0.1 * np.eye(2))
    assert from_mat(mat(A=plant.A, B=B, F=B, E=plant.E, Ts=1)) == plant
    assert from_mat(mat(A=plant.A, B=B, E=plant.E, Ts=1), descriptor=False, F=B) == plant


def test_text_is_no_truth_value(mat):
    with pytest.raises(ValueError, match="discrete must be True or False"):
        from_mat(mat(A=A, B=B), 0.1, discrete="False")


def write_objects(path, version, **models):
    """Objects with the layout of MATLAB's ss, written by mat-io."""
    matio = pytest.importorskip("matio")
    from matio.utils.matclass import MatlabOpaque

    def ss(fields):
        fields = {name: np.atleast_2d(value) * 1.0 for name, value in fields.items()}
        return MatlabOpaque({"Data_": MatlabOpaque(fields, "ltipack.ssdata")}, "ss")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        matio.save_to_mat(path, {name: ss(f) for name, f in models.items()}, version=version)
    return path


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_ss_objects(tmp_path, version, monkeypatch):
    sampled = {"a": SAMPLED.A, "b": SAMPLED.B, "c": C, "d": 0, "Ts": 0.1}
    massive = {"a": 2 * A, "b": 2 * B, "c": C, "d": 0, "e": 2 * np.eye(2), "Ts": 0}
    path = write_objects(tmp_path / "ss.mat", version, G=sampled, M=massive, K=sampled | {"d": 1})
    plants = offered(path, sampling_time=0.1)
    assert sorted(plants) == ["variable='G'", "variable='M'"] and all(map(same, plants.values()))
    assert same(from_mat(write_objects(tmp_path / "one.mat", version, G=sampled)))
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(ValueError, match="'matlab' extra"):
        from_mat(path, variable="G")
