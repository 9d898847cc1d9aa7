import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.support import UNIT

SAMPLERS = ["sobol", "sobol-shifted", "lhs", "random"]
SCHEMES = {
    "saltelli": 5,
    "symmetric": 8,
    "radial": 4,
    "ensemble": 1,
    "owen": 8,
    "multi": 21,
    "full": 8,
    "trajectories": 4,
}
MIXED = {
    "depth": (100, 500),
    "soil": xs.Choice(["clay", "sand"]),
    "rain": xs.Input(stats.gamma(2), coords={"day": range(50)}),
    "seed": xs.Seed(),
    "gravity": 9.81,
}


@pytest.mark.parametrize(("scheme", "runs"), SCHEMES.items())
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_scheme_and_sampler_gives_finite_normals(scheme, runs, sampler):
    design = xs.sample(
        dict.fromkeys("abc", stats.norm()), 32, scheme=scheme, sampler=sampler, rng=0
    )
    assert design.a.shape == (32, runs) and design.a.chunks
    assert np.isfinite(design.to_dataarray()).all()


@pytest.mark.parametrize("scheme", ["symmetric", "owen", "multi", "full"])
def test_a_label_says_what_its_run_is(scheme):
    design = xs.sample(UNIT, 8, scheme=scheme, rng=0).compute()
    for name, values in design.items():
        by_base = {}
        for label in design.run.values:
            prefix, _, factors = label.partition(":")
            base = prefix[-1] if name in factors.split("|") else prefix[0]
            run = values.sel(run=label).values
            np.testing.assert_array_equal(by_base.setdefault(base, run), run)
        assert len({run[0] for run in by_base.values()}) == len(by_base)


@pytest.mark.parametrize("sampler", ["sobol", "sobol-shifted", "random"])
def test_samples_nest_across_n_schemes_and_chunks(sampler, monkeypatch):
    whole = xs.sample(MIXED, 64, scheme="symmetric", sampler=sampler, rng=3).compute()
    monkeypatch.setattr("xsobol.design.blueprint._CHUNK_BYTES", 2**14)
    for scheme in ("radial", "saltelli", "full"):
        part = xs.sample(MIXED, 32, scheme=scheme, sampler=sampler, rng=3)
        assert len(part.chunks["iteration"]) > 1
        xr.testing.assert_equal(*xr.align(part, whole))


@pytest.mark.parametrize("sampler", ["sobol", "lhs"])
def test_points_are_stratified(sampler):
    cube = xs.sample(UNIT, 64, sampler=sampler, rng=0).unit_cube.values
    assert (np.sort(np.floor(64 * cube), axis=0) == np.arange(64)[:, None, None]).all()


def test_shifted_points_are_those_of_campolongo():
    points = stats.qmc.Sobol(6, scramble=False).random(16)
    cube = xs.sample(UNIT, 8, sampler="sobol-shifted").unit_cube
    np.testing.assert_array_equal(cube.sel(run="A"), points[1:9, :3])
    np.testing.assert_array_equal(cube.sel(run="B"), points[5:13, 3:])


def test_seeds():
    def values(rng):
        return xs.sample(UNIT, 8, rng=rng).a.values.tolist()

    assert values(0) == values(0) != values(1)
    assert values(np.random.default_rng(5)) == values(np.random.default_rng(5))
    unseeded = xs.sample(UNIT, 8)
    assert values(None) != unseeded.a.values.tolist() == values(int(unseeded.run.attrs["seed"]))


def test_an_unbalanced_n_warns_once():
    with pytest.warns(UserWarning, match="power of two") as caught:
        assert xs.sample(UNIT, 100, rng=0).compute().sizes["iteration"] == 100
    assert len(caught) == 1 and caught[0].filename == __file__


def test_45000_draws_per_iteration():
    inputs = {"noise": xs.Input(stats.norm(), coords={"i": range(45_000)}), "a": stats.norm()}
    outputs = xs.evaluate(
        lambda noise, a: noise.sum("i") / 45_000**0.5 + a,
        xs.sample(inputs, 256, rng=0),
        vectorized=True,
    )
    np.testing.assert_allclose(xs.analyze(outputs).total_order, 0.5, atol=0.12)


def test_trajectories_move_one_factor_at_a_time_on_an_even_grid():
    design = xs.sample(UNIT, 256, scheme=xs.Trajectories(levels=4), rng=0).compute()
    order = design.trajectory_position.values.argsort(axis=1)
    steps = np.diff(np.take_along_axis(design.unit_cube.values, order[..., None], 1), axis=1)
    assert ((steps != 0).sum(axis=2) == 1).all()
    np.testing.assert_allclose(abs(steps).sum(axis=1), 2 / 3)
    assert np.unique(design.a.sel(run="start"), return_counts=True)[1].tolist() == [64] * 4


def test_optimised_trajectories_lie_farther_apart_than_any_random_choice():
    def spread(points):
        gaps = np.linalg.norm(points[:, None, :, None] - points[None, :, None], axis=-1)
        return np.triu(gaps.sum(axis=(2, 3)) ** 2, 1).sum()

    inputs, generator = xs.models.K().inputs, np.random.default_rng(0)
    best = xs.sample(inputs, 10, scheme=xs.Trajectories(candidates=1000), rng=0).unit_cube.values
    pool = xs.sample(inputs, 1000, scheme="trajectories", rng=0).unit_cube.values
    assert spread(best) > max(spread(generator.permutation(pool)[:10]) for _ in range(50))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "symetric"}, "Did you mean 'symmetric'"),
        ({"sampler": "sobal"}, "Did you mean 'sobol'"),
        ({"n": 0}, "n must be"),
        ({"n": 8.5}, "n must be"),
        ({"n": 2**40}, "limit"),
        ({"rng": -1}, "rng must be"),
        (
            {"inputs": {f"x{i}": (0, 1) for i in range(40)}, "scheme": "full"},
            "1,099,511,627,776 runs",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        xs.sample(**{"inputs": UNIT, "n": 8, **options})


def test_an_odd_number_of_levels_is_refused():
    with pytest.raises(ValueError, match="even"):
        xs.Trajectories(levels=5)


@pytest.mark.parametrize("scheme", sorted(set(SCHEMES) - {"ensemble"}))
def test_the_limit_on_runs_holds_for_every_scheme(scheme, monkeypatch):
    monkeypatch.setattr("xsobol.design.schemes.MOST_RUNS", SCHEMES[scheme])
    assert xs.sample(UNIT, 2, scheme=scheme).sizes["run"] == SCHEMES[scheme]
    monkeypatch.setattr("xsobol.design.schemes.MOST_RUNS", SCHEMES[scheme] - 1)
    with pytest.raises(ValueError, match=f"has {SCHEMES[scheme]} runs per iteration"):
        xs.sample(UNIT, 2, scheme=scheme)


def test_the_limit_on_a_store_is_checked_before_anything_is_written(store, monkeypatch):
    monkeypatch.setattr("xsobol.store.design_comparison.MOST_STORED_RUNS", 40)
    xs.create_study(xs.sample(UNIT, 8, rng=0), store)
    with pytest.raises(ValueError, match="8 iterations of 8 runs are past a store's limit of 40"):
        xs.create_study(xs.sample(UNIT, 2, scheme="symmetric"), store)
    assert xs.open_study(store).status.shape == (8, 5)
