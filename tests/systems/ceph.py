"""Ceph's S3 gateway, over one monitor and one disk that is held in memory."""

import socket
from contextlib import contextmanager
from uuid import uuid4

from tests.support import free_port, process_with_children, wait_until
from tests.systems.hosts import require_programs

KEYS = {"key": "dummy", "secret": "dummy"}
SETTINGS = """
[global]
fsid = {fsid}
mon host = {monitor}
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = {state}
crash dir = {state}
log file = {state}/$name.log
mon cluster log file = {state}/cluster.log
admin socket =
mon data = {state}/mon
mon data avail crit = 0
osd data = {state}/osd
osd objectstore = memstore
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default pg num = 4
osd pool default pgp num = 4
rgw data = {state}
rgw thread pool size = 16
rgw frontends = beast endpoint={gateway}
"""
SET_UP = """
monmaptool --create --addv a '{monitor}' --fsid {fsid} monmap
mkdir mon osd
ceph-mon --mkfs -i a --monmap monmap
ceph-mon -f -i a &
ceph osd new {disk}
ceph-osd -i 0 --mkfs --osd-uuid {disk}
ceph-osd -f -i 0 &
radosgw-admin user create --uid tests --display-name tests --access-key {key} --secret {secret}
radosgw -f &
wait
"""


def start_up_script(state, gateway):
    """It runs until it is killed, with its children."""
    require_programs("monmaptool", "ceph", "ceph-mon", "ceph-osd", "radosgw", "radosgw-admin")
    names = {"fsid": uuid4(), "disk": uuid4(), "monitor": f"[v2:127.0.0.1:{free_port()}]", **KEYS}
    (state / "ceph.conf").write_text(SETTINGS.format(state=state, gateway=gateway, **names))
    return f"cd {state}; export CEPH_CONF={state}/ceph.conf\n{SET_UP.format(**names)}"


@contextmanager
def gateway_on_loopback(state):
    """Yield its URL."""
    port = free_port()
    script = start_up_script(state, f"127.0.0.1:{port}")

    def is_up():
        assert process.poll() is None, (state / "start.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with (
        (state / "start.log").open("w") as log,
        process_with_children(["sh", "-ec", script], stdout=log, stderr=log) as process,
    ):
        wait_until(is_up, 180)
        yield f"http://127.0.0.1:{port}"
