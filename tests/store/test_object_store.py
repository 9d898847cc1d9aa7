"""On S3, as moto and Ceph's gateway serve it on loopback."""

import uuid
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import s3fs
import xarray as xr
from click.testing import CliRunner
from moto.server import ThreadedMotoServer

import xsobol as xs
from tests.cluster import cluster
from tests.support import UNIT, counted, field
from tests.systems import ceph
from xsobol.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("s3")]


@contextmanager
def moto_on_loopback(_):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(moto_on_loopback, id="moto"),
        pytest.param(ceph.gateway_on_loopback, id="ceph", marks=pytest.mark.systems),
    ],
)
def options(request, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        with request.param(tmp_path_factory.mktemp("s3")) as endpoint:
            options = {"endpoint_url": endpoint, **ceph.KEYS}
            s3fs.S3FileSystem(**options).mkdir("studies")
            yield options


@pytest.fixture
def url():
    return f"s3://studies/{uuid.uuid4().hex}.zarr"


def test_a_study_grows_in_a_bucket(url, options):
    model, calls = counted(field)
    for n, scheme in [(8, "radial"), (16, "saltelli")]:
        design = xs.sample(UNIT, n, scheme=scheme, rng=0)
        xs.evaluate(model, design, store=url, storage_options=options, chunks={"x": 2})
    assert len(calls) == 80
    stored = xs.open_study(url, storage_options=options).outputs
    xr.testing.assert_identical(stored.compute(), xs.evaluate(field, design).compute())
    flags = [f"--storage-option={key}={value}" for key, value in options.items()]
    assert "80 done" in CliRunner().invoke(main, ["status", url, *flags]).output


def test_workers_write_to_the_bucket(url, options, tmp_path):
    design = xs.sample(UNIT, 16, rng=0)
    with cluster(tmp_path) as client, dask.config.set(scheduler=client):
        outputs = xs.evaluate(
            lambda a, b, c: a, design, store=url, storage_options=options, chunks={"iteration": 4}
        )
        np.testing.assert_array_equal(outputs, design.a)


def test_a_missing_study_is_refused(url, options):
    with pytest.raises(ValueError, match="no study"):
        xs.open_study(url, storage_options=options)


def test_a_path_is_no_pattern(url, options):
    design = xs.sample(UNIT, 2, rng=0)
    urls = [url.replace(".zarr", ending) for ending in ("2.zarr", "[v2].zarr", "*.zarr")]
    for each in [*urls, *urls]:
        xs.evaluate(lambda a, b, c: {"Q [m3]": a}, design, store=each, storage_options=options)
    for each in urls:
        np.testing.assert_array_equal(
            xs.open_study(each, storage_options=options).outputs["Q [m3]"], design.a
        )
    left = s3fs.S3FileSystem(**options, skip_instance_cache=True).find("studies")
    assert not [key for key in left if "writer-" in key or "drafts" in key]
