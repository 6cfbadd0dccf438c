import gc

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """What is imported stays for good, so the garbage collector need not go through it again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(params=range(12))
def rng(request):
    """Runs a property test under a dozen fixed seeds."""
    return np.random.default_rng(request.param)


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

    return design(**pendulum.problem(continuous=request.param == "ODE"), time_limit=600)
