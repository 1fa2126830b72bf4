import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from doubleml_twophase import datasets

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=15, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def one_thread_per_worker():
    import lightgbm  # noqa: F401
    import xgboost  # noqa: F401

    with threadpool_limits(1):
        yield


@pytest.fixture
def study():
    return datasets.make_dgp1(3000, 700, random_state=1)


@pytest.fixture(scope="session")
def rhc():
    return datasets.load_rhc(download=False)
