"""refine through relations of the user's, compositions, and the finite and symbolic ones."""

import itertools

import numpy as np
import pytest

from controllers import Chain, design, enforce, export_c, refine, save, simulate, synthesize
from relations import (
    AlternatingSimulation,
    BrunovskyBisimulation,
    FeedbackRefinement,
    FiniteSimulation,
    Interface,
    RoundingBisimulation,
    SimulationRelation,
    Verdict,
    certify,
    largest_alternating_simulation,
)
from relations.testing import find_violation
from transys import (
    Box,
    CertificationError,
    DiscreteMap,
    FiniteSystem,
    Grid,
    GridAbstraction,
    LTISystem,
    Observer,
    OutOfDomain,
    TransitionSystem,
    Unrealizable,
)

LEVELS = {"low": Box(1, 1.5), "high": Box(3, 3.5)}


class Tank(TransitionSystem):
    def initial_states(self):
        return Box(1, 4)

    def actions(self, level):
        return Box(-np.inf, np.inf)

    def successors(self, level, inflow):
        return [level - 0.2 * np.sqrt(abs(level)) + inflow]

    def output(self, level):
        return level


class Model(DiscreteMap):
    state_dimension = input_dimension = 1

    def __init__(self, hole=0.2):
        self.hole = hole

    def initial_states(self):
        return Box(1, 4)

    def dynamics(self, level, inflow):
        return level - self.hole * np.sqrt(abs(level)) + inflow


class Follow(Interface):
    def __init__(self, gain=0.5):
        self.gain = gain

    def __call__(self, inflow, leader, follower):
        leak = 0.2 * (np.sqrt(abs(follower)) - np.sqrt(abs(leader)))
        return inflow + leak + self.gain * (leader - follower)


class Close(SimulationRelation):
    def contains(self, leader, follower):
        return abs(leader - follower)[0] <= self.epsilon


class Robust(Close):
    alternating = True


class Claimed(Close):
    def verify(self):
        return Verdict.proof("by hand")


class Splashing(Tank):
    def __init__(self, splash):
        self.splash = splash

    def successors(self, level, inflow):
        (calm,) = super().successors(level, inflow)
        return [calm, calm + self.splash]


@pytest.fixture(scope="module")
def nominal():
    grid = GridAbstraction(Model(), Grid(0.5, 4.5, 0.02), Grid(0, 0.8, 0.05))
    return synthesize(grid, "G F low & G F high", LEVELS)


def visits(levels, slack):
    """How often the level goes from near one region to near the other."""
    near = [0 if x <= 1.5 + slack else 1 for x in np.ravel(levels) if abs(x - 2.25) >= 0.75 - slack]
    return len(list(itertools.groupby(near)))


@pytest.mark.usefixtures("short_samples")
def test_the_tank_is_steered_with_a_sampled_verdict(nominal):
    controller = refine(nominal, Close(Model(), Tank(), 0.5, Follow()), start=[2])
    level, levels = np.array([2.4]), []
    for step, model in enumerate(nominal.run([2], 100)):
        assert controller.nominal_state == pytest.approx(model)
        assert level - model == pytest.approx(0.4 * 0.5**step, abs=1e-12)
        level = Tank().step(level, controller.step(level))
        levels.append(level)
    assert visits(levels, 0.01) >= 8 and np.allclose(controller.run([2.4], 101)[1:], levels)
    assert controller.verify().status == Chain(controller).verify().status == "sampled"
    assert "under way" in controller.verify().assumptions[-1]
    assert all(find_violation(link, examples=5) for link in Chain(controller).links)


def test_the_wrong_sign_is_refused(nominal):
    with pytest.raises(CertificationError, match="Close failed the transition"):
        refine(nominal, Close(Model(), Tank(), 0.5, Follow(-0.5)), start=[2])


@pytest.mark.usefixtures("short_samples")
def test_an_unrelated_state_changes_nothing(nominal):
    controller = refine(nominal, Close(Model(), Tank(), 0.5, Follow()), start=2)
    with pytest.raises(OutOfDomain, match="start the plant nearer"):
        controller.step([3])
    controller.step([2.1])
    before = controller.state
    for level, message in ([4], "not behaving"), ([np.nan], "NaN"), ([1, 2], "1 entries"):
        with pytest.raises(ValueError, match=message):
            controller.step(level)
    assert controller.state is before
    controller.reset()
    assert controller.nominal_state == [2]


@pytest.mark.usefixtures("short_samples")
def test_the_users_code_is_refused_by_name(nominal, tmp_path):
    controller = refine(nominal, Close(Model(), Tank(), 0.5, Follow()), start=[2])
    for write in save, export_c:
        with pytest.raises(ValueError, match="code of Close, Follow"):
            write(controller, tmp_path / "tank")
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(ValueError, match="RelationFeedback"):
        simulate(controller, 5)


