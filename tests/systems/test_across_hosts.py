"""One study on three hosts that share nothing but Ceph's gateway, through a cut and a kill."""

import inspect
import pickle
import shlex
from contextlib import ExitStack

import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.support import UNIT, assert_close, field, wait_until
from tests.systems import ceph
from tests.systems.hosts import new_host

pytestmark = [pytest.mark.slow, pytest.mark.systems]
NETWORK = "10.77.0"
"""It exists only between the namespaces."""
OPTIONS = {"endpoint_url": f"http://{NETWORK}.1:7480", **ceph.KEYS}
SCHEDULER = f"{NETWORK}.2:8786"
SETTINGS = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "8s",
    "PYTHONUNBUFFERED": "1",
}
CLIENT = f"""
import pickle, sys, time
import numpy as np, xarray as xr, xsobol as xs
from distributed import Client

{inspect.getsource(field)}

def model(a, b, c):
    time.sleep(float(open("pause").read()))
    print("made a run")
    return field(a, b, c)

design = xs.sample({UNIT}, 32, rng=0)
place = {{"store": "s3://studies/field.zarr", "storage_options": {OPTIONS}}}
with Client("{SCHEDULER}", timeout=90):
    outputs = xs.evaluate(model, design, chunks={{"iteration": 1}}, **place)
    indices = xs.analyze(outputs).compute()
    emulated = xs.emulate(design, outputs).indices().compute()
stored = xs.open_study(**place).outputs.compute()
with open(sys.argv[1], "wb") as file:
    pickle.dump((stored, indices, emulated), file)
"""


@pytest.fixture
def hosts(tmp_path):
    (home := tmp_path / "home").mkdir()
    (state := tmp_path / "ceph").mkdir()
    gateway = ceph.start_up_script(state, f"{NETWORK}.1:7480")
    with ExitStack() as stack:
        hub = stack.enter_context(new_host("hub", home))
        hub.environment |= SETTINGS
        hub.run("ip link add name hub type bridge")
        hub.run(f"ip address add {NETWORK}.1/24 dev hub; ip link set hub up")
        hub.start(gateway, tmp_path / "ceph.log")
        others = []
        for number, name in enumerate(["client", "first", "second"], 2):
            host = stack.enter_context(new_host(name, home))
            host.environment |= {**SETTINGS, "TMPDIR": str(home)}
            hub.wire_to(host, name)
            hub.run(f"ip link set dev {name} master hub up")
            host.run(f"ip address add {NETWORK}.{number}/24 dev eth0; ip link set eth0 up")
            host.run(f"mount -t tmpfs own {home}")
            host.run("echo 0.3 > pause")
            others.append(host)
        wait_until(lambda: hub.run("sleep 1; ss -Hltn 'sport = 7480'"), 180)
        bucket = f"import s3fs; s3fs.S3FileSystem(**{OPTIONS}).mkdir('studies')"
        hub.run(shlex.join(["python", "-c", bucket]))
        yield hub, *others


def test_a_study_across_hosts(hosts, tmp_path):
    hub, client, *workers = hosts
    logs = {name: tmp_path / f"{name}.log" for name in ("scheduler", "client", "first", "second")}

    def count(text, log):
        return logs[log].read_text().count(text)

    def wait_for_runs(*names):
        before = {name: count("made a run", name) for name in names}
        wait_until(lambda: all(count("made a run", k) > n + 6 for k, n in before.items()), 180)

    def start_client():
        script = f"cat > study.py <<'END'\n{CLIENT}\nEND\nexec python study.py {tmp_path}/results"
        return client.start(script, logs["client"])

    client.start(f"dask scheduler --host {SCHEDULER} --no-dashboard", logs["scheduler"])
    for name, host in zip(["first", "second"], workers):
        worker = f"dask worker {SCHEDULER} --interface eth0 --nthreads 1 --no-nanny --no-dashboard"
        host.start(f"while :; do {worker} || true; done", logs[name])
    running = start_client()
    wait_for_runs("first", "second")
    assert "study.py" in client.run("ls") and "study.py" not in workers[0].run("ls")

    workers[1].run("echo 2 > new; mv new pause")  # The study must outlast the cut.
    hub.run("ip link set dev first down")
    wait_until(lambda: count("failed to heartbeat", "scheduler"))
    hub.run("ip link set dev first up")
    wait_until(lambda: count("Registered to", "first") == 2, 180)
    wait_for_runs("first")

    running.children()[0].kill()
    running.wait(60)
    assert not (tmp_path / "results").exists()
    for host in workers:
        host.run("echo 0 > new; mv new pause")
    assert start_client().wait(300) == 0, logs["client"].read_text()

    stored, indices, emulated = pickle.loads((tmp_path / "results").read_bytes())
    design = xs.sample(UNIT, 32, rng=0).compute()
    serial = np.vectorize(lambda *run: field(*run).values, signature="(),(),()->(x)")
    by_loop = serial(design.a.values, design.b.values, design.c.values)
    np.testing.assert_array_equal(stored, by_loop)
    local = xs.evaluate(field, design).compute()
    xr.testing.assert_identical(stored, local)
    assert_close(indices, xs.analyze(local))
    assert_close(
        emulated, xs.emulate(design, local).indices(), ["first_order", "total_order"], atol=1e-6
    )
