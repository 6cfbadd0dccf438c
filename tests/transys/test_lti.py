import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

from oracles import random_plant
from transys import Box, Gaussian, LTISystem, ObservedPlant

A, B = [[1, 1], [0, 1]], [[0], [1]]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "kind",
    [list, np.array, np.asmatrix, scipy.sparse.csr_array, np.uint8, np.vectorize(Fraction, "O")],
)
def test_every_array_type_gives_the_same_plant(kind):
    plant = LTISystem(kind(A), kind(B))
    assert plant == LTISystem(np.array(A, float), np.array(B, float))
    assert type(plant.A) is np.ndarray and plant.A.dtype == float


def test_scalars_and_flat_vectors_are_never_broadcast():
    plant = LTISystem(A, [1, 1], C=[1, 0], F=[1, 2], E=3)
    assert [M.shape for M in (plant.B, plant.C, plant.F, plant.E)] == [
        (2, 1),
        (1, 2),
        (2, 1),
        (1, 1),
    ]
    assert LTISystem(2, [1, 3], C=[1, 1]).step(1, [1, 1]) == 6
    with pytest.raises(ValueError, match="F must have 2 rows"):
        LTISystem(A, B, F=0.1)


@pytest.mark.parametrize("name", ["A", "B", "C", "H", "F", "E", "offset", "initial"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1j, "1", [[1], [2, 3]], [], np.ones((2, 3, 1))])
def test_bad_entries_name_the_argument(name, bad):
    with pytest.raises(ValueError, match=f"^{name} "):
        LTISystem(**{"A": 1, "B": 1} | {name: bad})


def test_a_plant_is_an_immutable_value():
    given = np.eye(2)
    plant = LTISystem(given, B)
    given[0, 0] = 5
    assert plant.A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        plant.A[0, 0] = 2
    with pytest.raises(AttributeError, match="immutable"):
        plant.A = given
    assert len({plant, pickle.loads(pickle.dumps(plant)), plant.replace(F=[1, 1])}) == 2


def test_the_observed_plant_moves_as_the_plant_and_the_observer_do(rng):
    plant = random_plant(rng)
    (n, m), p = plant.B.shape, len(plant.C)
    L, estimate, x, u = (rng.normal(size=size) for size in [(n, p), n, n, m])
    w1, w2 = rng.normal(size=2), rng.normal(size=p)
    both = ObservedPlant(plant, L, estimate)
    y = plant.C @ x + plant.E @ w2
    drive = plant.B @ u + plant.offset
    next_estimate = plant.A @ estimate + drive + L @ (y - plant.C @ estimate)
    expected = np.r_[next_estimate, plant.A @ x + drive + plant.F @ w1]
    assert np.allclose(both.step(np.r_[estimate, x], u) + both.F @ np.r_[w1, w2], expected)
    assert np.allclose(both.next_estimate(estimate, u, y), next_estimate)
    assert np.allclose(both.output(np.r_[estimate, x]), plant.H @ x)


def test_the_observer_starts_at_its_estimate():
    boxed = ObservedPlant(LTISystem(1, 1, initial=Box(0, 1)), 1, 7)
    assert boxed.initial == Box([7, 0], [7, 1])
    random = ObservedPlant(LTISystem(1, 1, initial=Gaussian(2, 3)), 1, 7)
    assert random.initial == Gaussian([7, 2], [[0, 0], [0, 3]])
