import functools
import gc
import signal

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # most of what the imports and the tests make is not garbage


def pytest_sessionstart():
    """A shell's background job ignores Ctrl-C, which some tests send."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """What is imported stays for good, so the garbage collector need not go through it again."""
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--seeds", type=int, help="run each test that takes rng under so many seeds")


def pytest_generate_tests(metafunc):
    if "rng" in metafunc.fixturenames:
        marked = metafunc.definition.get_closest_marker("seeds")
        count = metafunc.config.getoption("seeds", None) or (marked.args[0] if marked else 8)
        metafunc.parametrize("rng", range(count), indirect=True)


@pytest.fixture
def rng(request):
    """Runs a property test under eight fixed seeds, or as many as its mark ``seeds`` says."""
    return np.random.default_rng(request.param)


@pytest.fixture
def short_samples(monkeypatch):
    """For tests of what is done with a sampled verdict. The others sample at full length."""
    monkeypatch.setattr("relations.counterexample._RUNS", 10)
    monkeypatch.setattr("controllers.feedback.refined_loop._TRIAL_RUNS", 1)


@pytest.fixture(scope="session")
def designed():
    """The design for a published problem, made once. Its controller is not to be stepped."""
    import published
    from controllers import design

    return functools.cache(lambda name: design(**published.PROBLEMS[name]()))


@pytest.fixture(scope="session")
def building():
    from case_studies import smart_building

    return smart_building.solve()


@pytest.fixture(scope="session")
def patrolling_robot():
    from case_studies import robot

    return robot.solve()


@pytest.fixture(scope="session", params=["map", "ODE"])
def swing_up(request):
    from case_studies import pendulum
    from controllers import design
    from transys import Grid

    problem = pendulum.problem(continuous=request.param == "ODE")
    if request.param == "ODE":  # each torque takes an enclosure for each of 300,000 cells
        problem["inputs"] = Grid(-5, 5, 1)
    return design(**problem, time_limit=600)
