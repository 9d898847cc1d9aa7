"""Hosts made of namespaces, each with its own network, name, mounts and processes."""

import os
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from tests.support import ROOT

NAMESPACES = ["--net", "--uts", "--mount", "--pid"]


def require_programs(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"needs {', '.join(missing)}")


class Host:
    """All its processes end with it, and it ends with the process that made it."""

    def __init__(self, pid, folder):
        self.pid, self.folder, self.started = pid, folder, []
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self.environment = {**os.environ, "PATH": path, "PYTHONPATH": f"{folder}:{ROOT}"}

    def _line(self, script):
        script = f"cd {shlex.quote(str(self.folder))} || exit; {script}"
        return ["nsenter", f"--target={self.pid}", *NAMESPACES, "sh", "-ec", script]

    def run(self, script, seconds=300):
        """Give what a shell script prints. It must succeed."""
        ended = subprocess.run(
            self._line(script), env=self.environment, capture_output=True, timeout=seconds
        )
        assert ended.returncode == 0, (script, ended.stdout.decode(), ended.stderr.decode())
        return ended.stdout.decode().strip()

    def wire_to(self, other, name):
        """A cable that is called `name` here, and `eth0` there."""
        cable = ["name", name, "type", "veth", "peer", "name", "eth0", "netns", str(other.pid)]
        enter = ["nsenter", f"--target={self.pid}", "--net"]
        subprocess.run([*enter, "ip", "link", "add", *cable], check=True)

    def start(self, script, log):
        with open(log, "a") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            self.started.append(psutil.Popen(self._line(script), env=self.environment, **streams))
        return self.started[-1]


@contextmanager
def new_host(name, folder):
    """One that has only loopback, and works in this folder."""
    require_programs("unshare", "nsenter", "ip")
    unshare = ["unshare", *NAMESPACES, "--fork", "--mount-proc"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("needs the right to make namespaces")
    # The shell reaps orphans, until its input is closed.
    first = [*unshare, "bash", "-c", "echo; cat; exit"]
    with psutil.Popen(first, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        host = Host(holder.children()[0].pid, folder)
        try:
            host.run(f"hostname {name}; ip link set lo up; ip address add 127.0.0.2/8 dev lo")
            yield host
        finally:
            holder.stdin.close()
            for process in host.started:
                process.wait(60)