@pytest.mark.parametrize(
    ("relation", "start", "error", "message"),
    [
        (Close(Model(), Tank(), 0.5), [2], ValueError, "Close has no interface"),
        (Close(Model(), Tank(), 0.5, Follow()), None, ValueError, "pass start"),
        (Close(Model(), Tank(), 0.5, Follow()), [9], Unrealizable, "outside the winning set"),
        (Close(Model(0.3), Tank(), 0.5, Follow()), [2], ValueError, "hole differs"),
        (Close(Tank(), Tank(), 0.5, Follow()), [2], ValueError, "controls a Model"),
        ("close", [2], ValueError, "relation must be"),
    ],
)
def test_what_does_not_fit(nominal, relation, start, error, message):
    with pytest.raises(error, match=message):
        refine(nominal, relation, start)


def test_a_plant_that_only_can_follow_is_refused(nominal):
    """One successor stays related, so this is a simulation; but the plant picks."""
    for kind in Close, Claimed:
        relation = kind(Model(), Splashing(0.4), 0.5, Follow())
        assert relation.verify()
        with pytest.raises(CertificationError, match="cannot choose"):
            refine(nominal, relation, [2])
    assert refine(nominal, Close(Model(), Splashing(0.2), 0.5, Follow()), [2]).verify()


@pytest.mark.usefixtures("short_samples")
def test_the_verdict_is_that_of_the_weakest_link(nominal):
    class Bounded(Model):
        def jacobian_bound(self, u):
            return [[1.0]]

    def status(nominal, model, plant):
        controller = refine(nominal, Claimed(model, plant, 0.5, Follow()), [2])
        assert controller.verify().status == Chain(controller).verify().status
        return controller.verify().status

    grid = GridAbstraction(Bounded(), nominal.states, nominal.inputs)
    assert status(nominal, Model(), Model()) == "proved"
    assert status(nominal, Model(), Tank()) == "sampled"  # it is not known to have one successor
    assert status(synthesize(grid, "G F low", LEVELS), Bounded(), Model()) == "sampled"


def test_a_fault_that_only_the_controllers_run_meets_is_found():
    class Slow(DiscreteMap):
        state_dimension = input_dimension = 1

        def initial_states(self):
            return Box(0, 0)

        def actions(self, x):
            return Box(0, 1)

        def dynamics(self, x, u):
            return x + u

    def gives_up_far_out(u, leader, follower):
        return u if leader[0] < 30 else 0 * u

    relation = Close(Slow(), Slow(), 0.1, gives_up_far_out)
    far = {"far": Box(40, 50)}
    line = Grid(0, 50, 0.25)
    assert relation.verify()
    with pytest.raises(CertificationError, match="transition"):
        refine(synthesize(GridAbstraction(Slow(), line, [0, 1]), "F far", far), relation)
    with pytest.raises(CertificationError, match="does not enable"):
        refine(synthesize(GridAbstraction(Slow(), line, [0, 2]), "F far", far), relation)


@pytest.mark.usefixtures("short_samples")
def test_compositions_carry_their_middle_states(nominal):
    middle = Tank()
    twice = Close(Model(), middle, 0.2, Follow()).compose(Close(middle, Tank(), 0.3, Follow(0.25)))
    cells = FeedbackRefinement(nominal.abstraction)
    from_cells = cells.compose(Robust(cells.concrete, Splashing(0.1), 0.3, Follow()))
    rng = np.random.default_rng(0)
    for relation, start in (twice, [2]), (from_cells, [2]), (from_cells, 75):
        controller, level, levels = refine(nominal, relation, start), np.array([2.25]), []
        for _ in range(150):
            options = relation.concrete.successors(level, controller.step(level))
            levels.append(level := options[rng.integers(len(options))])
        assert visits(levels, relation.epsilon) >= 8
        assert Chain(controller).verify().status == "sampled"


def test_a_composition_with_the_wrong_sign_is_refused(nominal):
    middle = Tank()
    broken = Close(Model(), middle, 0.2, Follow()).compose(Close(middle, Tank(), 0.3, Follow(-1)))
    with pytest.raises(CertificationError, match="transition"):
        refine(nominal, broken, [2])


def test_a_feedback_refinement_gives_the_state_feedback_again(nominal):
    controller = refine(nominal, FeedbackRefinement(nominal.abstraction), [2])
    assert np.allclose(controller.run([2], 60), nominal.run([2], 60))
    assert controller.verify().proved and Chain(controller).verify().proved


@pytest.mark.usefixtures("short_samples")
def test_an_observer_of_the_users(nominal):
    class Halved(Observer):
        """The gauge shows half the level."""

        sensors = 1

        def first_estimate(self, nominal_start):
            return nominal_start

        def next_estimate(self, estimate, u, y):
            return Tank().step(2 * y, u)

        def reading(self, estimate, y):
            return 2 * y

    relation = Close(Model(), Tank(), 0.5, Follow())
    expected = refine(nominal, relation, [2]).run([2.3], 30)
    relation.observer = Halved()
    controller = refine(nominal, relation, [2])
    for level, following in itertools.pairwise(expected):
        assert Tank().step(level, controller.step(level / 2)) == pytest.approx(following)
        assert controller.estimate == pytest.approx(following)
    with pytest.raises(ValueError, match="Halved does not say what it expects"):
        controller.step(None)
    relation.observer.expected = lambda estimate: estimate / 2
    before, u = controller.estimate, controller.step(None)
    assert controller.estimate == pytest.approx(Tank().step(before, u))
    for verdict in controller.verify(), Chain(controller).verify():
        assert any("Halved" in line and "no check" in line for line in verdict.assumptions)


@pytest.mark.usefixtures("short_samples")
def test_a_composition_that_ends_in_the_papers_relation_takes_y():
    plant = LTISystem(0.9, 0.2, F=0.01, E=0.02)
    paper = certify(plant, K=2, L=0.5, initial=Box(0.9, 1.1))
    doubled = LTISystem(0.9, 0.1, initial=1)

    class Same(SimulationRelation):
        def contains(self, a, b):
            return np.allclose(a, b)

    both = Same(doubled, paper.abstract, 1e-6, lambda u, a, b: u / 2).compose(paper)
    line, goal = Grid(0, 4, 0.05), {"goal": Box(2.5, 3)}
    ours = refine(
        synthesize(GridAbstraction(doubled, line, Grid(0, 4, 0.5)), "F G goal", goal), both
    )
    direct = refine(
        synthesize(GridAbstraction(plant, line, Grid(0, 2, 0.25)), "F G goal", goal), paper
    )
    runs = simulate(direct, 40)
    assert np.allclose([ours.step(y) for y in runs.y[0]], runs.u[0])
    assert "in the mean" in ours.verify().detail and not ours.verify().proved
    with pytest.raises(ValueError, match="start must be the relation's estimate"):
        refine(direct.nominal, paper, [2])
    with pytest.raises(ValueError, match="holds only from"):
        refine(ours.nominal, both, [2])


def test_a_tracking_relation_gives_the_designs_inputs():
    room = LTISystem(0.9, 0.1, F=0.02, E=0.05)
    result = design(room, "F G warm", {"warm": Box(20.5, 21)}, inputs=Box(10, 30), initial=16)
    run = result.relation.abstract
    controller = refine(synthesize(run, "F G warm", {"warm": Box(20.5, 21)}), result.relation)
    runs = simulate(result.controller, 80)
    assert np.allclose([controller.step(y) for y in runs.y[0]], runs.u[0])


def test_the_papers_two_finite_bisimulations_drive_their_plants():
    cart = LTISystem([[1, 1], [0, 1]], [0, 1], H=[1, 0])
    exact = BrunovskyBisimulation(cart, [[-1, 1]])
    sides = {"left": {(0,)}, "right": {(2,)}}
    nominal = synthesize(exact.abstract, "G F left & G F right", sides)
    controller = refine(nominal, exact, exact.quantise([0.5, 3]))
    position = np.array(controller.run([0.5, 3], 30))[10:, 0]
    assert (position < -1).any() and (position > 1).any() and Chain(controller).verify().proved

    rounding = RoundingBisimulation(LTISystem(0.5, 1), Grid(0, 10, 0.25), [0, 2, 4])
    nominal = synthesize(rounding.abstract.explore(), "F G top", {"top": Box(7, 9)})
    controller = refine(nominal, rounding, (4,))
    assert abs(controller.run([1.1], 20)[-1] - 8) <= 1 + rounding.epsilon
    assert controller.verify().proved
    other = RoundingBisimulation(LTISystem(0.6, 1), Grid(0, 10, 0.25), [0, 2, 4])
    with pytest.raises(ValueError, match="different systems"):
        refine(nominal, other, (4,))


def random_system(rng, size):
    edges = [
        (state, action, int(target))
        for state in range(size)
        for action in "ab"
        for target in rng.choice(size, rng.choice([1, 1, 2]))
    ]
    return FiniteSystem(edges, [0], {state: "xyz"[state % 3] for state in range(size)})


