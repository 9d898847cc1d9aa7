"""A real Slurm of one node, on a host of its own."""

import os
from contextlib import contextmanager

from tests.support import wait_until
from tests.systems.hosts import new_host, require_programs

SETTINGS = """
ClusterName=tests
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={state}/munge.socket
PlugStackConfig=/dev/null
MailProg=/bin/true
StateSaveLocation={state}/controller
SlurmdSpoolDir={state}/spool
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=64000
PartitionName=all Nodes=localhost Default=YES
"""
"""No cgroups or system set-up, and more processors than there are, so that jobs can overlap."""


@contextmanager
def slurm(state, folder):
    """Yield the host. Its daemons keep their files in `state`."""
    require_programs("munged", "slurmctld", "slurmd", "sbatch")
    state.mkdir()
    (state / "slurm.conf").write_text(SETTINGS.format(state=state))
    (state / "munge.key").write_bytes(os.urandom(128))
    (state / "munge.key").chmod(0o600)
    with new_host("localhost", folder) as host:
        host.environment["SLURM_CONF"] = str(state / "slurm.conf")
        files = [f"--{kind}-file={state}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = f"munged --foreground --force --socket={state}/munge.socket {' '.join(files)}"
        host.start(munge, state / "munge.log")
        wait_until((state / "munge.socket").exists)
        for daemon in ("slurmctld", "slurmd"):
            host.start(f"{daemon} -D", state / f"{daemon}.log")
        wait_until(lambda: host.run("sleep 0.3; sinfo -h -o %T || true") == "idle")
        yield host
