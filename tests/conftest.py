import os

import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture
def seed():
    """The seed of every random test. Set SKMC_TEST_SEED to try others."""
    return int(os.environ.get("SKMC_TEST_SEED", 0))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield
