import math

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from case_studies import cart_pole
from relations.testing import check_system
from transys import Box, Gaussian, LTISystem, Uncertain, from_continuous, from_statespace
from transys.uncertain import family

KNOWN = from_continuous([[0, 1], [-2, -1]], [0, 1], 0.1, F=[0, 0.1])


def by_hand(a):
    both = scipy.linalg.expm(np.array([[-a, 1], [0, 0]]) * 0.1)
    return LTISystem(both[0, 0], both[0, 1], F=0.1 * math.sqrt(a), E=a / 100)


def by_scipy(a):
    A, B, *_ = scipy.signal.cont2discrete(tuple(np.array([[[-a]], [[a]], [[1]], [[0]]])), 0.1)
    return LTISystem(A, B)


MAKERS = {
    "a mass matrix": lambda a: cart_pole.model(cart=a),
    "replace": lambda a: KNOWN.replace(B=a * KNOWN.B, offset=[0, np.sin(a)]),
    "sensors and outputs": lambda a: KNOWN.replace(C=[a, 0], H=[1, a - 1], E=0.1 * a),
    "the period": lambda a: from_continuous(-1, 1, a / 10, F=0.3),
    "noise from zero": lambda a: from_continuous(-1, 1, 0.1, F=a - 0.5),
    "python-control": lambda a: from_statespace(control.ss(-a, 1, 1, 0), 0.1),
    "a branch": lambda a: LTISystem(0.5 * a if a < 1.2 else 0.6, 1),
    "by hand": by_hand,
    "SciPy": by_scipy,
}


@pytest.mark.parametrize("maker", MAKERS)
def test_the_traced_plants_are_the_functions(maker):
    plant, values = Uncertain(MAKERS[maker], a=(0.5, 2)), [0.51, 0.77, 2]
    for a, traced in zip(values, plant._family().plants(np.c_[values]), strict=True):
        made = MAKERS[maker](a)
        assert plant.at(a=a) == made and plant._family().holds(made)
        for name in "A", "B", "C", "H", "E", "offset":
            assert getattr(traced, name) == pytest.approx(getattr(made, name), abs=1e-12)
        assert pytest.approx(made.F @ made.F.T, abs=1e-14) == traced.F @ traced.F.T
    assert not plant._family().holds(MAKERS[maker](0.4))


@pytest.mark.parametrize("ends", [(0.5, 1.5), (1, 2)])
def test_a_sampled_plants_noise_may_be_scaled_through_one(ends):
    plant = Uncertain(lambda f: KNOWN.replace(F=f * KNOWN.F), f=ends)
    assert plant._centre().sampled_from is None and not plant._family().is_sampled
    assert (plant._family().plants([1.25])[0].F == 1.25 * KNOWN.F).all()


def test_it_is_a_transition_system_and_shows_its_equations():
    room = Uncertain(
        lambda loss, sun: LTISystem(1 - loss, 0.1, offset=sun, initial=Box(0, 1)),
        loss=(0, 0.2),
        sun=(0, 1),
    )
    assert room.at() == room.at(loss=0.1, sun=0.5)
    assert room.equations() == "A[0, 0] = 1 - loss\noffset[0, 0] = sun"
    assert check_system(room, steps=3, examples=10)


def test_a_check_of_a_parameter_does_not_make_every_entry_vary():
    def checked(period):
        assert period < 5
        return from_continuous(-1, 1, period)

    traced = Uncertain(checked, period=(0.1, 0.2))._family()
    assert traced.varies("A") and not (traced.varies("H") or traced.noisy)


def counting(a, calls=[]):  # noqa: B006
    calls.append(a)
    return LTISystem(a, len(calls))


