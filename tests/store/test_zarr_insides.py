"""Fails if an upgrade moves or changes a private part of Zarr or fsspec that a study uses."""

import asyncio
import re

from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore

from tests.support import ROOT
from xsobol.store.zarr_insides import copy_on_server, remove_file, sync


def test_sync_uses_one_loop_for_every_call():
    async def loop():
        return asyncio.get_running_loop()

    assert sync(loop()) is sync(loop())


def test_a_file_is_copied_and_removed_by_its_exact_name(tmp_path):
    store = FsspecStore.from_url(tmp_path.as_uri())
    sync(store.set("a1", default_buffer_prototype().buffer.from_bytes(b"kept")))
    sync(copy_on_server(store, "a1", "a[1]"))
    assert (tmp_path / "a[1]").read_bytes() == b"kept"
    for _ in range(2):
        sync(remove_file(store, "a[1]"))
    assert [path.name for path in tmp_path.iterdir()] == ["a1"]


def test_nothing_else_reaches_them():
    private = re.compile(r"zarr\.core|\.fs\._")
    users = [path.name for path in ROOT.glob("xsobol/**/*.py") if private.search(path.read_text())]
    assert users == ["zarr_insides.py"]
