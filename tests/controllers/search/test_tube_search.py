import numpy as np
import pytest

from controllers import design
from controllers.search.tube.jacobian_fit import JacobianFit
from transys import Box, DiscreteMap, Grid, Unrealizable


class Unseen(DiscreteMap):
    """The first state grows, and shows in the second only where its cosine is not 0."""

    state_dimension, input_dimension = 2, 1

    def dynamics(self, x, u):
        return 1.1 * x[0] + u[0] ** 3, 0.5 * x[1] + np.sin(x[0])


class Chain(DiscreteMap):
    state_dimension, input_dimension = 8, 1

    def dynamics(self, x, u):
        return [0.5 * x[0] + u[0], *(0.3 * x[1:] + 0.05 * np.sin(x[:-1]))]


def test_a_missing_observer_is_not_blamed_on_the_inputs():
    sensing = {"sensors": [[0, 1]], "process_noise": 0.01, "sensor_noise": 0.01}
    sets = {"states": Grid([-3, -3], [3, 3], 0.5), "inputs": Box(-2, 2), "initial": [0, 0]}
    with pytest.raises(Unrealizable, match=r"no L was found.*dx\[1\]'/dx\[0\]") as refusal:
        design(Unseen(), "G near", {"near": Box([-2, -2], [2, 2])}, **sets, **sensing)
    assert "/du[" not in str(refusal.value)


def test_the_jacobians_of_many_states_are_fitted_within_a_budget(monkeypatch):
    class Chosen(Exception):
        pass

    def stop_at(fit, splits=JacobianFit._splits):
        raise Chosen(np.prod(splits(fit)) * fit.scale.size * 8)

    monkeypatch.setattr(JacobianFit, "_splits", stop_at)
    sensing = {"sensors": np.eye(8), "process_noise": 0.001, "sensor_noise": 0.001}
    sets = {"states": Grid([-2] * 8, [2] * 8, 1), "inputs": Box(-1, 1), "initial": np.zeros(8)}
    with pytest.raises(Chosen) as bytes_needed:
        design(Chain(), "G near", {"near": Box([-2] * 8, [2] * 8)}, **sets, **sensing)
    assert bytes_needed.value.args[0] < 50e6