@pytest.mark.parametrize(
    ("function", "ranges", "message"),
    [
        (lambda mass: KNOWN, {"mas": (1, 2)}, "no parameter mas; it takes mass"),
        (lambda mass, drag: KNOWN, {"mass": (1, 2)}, "needs a range .* 'drag'"),
        (lambda mass: KNOWN, {"mass": (2, 1)}, "range of mass is empty"),
        (lambda mass: KNOWN, {"mass": 2}, "range of mass must be a pair"),
        (lambda mass: KNOWN, {"mass": (1, np.inf)}, "range of mass contains infinity"),
        (lambda mass: KNOWN, {}, "from 1 to 10 ranges"),
        (lambda **many: KNOWN, {f"p{k}": (0, 1) for k in range(11)}, "from 1 to 10 ranges.* 11"),
        (lambda mass: KNOWN.A, {"mass": (1, 2)}, "must return an LTISystem"),
        (lambda mass: LTISystem(1 / mass), {"mass": (0, 2)}, "undefined at mass=0"),
        (lambda a, m: LTISystem(a / (m - 0.3)), {"a": (1, 2), "m": (0, 2)}, "at m=0.3.* of m$"),
        (lambda m: LTISystem(np.log(abs(m - 0.7))), {"m": (0, 2)}, "undefined at m=0.7"),
        (
            lambda m: LTISystem(np.linalg.inv([[1, m], [m, 1.0]])),
            {"m": (0, 1.3)},
            "undefined at m=1",
        ),
        (lambda n: LTISystem(np.eye(int(n))), {"n": (1, 3)}, "size of A depends on n|initial"),
        (lambda x: LTISystem(0.5, initial=x), {"x": (1, 3)}, "initial depends on x"),
        (lambda x: LTISystem(0.5, initial=5 * (0.2 < x < 0.3)), {"x": (0, 1)}, "depends on x;"),
        (
            lambda x, a, y: LTISystem(a, initial=Gaussian(x * y, 1)),
            {"x": (-1, 1), "a": (0, 1), "y": (-1, 1)},
            "initial depends on x and y;",
        ),
        (counting, {"a": (0, 1)}, "outlives the call"),
        (lambda a: LTISystem(a * np.random.rand()), {"a": (0, 1)}, "random"),
        (
            lambda a: (p := from_continuous(-a, 1, 1, F=1)).replace(F=2 * p.F),
            {"a": (1, 2)},
            "F of a sampled plant",
        ),
    ],
)
def test_bad_functions_and_ranges_are_named(function, ranges, message):
    with pytest.raises(ValueError, match=message):
        Uncertain(function, **ranges)


def test_what_is_not_shown_to_be_defined_is_refused(monkeypatch):
    """The quotient is enclosed only in narrow boxes. Giving up must not pass the error's branch."""

    def function(a, b):
        assert not 0.9 < a < 0.9001
        return LTISystem(1 / (1e-6 + (a - b) ** 2))

    monkeypatch.setattr(family, "_MAX_BOXES", 20)
    with pytest.raises(ValueError, match=r"^the model is undefined at"):
        Uncertain(function, a=(0, 1), b=(0, 1))


def test_the_boxes_for_several_conditions_add_up(monkeypatch):
    """Each takes about ten boxes. So do delays that are whole at the ends of their ranges."""

    def function(a, b, c):
        assert 1 / a < 1.001 and 1 / b < 1.001 and 1 / c < 1.001
        return LTISystem(a * b * c)

    monkeypatch.setattr(family, "_MAX_BOXES", 50)
    assert Uncertain(function, a=(1, 2), b=(1, 2), c=(1, 2)).at().A == 1.5**3


def test_at_names_a_wrong_parameter():
    with pytest.raises(ValueError, match="b is no parameter; they are a"):
        Uncertain(lambda a: LTISystem(a), a=(0, 1)).at(b=1)


def test_a_function_that_has_changed_is_traced_again():
    gain = [1.0]
    plant = Uncertain(lambda a: LTISystem(a, gain[0] * a), a=(0, 1))
    gain[0] = 3.0
    assert plant._family().plants([0.5])[0].B == 1.5
