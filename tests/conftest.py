import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.zarr"


@pytest.fixture(params=["numpy", "compiled"])
def either_kernel(request, monkeypatch):
    smallest = 0 if request.param == "compiled" else float("inf")
    monkeypatch.setattr("xsobol.pickfreeze.analyze._SMALLEST_COMPILED_JOB", smallest)
