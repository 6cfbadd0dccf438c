"""The three benchmark problems, run by an accurate solver on their published equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from case_studies import aircraft, dcdc, van_der_pol, vehicle
from relations import FeedbackRefinement, check_growth_bound
from transys import Grid, GridAbstraction


def flow(field, x, duration):
    return solve_ivp(lambda _, y: field(y), (0, duration), x, "DOP853", rtol=1e-11, atol=1e-12).y[
        :, -1
    ]


def winning_points(controller, count):
    rng, grid = np.random.default_rng(0), controller.states
    centres = grid.point(rng.choice(np.flatnonzero(controller.winning), count))
    return centres + grid.step * rng.uniform(-0.5, 0.5, centres.shape)


def test_dcdc():
    controller = dcdc.solve()
    assert controller.domain_size == 593_195 and controller.verify().proved
    assert FeedbackRefinement(controller.abstraction).verify().proved
    modes = {
        1: np.array([[-0.05 / 3, 0], [0, -1 / 70.35]]),
        2: np.array([[-(0.05 + 0.005 / 1.005) / 3, -1 / 15.075], [5 / 70.35, -1 / 70.35]]),
    }
    for x in winning_points(controller, 20):
        for _ in range(60):
            A = modes[controller.step(x).item()]
            x = flow(lambda y, A=A: A @ y + [1 / 3, 0], x, 0.5)
            assert 1.15 <= x[0] <= 1.55 and 5.45 <= x[1] <= 5.85


def test_van_der_pol():
    controller = van_der_pol.solve()
    assert controller.domain_size * controller.states.step.prod() >= 11.64
    assert controller.verify().status == "proved"
    for x in winning_points(controller, 10):
        x = flow(lambda y: np.array([-y[1], y[0] + y[1] * (y[0] ** 2 - 1)]), x, 40)
        assert 1.5 * x[0] ** 2 - x[0] * x[1] + x[1] ** 2 <= 1.43


def test_vehicle():
    controller = vehicle.solve()
    assert controller.domain_size >= 48_158  # what a hand-written bound wins
    assert controller.verify().status == "proved"
    assert check_growth_bound(controller.abstraction, samples=200)
    for x in [vehicle.START, *winning_points(controller, 12)]:
        controller.reset(x)
        left = controller.steps_to_goal(x)
        while not (9 <= x[0] <= 9.5 and 0 <= x[1] <= 0.5):
            assert left > 0
            assert not any(a <= x[0] <= b and c <= x[1] <= d for a, b, c, d in vehicle.WALLS)
            v, steer = controller.step(x)

            def field(y, v=v, steer=steer):
                a = np.arctan(np.tan(steer) / 2)
                return (
                    v
                    * np.array([np.cos(a + y[2]), np.sin(a + y[2]), np.tan(steer) * np.cos(a)])
                    / np.cos(a)
                )

            x, left = flow(field, x, 0.3), left - 1


def test_the_vehicles_symmetry_changes_nothing():
    with_it, without = (vehicle.solve(0.25, symmetry) for symmetry in (True, False))
    assert np.array_equal(with_it.strategy.steps, without.strategy.steps)


def test_a_coarser_aircraft_lands_against_the_wind():
    controller = aircraft.solve((250, 50, 230))
    assert check_growth_bound(controller.abstraction, samples=200)
    rng = np.random.default_rng(0)
    for wind in np.multiply(aircraft.DISTURBANCE, [[1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]]):
        x, left = np.array(aircraft.START), controller.steps_to_goal(aircraft.START)
        controller.reset(x)
        seen = x
        while not (63 <= x[0] <= 75 and 0 <= x[2] <= 2.5 and -0.91 <= x[0] * np.sin(x[1]) <= 0):
            assert left > 0
            thrust, attack = controller.step(seen)

            def field(y, thrust=thrust, attack=attack, wind=wind):
                c, m, g = 1.25 + 4.2 * attack, 60000, 9.81
                along = (
                    thrust * np.cos(attack) - (2.7 + 3.08 * c**2) * y[0] ** 2 - m * g * np.sin(y[1])
                )
                across = thrust * np.sin(attack) + 68.6 * c * y[0] ** 2 - m * g * np.cos(y[1])
                return wind + np.array([along / m, across / (m * y[0]), y[0] * np.sin(y[1])])

            x, left = flow(field, x, 0.25), left - 1
            seen = x + rng.choice([-1, 1], 3) * aircraft.MEASUREMENT_ERROR


def test_the_aircraft_bound_in_circulation_is_too_small():
    class Circulating(aircraft.Aircraft):
        def jacobian_bound(self, u):
            bound = super().jacobian_bound(u)
            bound[1][0] = 0.002933 + 0.004802 * u[1]
            return bound

    grid = Grid([58, -0.05, 0], [62, 0, 56], [25 / 362, np.radians(3 / 66), 56 / 334])
    assert check_growth_bound(GridAbstraction(aircraft.Aircraft(), grid, aircraft.INPUTS))
    assert not check_growth_bound(GridAbstraction(Circulating(), grid, aircraft.INPUTS))


@pytest.mark.parametrize(("study", "text"), [(dcdc, "1001 of 1001"), (vehicle, "proved")])
def test_scripts(study, text, capsys):
    study.main()
    assert text in capsys.readouterr().out
