import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.support import ROOT, no_computing
from xsobol.pickfreeze.estimators import ESTIMATORS
from xsobol.summary import citations

INPUTS = {"rain": (0, 2), "k": stats.loguniform(1, 10)}
DESIGN = xs.sample(INPUTS, 64, rng=7).compute()
FLOW = DESIGN.rain * DESIGN.k * xr.DataArray([1.0, 2], dims="x")


@cache
def emulator():
    table = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["a", "b"])
    table.loc[:1, "b"] = [0, 1]
    table.attrs["units"] = {"b": "mm"}
    level = (table.a + np.sin(9 * table.b)).where(table.index != 5).rename("level")
    return xs.emulate(table, level, distributions={"a": (0, 1)})


def test_a_pick_freeze_study_is_described():
    outputs = FLOW.copy()
    outputs[:3, 0] = np.nan
    words = xs.describe(xs.analyze(outputs, aggregate="x", confidence=0.9))
    for fact in (
        "64 iterations of the scheme 'saltelli'",
        "scrambled Sobol' points with the seed 7",
        "253 of 256 runs: 3 failed",
        "rain, uniform(low=0, high=2); k, loguniform(a=1, b=10)",
        "'saltelli' (Saltelli et al. 2010)",
        "pooled over x, with each weighted by its variance",
        "90% intervals came from a jackknife",
        f"xsobol {xs.__version__}",
    ):
        assert fact in words
    assert len(words.partition("\nReferences\n")[2].splitlines()) == 1


def test_an_emulator_gives_its_fit_and_the_distributions_that_it_assumed():
    result = emulator().indices()
    words = xs.describe(result)
    assert f"held-out runs, was {float(result.q2):.2f}" in words and "39 of 40 runs" in words
    assert "a, uniform(low=0, high=1); b, 0 to 1 over the members [mm]" in words
    assert f"allows for {150 / 39:.1f}%" in words and "Oakley and O'Hagan (2004)" in words
    assert "Owen (2014)" in xs.describe(emulator().shapley()) and "Owen" not in words


@pytest.mark.parametrize(
    ("analyse", "fact"),
    [
        (lambda: xs.screen(FLOW), "Morris (1991)"),
        (lambda: xs.pawn(DESIGN, FLOW, bins=4, statistic="max"), "max of the Kolmogorov"),
        (lambda: xs.delta(DESIGN, FLOW, aggregate=...), "weighted equally"),
        (lambda: xs.regress(DESIGN, FLOW, rank=True), "on the ranks"),
        (lambda: xs.correlation_ratio(DESIGN, FLOW, bins=3), "each of 3 bins"),
        (lambda: xs.uncertainty(FLOW), "used 128 runs"),
        (lambda: xs.analyze(FLOW, interval="bootstrap", resamples=30), "30 resamples"),
        (lambda: xs.analyze(FLOW, estimator=["janon", "B3"], interval=None), "Isaacs (2012)"),
        (lambda: xs.analyze(FLOW, estimator="martinez", interval="touati"), "Touati (2016)"),
        (lambda: xs.analyze(np.exp(30 * FLOW / FLOW.max())), "A few runs held much"),
    ],
)
def test_each_method_is_described_from_its_attributes_alone(analyse, fact):
    result = analyse()
    words = xs.describe(result)
    assert fact in words and "None" not in words
    assert xs.describe(xr.Dataset(attrs=result.attrs)) == words


@pytest.mark.slow
def test_a_saved_result_reads_the_same(tmp_path):
    both = xs.analyze(xr.Dataset({"p": FLOW, "q": FLOW**2}), interval="bootstrap", order=1)
    for i, result in enumerate([emulator().indices(), both]):
        result.to_netcdf(tmp_path / f"{i}.nc")
        result.to_zarr(tmp_path / f"{i}.zarr", consolidated=False)
        with xr.open_datatree(tmp_path / f"{i}.nc") as netcdf:
            zarr = xr.open_datatree(tmp_path / f"{i}.zarr", engine="zarr", consolidated=False)
            assert xs.describe(netcdf) == xs.describe(zarr) == xs.describe(result)


def test_a_lazy_result_stays_lazy():
    result = xs.analyze(FLOW.chunk())
    with no_computing():
        assert "256 runs" in xs.describe(result)


def test_a_doubt_is_passed_on():
    result = emulator().indices().assign_attrs(doubt="The members lie on a grid.")
    assert "flagged as doubtful. The members lie on a grid." in xs.describe(result)


def test_groups_and_correlations_are_named():
    inputs = dict.fromkeys("abc", (0, 1))
    grouped = xs.sample(inputs, 16, groups={"soil": ["a", "b"]}, rng=0)
    assert "into the factor soil." in xs.describe(xs.analyze(grouped.a + grouped.c))
    matrix = pd.DataFrame([[1, 0.6], [0.6, 1]], list("ab"), list("ab"))
    tied = xs.sample(inputs, 64, scheme="ensemble", correlation=matrix, rng=0)
    assert "copula): a and b, 0.6." in xs.describe(xs.pawn(tied, tied.a + tied.c, bins=4))


def test_what_is_no_result_is_refused():
    for given, message in [(emulator(), r"indices\(\)"), (DESIGN, "name no method")]:
        with pytest.raises(ValueError, match=message):
            xs.describe(given)


def test_each_estimator_has_a_source_that_the_code_names():
    assert set(citations.OF_ESTIMATORS) == set(ESTIMATORS)
    files = [path for path in (ROOT / "xsobol").rglob("*.py") if path.name != "citations.py"]
    code = " ".join(" ".join(path.read_text() for path in files).split())
    for work in (each for each in vars(citations).values() if isinstance(each, citations.Work)):
        first = re.split(",| and | et al", work.authors)[0]
        assert re.search(rf"{first}[^0-9]{{1,40}}{work.year}", code), work


def test_what_holds_for_all_outputs_is_said_once():
    table = emulator().table
    outputs = pd.DataFrame({"smooth": table.a + table.b, "rough": abs(table.a - table.b)})
    shared, *apart, _ = xs.describe(xs.emulate(table, outputs).indices()).split("\n\n")
    assert "Gaussian process" in shared and "q2" not in shared
    assert [each.split(",")[0] for each in apart] == [
        f"For {name}: The emulator's q2" for name in ("rough", "smooth")
    ]


def test_rows_without_results_count_as_missing_and_declared_units_are_kept():
    table = emulator().table.rename_axis("member")
    declared = {"a": xs.Input((0, 1), attrs={"units": "km"})}
    with pytest.warns(xs.DataWarning):
        fitted = xs.emulate(table, (table.a + table.b).drop([7, 9]), distributions=declared)
    text = xs.describe(fitted.indices())
    assert "38 of 40 runs: 2 failed or had no result" in text and "high=1) [km]" in text
    assert fitted.table.attrs["units"] == {"a": "km", "b": "mm"}
