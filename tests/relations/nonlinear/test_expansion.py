import numpy as np
import pytest

from relations.nonlinear.expansion import Held, expansion
from transys.support.balls import Balls
from transys.tracing.functions import trace

FUNCTIONS = {
    "smooth": lambda z: (np.sin(z[0]) * z[1] ** 2, np.exp(z[0] * z[1]) / (4 + z[1])),
    "kinks": lambda z: (z[0] * abs(z[0]), np.maximum(z[0], z[1]) + np.clip(z[1], -0.2, 0.2)),
    "polar": lambda z: (np.hypot(z[0] + 2, z[1] + 2), np.arctan2(z[1] + 2, z[0] + 2)),
}


def remainder(function, centre, width, reach):
    f, about = expansion(trace(function, [len(centre)]), len(centre)), Balls(centre, width)
    with np.errstate(all="ignore"):
        return f.remainder(about, f.slopes(about), reach)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_remainder_holds_every_sampled_one(name):
    function, rng, used = FUNCTIONS[name], np.random.default_rng(0), []
    for _ in range(20):
        centre, width, reach = rng.uniform(-0.5, 0.5, 2), *rng.random((2, 2)) * [[0.01], [0.4]]
        found = remainder(function, centre, width, reach)
        p = centre[:, None] + width[:, None] * rng.uniform(-1, 1, (2, 400))
        z = reach[:, None] * np.clip(rng.uniform(-2, 2, (2, 400)), -1, 1)
        slope = np.subtract(function(p + 1e-6 * z), function(p - 1e-6 * z)) / 2e-6
        true = (np.subtract(function(p + z), function(p)) - slope).T
        assert (found.low - 1e-8 <= true).all() and (true <= found.high + 1e-8).all()
        used.append(abs(true).max() / found.most.max())
    assert np.median(used) > 0.25


def test_held_variables_that_cancel_leave_less():
    """x (u - p) for |u|, |p| <= 1 is up to 2 |x|; but only a tenth of that if |u - p| <= 0.2."""
    f, origin = expansion(trace(lambda z: z[0] * (z[1] - z[2]), [3]), 3), Balls(*np.zeros((2, 3)))
    columns = np.array([[0.9, 0.1], [0.9, -0.1]])
    held = Held(1, lambda matrix: abs(matrix @ columns).sum(axis=1))
    for given, size in (None, 2), (held, 0.2):
        found = f.remainder(origin, f.slopes(origin), np.ones(3), given)
        assert found.low <= -size and size <= found.high <= 1.001 * size


def test_a_square_has_one_sign_and_a_cube_is_nearly_exact():
    found = remainder(lambda z: (z[0] ** 2, z[0] ** 3), np.zeros(1), np.zeros(1), np.ones(1))
    assert found.low[0] == pytest.approx(0, abs=1e-8) and found.high[0] == pytest.approx(1)
    assert 1 <= found.high[1] <= 1.25


@pytest.mark.parametrize(
    "function",
    [
        lambda z: np.sign(z[0] - 0.5),
        lambda z: np.sqrt(z[0] + 0.5),
        lambda z: np.log(z[0] + 0.5),
        lambda z: 1 / (z[0] - 0.5),
        lambda z: np.arctan2(z[0] - 0.5, -1.0),
        lambda z: z[0] + 0 * np.sqrt(z[0] + 0.5),
    ],
)
def test_a_jump_or_a_hole_within_reach_gives_no_bound(function):
    def radius(reach):
        return remainder(function, np.zeros(1), np.zeros(1), np.array([reach])).radius

    assert np.isfinite(radius(0.2)).all() and not np.isfinite(radius(0.6)).any()
