import itertools
import subprocess
import sys

import numpy as np
import pytest

from controllers import kalman_gain, lq_gain
from oracles import fractions, random_plant, semidefinite, true_rms
from relations import FeedbackComposition, QuadraticRelation, certify
from relations.linear import lmi_search
from relations.linear.exact import exact, positive_semidefinite
from transys import Box, CertificationError, Gaussian, LTISystem


def gains(plant):
    return {"K": lq_gain(plant, 0.3), "L": kalman_gain(plant)}


@pytest.mark.parametrize("observer", [False, True])
@pytest.mark.parametrize("kind", ["point", "box", "gaussian"])
@pytest.mark.seeds(6)
def test_the_exact_deviation_never_passes_epsilon(rng, kind, observer):
    plant = random_plant(rng, radius=None if observer else 0.9)
    n = len(plant.A)
    chosen = gains(plant) if observer else {"K": None, "L": None}
    centre, estimate, root = rng.normal(size=n), rng.normal(size=n), rng.normal(size=(n, n))
    initial, starts = centre, [(centre, 0)]
    if kind == "box":
        initial = Box(centre - 0.5, centre + 0.5)
        starts = [(centre + step, 0) for step in itertools.product([-0.5, 0.1, 0.5], repeat=n)]
    elif kind == "gaussian":
        initial, starts = Gaussian(centre, root @ root.T), [(centre, root @ root.T)]
    relation = certify(plant, **chosen, initial=initial, estimate=estimate)
    assert relation.verify().proved
    for start in starts:
        rms = true_rms(plant, *chosen.values(), *start, estimate, 200)
        assert rms.max() <= relation.epsilon
    assert rms[-1] == pytest.approx(relation.epsilon_steady, rel=1e-3)
    assert not relation.verify(relation.Q * (1 - 1e-3))


@pytest.mark.parametrize("noisy", [False, True])
def test_the_composed_systems_stay_related(rng, noisy):
    plant = random_plant(rng, noisy=noisy)
    n, m = plant.B.shape
    L = kalman_gain(plant.replace(F=np.eye(n), E=np.eye(len(plant.C))))
    start, estimate = rng.normal(size=(2, n))
    relation = certify(plant, K=lq_gain(plant, 1), L=L, initial=start, estimate=estimate)
    both = FeedbackComposition(relation.abstract, relation.concrete, relation.interface, relation)
    (first,) = both.initial_states()
    for state in both.run(first, rng.normal(size=(15, m))):
        assert state in relation and both.deviation(state) <= relation.epsilon
    assert (first[0] + 1e3 * np.sqrt(relation.Q.max()), first[1]) not in relation


def test_scalar_optima_have_their_closed_form():
    plant = LTISystem(0.6, 1, F=0.8)
    assert certify(plant, initial=3, estimate=0).epsilon == pytest.approx(3)
    assert certify(plant, initial=Box(-4, 1), estimate=0).epsilon == pytest.approx(4)
    assert certify(plant, initial=Gaussian(3, 16), estimate=0).epsilon == pytest.approx(5)
    assert certify(plant, initial=0).epsilon == pytest.approx(1)
    assert certify(LTISystem(0.6, 1), initial=2).epsilon == 0


@pytest.mark.parametrize("units", [[1e-9] * 3, [1e9] * 3, [1e-6, 1, 1e6]])
def test_units_do_not_matter(building, units):
    given, T = building.relation, np.diag(units)
    plant, inverse = given.plant, np.diag(1 / np.array(units))
    scaled = LTISystem(
        T @ plant.A @ inverse,
        T @ plant.B,
        C=plant.C @ inverse,
        H=plant.H @ inverse,
        F=T @ plant.F,
        E=plant.E,
    )
    start, estimate = T @ given.initial.lower, T @ given.estimate
    relation = certify(
        scaled, K=lq_gain(scaled), L=kalman_gain(scaled), initial=start, estimate=estimate
    )
    assert relation.epsilon == pytest.approx(given.epsilon, rel=1e-5)
    assert relation.epsilon_steady == pytest.approx(given.epsilon_steady, rel=1e-5)


def test_coupling_that_only_rounds_to_zero_is_still_certified():
    plant = LTISystem([[0.5, 0], [0.1 * 0.3, 0.5]], [[1, 0], [0, 0.1]], C=[1, 0])
    relation = certify(plant, K=[[0, 0], [0.3, 0]], L=[0.2, 0], initial=[1, 0], estimate=[0, 0])
    assert relation.verify().proved


