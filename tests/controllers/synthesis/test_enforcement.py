import itertools

import pytest

import oracles
from controllers import enforce
from transys import FiniteSystem, OutOfDomain, Unrealizable


def brute_force(system, specification):
    def keep(pairs):
        return {
            (x, s)
            for x, s in pairs
            if system.outputs[x] == specification.outputs[s]
            and any(
                all(
                    any((y, t) in pairs for t in specification.graph[s])
                    for y in system.successors(x, u)
                )
                for u in system.actions(x)
            )
        }

    pairs = oracles.fixed_point(keep, set(itertools.product(system.states, specification.states)))
    return {x for x, s in pairs if s in specification.initial}


def test_controllers_exist_exactly_where_brute_force_says(rng):
    found = 0
    for _ in range(60):
        system, specification = (oracles.random_system(rng, labels="aaab") for _ in range(2))
        winners = brute_force(system, specification)
        if not winners >= set(system.initial):
            with pytest.raises(Unrealizable, match="outside the winning set"):
                enforce(system, specification)
            continue
        controller, found = enforce(system, specification), found + 1
        assert {x for x in system.states if controller.wins(x)} == winners
        loop = controller.closed_loop()
        assert controller.verify().proved and all(loop.actions(state) for state in loop.states)
        x, word = system.initial[0], ()
        for _ in range(5):
            word += (system.outputs[x],)
            with pytest.raises(OutOfDomain):
                controller.step("nowhere")
            x = int(rng.choice(system.successors(x, controller.step(x))))
        assert word in oracles.behaviours(specification, 5)
    assert found


def test_a_broken_enforcer_is_rejected():
    edges = [(0, "rush", 1), (0, "wait", 0), (1, "wait", 1)]
    system = FiniteSystem(edges, [0], {0: "fine", 1: "crash"})
    controller = enforce(system, FiniteSystem([(0, None, 0)], [0], {0: "fine"}))
    assert controller.verify().proved
    controller.winning[:] = True
    assert not controller.verify()
