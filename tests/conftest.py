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


@pytest.fixture(params=range(12))
def rng(request):
    """Runs a property test under a dozen fixed seeds."""
    return np.random.default_rng(request.param)


@pytest.fixture(scope="session")
def building():
    from case_studies import smart_building

    return smart_building.solve()