def test_unstable_errors_are_refused():
    with pytest.raises(CertificationError, match=r"A - BK is not stable .*1\.1"):
        certify(LTISystem([[1.1]], [[1]]), K=0, L=0, initial=1, estimate=0)
    with pytest.raises(CertificationError, match="A - LC"):
        certify(LTISystem(1.1, 1), K=1, L=0, initial=1, estimate=0)


def test_each_condition_catches_its_own_violation():
    plant = LTISystem(0.5, 1, F=1.5)

    def verdict(Q, start=0, epsilon=None):
        return QuadraticRelation(plant, Q, initial=start, estimate=0, epsilon=epsilon).verify()

    assert verdict(3).proved and verdict(4, start=2, epsilon=2).proved
    assert verdict(np.nextafter(3, 0)).condition == "transition"
    assert verdict(np.nextafter(4, 0), start=2).condition == "initial"
    assert verdict(4, epsilon=np.nextafter(2, 0)).condition == "output"
    assert verdict(4, start=Box(-2.1, 0)).counterexample["start"] == -2.1
    assert not verdict(-1) and not verdict(-1).proved
    with pytest.raises(CertificationError, match="transition"):
        certify(plant, initial=0, Q=2.9)


def test_a_lying_solver_cannot_get_a_bad_q_through(monkeypatch):
    plant = LTISystem(0.5, 1, F=1.5)
    monkeypatch.setattr(lmi_search, "_solve", lambda A, *_: -100 * np.eye(len(A)))
    assert certify(plant, initial=0).epsilon >= np.sqrt(3)
    monkeypatch.setattr(lmi_search, "_solve", lambda *_: None)
    with pytest.warns(UserWarning, match="may not be the least"):
        assert certify(plant, initial=1, estimate=0).epsilon >= np.sqrt(3)
    monkeypatch.setattr(lmi_search, "proposals", lambda *_: [np.array([[2.999]])])
    with pytest.raises(CertificationError, match="exact check"):
        certify(plant, initial=0)


def test_the_check_does_not_load_the_solver():
    program = (
        "import sys, relations, transys;"
        "assert relations.certify(transys.LTISystem(.5, 1, F=1.5), initial=0, Q=3).verify();"
        "assert not {'picos', 'cvxopt', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_semidefiniteness_agrees_with_elimination(rng):
    for _ in range(30):
        root = rng.integers(-2, 3, (4, rng.integers(1, 5))).astype(float)
        matrix = root @ root.T - rng.choice([0, 2.0**-45, -(2.0**-45)]) * np.diag(
            rng.random(4) < 0.5
        )
        assert positive_semidefinite(exact(matrix)) == semidefinite(fractions(matrix))
    assert not positive_semidefinite(exact(np.array([[1.0, 9], [0, 1]])))


@pytest.mark.parametrize(
    ("size", "arguments", "message"),
    [
        (2, {"K": [1, 1]}, "both K and L"),
        (2, {"K": [1, 1, 1], "L": np.eye(2)}, "K must have 2 columns"),
        (2, {"initial": Box([0, 0], [1, np.inf])}, "bounded"),
        (2, {"initial": None}, "initial must be"),
        (2, {"estimate": [0]}, "estimate must have 2"),
        (2, {"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        (65, {}, "size 65, past the limit"),
        (11, {"initial": Box([0] * 11, [1] * 11)}, "11 axes"),
    ],
)
def test_bad_arguments(size, arguments, message):
    plant = LTISystem(0.5 * np.eye(size), np.ones(size))
    with pytest.raises(ValueError, match=message):
        certify(plant, **{"initial": np.zeros(size)} | arguments)


def test_a_slack_past_the_largest_float_still_gives_a_verdict():
    verdict = QuadraticRelation(LTISystem(0.5, 1, F=1e160), 1.0, initial=0).verify()
    assert verdict.condition == "transition" and verdict.counterexample["slack"] == -np.inf


def test_every_corner_of_a_box_is_covered_and_barely(rng):
    low, high = rng.uniform(-1, 0, 4), rng.uniform(0, 1, 4)
    plant = LTISystem(np.diag([0.1, 0.2, 0.3, 0.4]), np.ones(4))
    relation = certify(plant, initial=Box(low, high), estimate=np.zeros(4))
    corners = np.where(np.indices([2] * 4).reshape(4, -1).T, low, high)
    sizes = np.einsum("ki,ij,kj->k", corners, np.linalg.inv(relation.Q), corners)
    assert 0.9999 < sizes.max() <= 1
    assert relation.verify(relation.Q * sizes.max() * (1 - 1e-9)).condition == "initial"
