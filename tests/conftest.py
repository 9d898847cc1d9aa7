import signal
from fnmatch import fnmatchcase

import dask
import matplotlib
import pytest
from hypothesis import settings

from tests.browser import browser as browser
from tests.slow_tests import SLOW

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(fnmatchcase(item.nodeid, f"tests/{pattern}*") for pattern in SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.zarr"


@pytest.fixture(params=["numpy", pytest.param("compiled", marks=pytest.mark.slow)])
def either_engine(request):
    with dask.config.set({"xsobol.engine": request.param}):
        yield
