import numpy as np
import pytest


@pytest.fixture(params=range(12))
def rng(request):
    """Runs a property test under a dozen fixed seeds."""
    return np.random.default_rng(request.param)


@pytest.fixture(scope="session")
def building():
    from case_studies import smart_building

    return smart_building.solve()
