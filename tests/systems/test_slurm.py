"""The scripts of the page on clusters, on a real Slurm. Only their sizes and times are changed."""

import sys
from collections import Counter

import numpy as np
import pytest

import xsobol as xs
from tests.support import ROOT, wait_until
from tests.systems.slurm import slurm
from tests.test_docs import BLOCK

pytestmark = [pytest.mark.slow, pytest.mark.systems]
INPUTS = "rate = [0.1, 0.5]\ninflow = [1, 2]\n"
CATCHMENT = """
import os, time

def model(rate, inflow):
    time.sleep(0.5 if os.path.exists("slow") else 0)
    with open("made", "a") as file:
        print(os.environ["SLURM_JOB_ID"], rate, file=file)
    return [rate * inflow, rate + inflow]
"""
WRITER = f"""#!{sys.executable}
import os, sys, netCDF4
rate, inflow, path = float(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
task = os.environ["SLURM_ARRAY_TASK_ID"]
print(task, file=open("made", "a"), flush=True)
fault = os.path.exists("faulty") and task
if fault == "1":
    sys.exit(1)
if fault == "2":
    sys.exit(open(path, "w").write("half a file"))
with netCDF4.Dataset(path, "w") as file:
    file.createDimension("step", 2)
    flow = file.createVariable("flow", "f8", ["step"])
    flow[0] = rate * inflow
    if fault != "6":
        flow[1] = rate + inflow
"""


@pytest.fixture
def host(tmp_path):
    (folder := tmp_path / "home").mkdir()
    (folder / "inputs.toml").write_text(INPUTS)
    (folder / "catchment.py").write_text(CATCHMENT)
    (folder / "made").touch()
    with slurm(tmp_path / "slurm", folder) as host:
        yield host


def from_the_manual(host, name, changes=(), folder="."):
    blocks = BLOCK.findall((ROOT / "docs/reference/clusters.md").read_text())
    (script,) = [code for note, _, code in blocks if note == f"file: {name}"]
    for old, new in dict(changes).items():
        assert old in script
        script = script.replace(old, new)
    (host.folder / folder / name).write_text(script)


def sample(host, n):
    design = xs.sample(xs.read_inputs(host.folder / "inputs.toml"), n, scheme="ensemble", rng=0)
    xs.create_study(design, host.folder / "study.zarr")


def study(host):
    return xs.open_study(host.folder / "study.zarr")


def made(host):
    return [line.split() for line in (host.folder / "made").read_text().splitlines()]


def jobs_that_made_runs(host):
    return list(dict.fromkeys(job for job, *_ in made(host)))


def queue(host, options=""):
    return host.run(f"sleep 0.5; squeue --noheader --format=%A {options}").split()


def assert_finished_and_right(host):
    rate, inflow = study(host).design.rate.values, study(host).design.inflow.values
    expected = np.stack([rate * inflow, rate + inflow], axis=-1)
    outputs = study(host).outputs
    np.testing.assert_array_equal(getattr(outputs, "flow", outputs), expected)


def test_dask_workers_as_jobs(host):
    """Through a queue, workers' lifetimes, a cancelled job, and the client's real walltime."""
    pytest.importorskip("dask_jobqueue")
    start = "import xsobol as xs\nfrom catchment import model\n"
    start += "design = xs.open_study('study.zarr').design\nlifetime ="
    from_the_manual(host, "study.py", {"lifetime =": start, "235m": "20s", "_jobs=20": "_jobs=2"})
    host.environment |= {
        "DASK_JOBQUEUE__SLURM__INTERFACE": "lo",
        "DASK_JOBQUEUE__SLURM__JOB_EXTRA_DIRECTIVES": "['--begin=now+8']",
        "DASK_JOBQUEUE__SLURM__DEATH_TIMEOUT": "20",
        "DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1s",
        "DASK_XSOBOL__LOG_INTERVAL": "5s",
    }
    sample(host, 1024)
    (host.folder / "slow").touch()
    submit = "sbatch --parsable --wrap 'exec python study.py'"
    client = host.run(f"{submit} --time=10 --output=first.log")
    wait_until(lambda: len(jobs_that_made_runs(host)) > 3, 240)
    host.run(f"scancel {jobs_that_made_runs(host)[-1]}")
    host.run(f"scontrol update job={client} TimeLimit=1")
    wait_until(lambda: client not in queue(host), 180)

    log, done = (host.folder / "first.log").read_text(), study(host).counts["done"]
    assert "DUE TO TIME LIMIT" in log and f"Stopped, with {done} of 1,024 runs saved" in log
    assert "has had no worker for" in log and " of 1,024 runs after" in log
    assert jobs_that_made_runs(host)[0] == str(int(client) + 1), "It lost its place in the queue."
    (host.folder / "slow").unlink()
    host.run(f"{submit} --wait --output=second.log")
    assert_finished_and_right(host)
    wait_until(lambda: not queue(host))


def test_whole_nodes(host):
    sizes = {"--nodes=4 --ntasks-per-node=32": "--nodes=1 --ntasks-per-node=2", "1-5%1": "1-2%1"}
    from_the_manual(host, "nodes.sh", sizes)
    sample(host, 256)
    (host.folder / "slow").touch()
    array = host.run("sbatch --parsable nodes.sh")
    wait_until(lambda: len(made(host)) > 20, 180)
    host.run(f"scancel {array}_1")  # The same SIGTERM to every process as at the walltime.
    wait_until(lambda: len(jobs_that_made_runs(host)) == 2, 180)
    (host.folder / "slow").unlink()
    wait_until(lambda: not queue(host), 180)
    assert_finished_and_right(host)
    assert "Stopped, with" in (host.folder / f"slurm-{array}_1.out").read_text()
    assert len(made(host)) <= 256 + 2, "More than the runs under way were lost."


def test_a_job_array_and_its_failed_tasks(host):
    from_the_manual(host, "task.sh")
    from_the_manual(host, "array.sh", {"-n 256": "-n 8"})
    (host.folder / "model").write_text(WRITER)
    host.run("chmod +x model; touch faulty; sh -e array.sh")
    assert host.run("xsobol status study.zarr --unfinished") == "1-2,6"
    host.run("rm faulty; sh -e array.sh")
    assert_finished_and_right(host)
    assert Counter(int(task) for (task,) in made(host)) == Counter([*range(8), 1, 2, 6])


def test_a_model_that_is_a_batch_job_leaves_none_behind(host):
    (host.folder / "model").mkdir()
    from_the_manual(host, "submit.sh", folder="model")
    job = f"#!/bin/sh\n[ -e {host.folder}/slow ] && sleep 600\n"
    job += """awk "BEGIN { printf \\"%.17g %.17g\\", $1 * $2, $1 + $2 }" > flow.txt\n"""
    (host.folder / "model" / "job.sh").write_text(job)
    sample(host, 4)
    (host.folder / "slow").touch()

    from_the_manual(host, "jobs.sh", {"xsobol": "exec xsobol"})
    client = host.start("exec sh jobs.sh", host.folder / "stopped.log")
    wait_until(lambda: queue(host, "--states=running"))
    client.children()[0].terminate()
    client.wait(60)
    assert not queue(host, "--states=pending,running")

    from_the_manual(host, "jobs.sh", {"86400": "3"})
    assert "timed out after 3 s" in host.run("sh jobs.sh 2>&1 || true")
    assert not queue(host, "--states=pending,running")

    (host.folder / "slow").unlink()
    from_the_manual(host, "jobs.sh")
    host.run("sh jobs.sh")
    assert_finished_and_right(host)
