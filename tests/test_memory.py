"""Memory is lent again only once nothing can see it, and is not kept after the work."""

import os
import time
import weakref

import numpy as np
import pytest

from xsobol import memory

FLOAT = np.dtype("float32")
ROW = 2**20
"""Four such rows are the least that is recycled."""


@pytest.fixture(autouse=True)
def no_spares():
    memory._spares.clear()


def filled(value, shape=(9, ROW)):
    array = memory.recycled_empty(shape, FLOAT)
    array[...] = value
    return array


def block_behind(array):
    return weakref.ref(array.base.base.obj)


def test_memory_is_used_again():
    other, first = filled(0), filled(1)
    block = block_behind(first)
    del first
    second = filled(2, (8, ROW))
    assert block_behind(second)() is block()
    assert (other == 0).all()


@pytest.mark.parametrize(
    "view",
    [
        lambda array: array[1:, ::2].T,
        lambda array: array.reshape(-1)[3:],
        memoryview,
        np.ma.masked_array,
        np.lib.stride_tricks.as_strided,
    ],
)
def test_any_view_keeps_its_values(view):
    other, kept = filled(0), view(filled(1))
    later = [filled(2), filled(3)]
    assert (np.asarray(kept) == 1).all()
    assert [array.max() for array in (other, *later)] == [0, 2, 3]


def test_spares_are_freed_once_the_work_is_over():
    arrays = [filled(i) for i in range(5)]
    blocks = list(map(block_behind, arrays))
    arrays.clear()
    for _ in range(600):
        if all(block() is None for block in blocks):
            break
        time.sleep(0.1)
    assert [block() for block in blocks] == [None] * 5


@pytest.mark.parametrize("shape", [(10, ROW), (4, ROW)])
def test_a_spare_of_another_size_is_freed(shape):
    other = filled(0)
    block = block_behind(filled(1))
    assert block() is not None
    assert filled(2, shape).shape == shape
    assert block() is None
    assert (other == 0).all()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_keeps_no_spares():
    block = block_behind(filled(1))
    if not (child := os.fork()):
        os._exit(block() is not None)
    assert os.waitpid(child, 0)[1] == 0
