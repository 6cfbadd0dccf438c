import control
import numpy as np
import pytest
from scipy import signal, sparse
from scipy.integrate import quad_vec
from scipy.io import savemat
from scipy.linalg import expm

from case_studies import smart_building as study
from controllers import kalman_gain, lq_gain
from relations import certify
from transys import LTISystem, from_continuous, from_mat, from_statespace


@pytest.fixture
def mat(tmp_path):
    def write(**contents):
        savemat(tmp_path / "plant.mat", contents)
        return tmp_path / "plant.mat"

    return write


def test_every_form_of_the_building_gives_the_same_certificate(building, mat):
    p = study.PLANT
    more, D = {"H": p.H, "F": p.F, "E": p.E}, np.zeros((2, 2))
    plants = [
        LTISystem(**{name: getattr(p, name).tolist() for name in "ABCHFE"}),
        from_statespace(control.ss(p.A, p.B, p.C, D, True), **more),
        from_statespace(control.ss(p.A, p.B, p.C, D, 300), 300, **more),
        from_statespace(signal.StateSpace(p.A, p.B, p.C, D, dt=300), **more),
        from_mat(mat(A=p.A, B=sparse.csc_array(p.B), C=p.C.astype(np.uint8), D=D, Ts=300, **more)),
        from_mat(
            mat(sys={"a": p.A, "b": p.B, "c": p.C, "E": np.zeros((0, 0))}), discrete=True, **more
        ),
    ]
    for plant in plants:
        starts = {"initial": study.INITIAL, "estimate": study.ESTIMATE}
        relation = certify(plant, K=lq_gain(plant), L=kalman_gain(plant), **starts)
        assert plant == p and np.array_equal(relation.Q, building.relation.Q)


def test_continuous_models_are_sampled_exactly(rng, mat):
    A, B, F, offset = (rng.normal(size=size) for size in [(3, 3), (3, 2), (3, 1), 3])
    plant = from_continuous(A, B, 0.7, F=F, offset=offset, E=np.eye(3))
    held = signal.cont2discrete((A, np.c_[B, offset], np.eye(3), np.zeros((3, 3))), 0.7)
    assert np.allclose(np.c_[plant.A, plant.B, plant.offset], np.c_[held[0], held[1]])
    noise = quad_vec(lambda s: expm(A * s) @ F @ F.T @ expm(A * s).T, 0, 0.7)[0]
    assert np.allclose(plant.F @ plant.F.T, noise) and np.array_equal(plant.E, np.eye(3))
    more, parts = {"F": F, "offset": offset, "E": np.eye(3)}, (A, B, np.eye(3), np.zeros((3, 2)))
    assert from_statespace(control.ss(*parts), 0.7, **more) == plant
    assert from_statespace(signal.StateSpace(*parts), 0.7, **more) == plant
    assert (
        from_mat(mat(A=A, B=B, **more), 0.7) == from_mat(mat(A=A, B=B, Ts=0), 0.7, **more) == plant
    )


def test_a_stiff_model_does_not_overflow():
    plant = from_continuous(np.diag([-1e5, -1]), [1, 1], 1.0, F=np.eye(2))
    assert np.allclose(np.diag(plant.F @ plant.F.T), [5e-6, (1 - np.exp(-2)) / 2], atol=0)


def test_matlab_integers_become_floats(mat):
    plant = from_mat(mat(A=np.uint8([[1, 2], [0, 200]]), B=np.uint8([1, 2]), Ts=-1))
    assert (plant.A @ plant.A)[1, 1] == 40_000 and plant.B.shape == (2, 1)


@pytest.mark.parametrize(
    ("model", "period", "message"),
    [
        (control.ss(0.5, 1, 1, 2, True), None, "feedthrough D"),
        (signal.StateSpace(-1, 1, 1, 1e-12), 1, "feedthrough D"),
        (control.ss(-1, 1, 1, 0), None, "needs a sampling_time"),
        (control.ss(0.5, 1, 1, 0, 0.1), 0.2, "sampled at 0.1"),
        (control.ss(0.5, 1, 1, 0, None), None, "dt=None"),
        (control.tf(1, [1, 1]), 1, "state-space object"),
        (signal.StateSpace(-1, 1, 1, 0), 0, "sampling_time"),
    ],
)
def test_models_that_are_refused(model, period, message):
    with pytest.raises(ValueError, match=message):
        from_statespace(model, period)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"A": 1, "B": 1}, "no Ts"),
        ({"A": 1, "Ts": 1}, "no B"),
        ({"x": 1}, "found no matrix A"),
        ({"A": 1 + 1j, "B": 1, "Ts": 1}, "A must hold real numbers"),
        ({"A": "text", "B": 1, "Ts": 1}, "A must hold real numbers"),
        ({"A": 1, "B": 1, "D": 1, "Ts": 1}, "feedthrough"),
        ({"A": 1, "B": 1, "InputDelay": 2, "Ts": 1}, "InputDelay"),
        ({"one": {"A": 1}, "two": {"A": 1}}, "variable must name one of .*: one, two"),
    ],
)
def test_files_that_are_refused(mat, contents, message):
    with pytest.raises(ValueError, match=message):
        from_mat(mat(**contents))


def test_damaged_and_hdf5_files(mat):
    path = mat(A=np.eye(9), B=np.eye(9), Ts=1)
    whole = path.read_bytes()
    for data, message in [
        (whole[:-200], "not a whole MATLAB"),
        (b"A = [1 2]", "not a whole MATLAB"),
        (whole[:124] + b"\x00\x02IM" + whole[128:], "-v7"),
    ]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            from_mat(path)


def test_the_error_system_goes_out_to_python_control(building):
    system = building.relation.error_statespace(300)
    response = control.impulse_response(system, np.arange(3000) * 300).outputs * 300
    assert system.dt == 300
    assert np.linalg.norm(response) == pytest.approx(building.relation.epsilon_steady)
