"""Every warning is of one family, and points at the user's own line."""

import ast

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.support import ROOT


def test_no_other_file_warns_by_itself():
    direct = [
        path.name
        for path in (ROOT / "xsobol").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if (isinstance(node, ast.Attribute) and ast.unparse(node) == "warnings.warn")
        or (isinstance(node, ast.ImportFrom) and node.module == "warnings")
    ]
    assert direct == ["cautions.py"]


def members_without_a_row():
    table = pd.DataFrame({"a": np.linspace(0, 1, 30)}).rename_axis("member")
    xs.regress(table, xr.DataArray(np.arange(31.0), {"member": np.arange(31)}), dim="member")


def an_unused_option():
    xs.analyze(xs.sample({"a": (0, 1)}, 64, rng=0).a, resamples=10)


def runs_that_fail(store):
    design = xs.sample({"a": (0, 1)}, 16, scheme="ensemble", rng=0)
    xs.evaluate(lambda a: 1 / int(a < 0.9), design, store=store)


@pytest.mark.parametrize(
    ("call", "kind"),
    [
        (lambda store: members_without_a_row(), xs.DataWarning),
        (lambda store: an_unused_option(), xs.UsageWarning),
        (runs_that_fail, xs.RunWarning),
    ],
)
def test_a_warning_has_its_kind_and_the_users_line(call, kind, store):
    with pytest.warns(kind) as caught:
        call(store)
    assert issubclass(kind, xs.XsobolWarning) and issubclass(xs.XsobolWarning, UserWarning)
    assert {each.filename for each in caught if each.category is kind} == {__file__}