def unfolded(system, rng):
    """Two copies of each state, with other names for the actions, and some edges doubled."""
    edges = [
        ((source, copy), action.upper(), (target, int(other)))
        for source, action, target in system.transitions
        for copy in (0, 1)
        for other in rng.choice(2, 2)
    ]
    outputs = {(state, copy): z for state, z in system.outputs.items() for copy in (0, 1)}
    return FiniteSystem(edges, [(0, 0)], outputs)


def test_finite_plants_meet_the_formula_against_every_opponent(rng):
    """Every run of the real closed loop is followed, and judged by the graph that they make."""
    import networkx as nx

    for _ in range(40):
        model = random_system(rng, 6)
        try:
            nominal = synthesize(model, "G F y & G !z", start=0)
            break
        except Unrealizable:
            continue
    else:
        model = FiniteSystem([(0, "a", 1), (1, "a", 0), (1, "b", 2)], [0], dict(enumerate("xyz")))
        nominal = synthesize(model, "G F y & G !z")
    plant = unfolded(model, rng)
    controller = refine(nominal, largest_alternating_simulation(model, plant))
    graph, pending = nx.DiGraph(), [((0, 0), controller.start)]
    for x, state in pending:
        u, following = controller.advance(state, x)
        for target in plant.successors(x, u):
            if (target, repr(following)) not in graph:
                pending.append((target, following))
            graph.add_edge((x, repr(state)), (target, repr(following)))
    assert "z" not in {plant.output(x) for x, _ in graph}
    assert nx.is_directed_acyclic_graph(
        graph.subgraph(v for v in graph if plant.output(v[0]) != "y")
    )
    assert controller.verify().proved and Chain(controller).verify().proved


def test_a_finite_simulation_is_refused_where_the_plant_may_stray():
    model = FiniteSystem([(0, "go", 0)], [0], {0: "fine"})
    plant = FiniteSystem([(0, "go", 0), (0, "go", 1)], [0], {0: "fine", 1: "broken"})
    nominal = synthesize(model, "G fine")
    assert FiniteSimulation(model, plant, [(0, 0)]).verify().proved
    for kind in FiniteSimulation, AlternatingSimulation:
        with pytest.raises(CertificationError, match="transition"):
            refine(nominal, kind(model, plant, [(0, 0)]))


def test_an_enforcer_is_refined_too():
    lamp = FiniteSystem([(s, t, t) for s in "01" for t in "01"], "0", {"0": "off", "1": "on"})
    blink = FiniteSystem([(0, None, 1), (1, None, 0)], [0], {0: "off", 1: "on"})
    edges = [(k, press, (k + press) % 4) for k in range(4) for press in (0, 1)]
    dial = FiniteSystem(edges, [0], {k: ["off", "on"][k % 2] for k in range(4)})
    controller = refine(enforce(lamp, blink), largest_alternating_simulation(lamp, dial))
    assert controller.run(0, 5) == [0, 1, 2, 3, 0, 1]
    assert controller.verify().proved and Chain(controller).verify().proved


def test_a_chain_with_no_deadline_checks_the_cycles():
    edges = [(0, "go", 1), (0, "stay", 0), (1, "go", 0)]
    model = FiniteSystem(edges, [0], {0: "idle", 1: "busy"})
    nominal = synthesize(model, "G F busy")
    relation = FiniteSimulation(model, model, [(0, 0), (1, 1)])
    assert Chain(refine(nominal, relation)).verify().proved
    actions = nominal.strategy.actions.copy()
    actions[:, 0] = nominal.inputs.index("stay")
    nominal.strategy = nominal.strategy._replace(actions=actions)
    assert Chain(refine(nominal, relation)).verify().condition == "progress"


def test_a_chain_of_a_finite_model_that_gets_stuck_fails():
    model = FiniteSystem([(0, "go", 1), (1, "go", 0)], [0], {0: "fine", 1: "fine"})
    nominal = synthesize(model, "G fine")
    nominal.strategy = nominal.strategy._replace(actions=np.array([[0, -1]]))
    controller = refine(nominal, FiniteSimulation(model, model, [(0, 0), (1, 1)]))
    assert Chain(controller).verify().condition == "closure"


@pytest.mark.usefixtures("short_samples")
def test_a_model_that_has_changed_since_its_grid_was_built_is_refused():
    model = Model()
    nominal = synthesize(
        GridAbstraction(model, Grid(0.5, 4.5, 0.05), Grid(0, 0.8, 0.05)), "F G low", LEVELS
    )
    relation = Close(model, Tank(), 0.5, Follow())
    controller = refine(nominal, relation, [2])
    model.hole = 0.21
    assert controller.verify().condition == "dynamics"
    with pytest.raises(ValueError, match="dynamics have changed"):
        refine(nominal, relation, [2])
