import numpy as np
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays

from xsobol.reduce.cells import cells_with_same_gaps


@given(arrays(bool, array_shapes(min_dims=2, max_dims=3, max_side=11)))
def test_cells_share_a_set_just_if_their_gaps_are_equal(mask):
    sets = cells_with_same_gaps(mask)
    assert sorted(np.concatenate(sets)) == list(range(len(mask)))
    for cells in sets:
        assert cells.tolist() == [i for i, row in enumerate(mask) if (row == mask[cells[0]]).all()]


def test_only_the_marked_cells_are_sorted():
    mask = np.array([[0, 1], [0, 0], [1, 0], [0, 1]], bool)
    assert [c.tolist() for c in cells_with_same_gaps(mask, mask.any(axis=1))] == [[0, 3], [2]]
    assert cells_with_same_gaps(mask, mask.all(axis=1)) == []
