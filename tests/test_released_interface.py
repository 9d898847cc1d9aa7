"""Every name, argument, flag and result name of xsobol 0.1 and 0.2, which no release may drop.

In `CALLS`, the arguments before a star can be given by position. In `RESULTS`, the names after the
bar are attributes.
"""

import inspect
from operator import attrgetter

import pytest

import xsobol as xs
from tests.support import UNIT
from xsobol.cli import main

CALLS = {
    "Choice": "options p * dim group",
    "Command": "template * input_files output variables index missing reader timeout workdir",
    "Full": "order",
    "Input": "distribution * coords group attrs",
    "Joint": "distribution * names coords draws group",
    "Multi": "matrices",
    "Seed": "* group",
    "Trajectories": "levels candidates",
    "analyze": (
        "outputs * estimator order interval confidence aggregate weights rank skipna design rng "
        "resamples diagnostics terms"
    ),
    "assess": "design",
    "collect": "store results * variables index missing reader progress storage_options",
    "convergence": (
        "outputs * sizes estimator order interval confidence aggregate weights skipna rng resamples"
    ),
    "correlation_ratio": (
        "inputs outputs * dim bins interval confidence aggregate weights rng resamples"
    ),
    "create_study": "design store * storage_options",
    "delta": "table outputs * dim bins interval confidence aggregate weights rng resamples",
    "emulate": "table outputs * dim distributions groups correlation",
    "evaluate": (
        "model design * store workers threadsafe workdir vectorized on_error missing progress "
        "chunks retry verify isolate model_id storage_options"
    ),
    "from_salib": "problem Y * X calc_second_order missing",
    "open_runs": "paths * study variables index missing reader progress storage_options",
    "open_study": "store * storage_options",
    "pawn": (
        "table outputs * dim bins statistic interval confidence aggregate weights rng resamples"
    ),
    "read_inputs": "path",
    "refine": "model inputs * store max_runs tolerance adaptive rng cells measure",
    "regress": "inputs outputs * dim rank interval confidence aggregate weights rng resamples",
    "run_table": "design",
    "sample": "inputs n * scheme sampler groups correlation rng",
    "screen": "outputs * sizes interval confidence aggregate weights rng resamples",
    "table": "result * index threshold",
    "uncertainty": "outputs quantiles * dim",
    "plot.band": "spread * ax",
    "plot.bars": "result * index top ax",
    "plot.convergence": "result * index top ax",
    "plot.dominant": "result * index top ax",
    "plot.effects": "emulator * at output top ax",
    "plot.maps": "result * index top ax",
    "plot.pairs": "result * index top ax",
    "plot.screening": "result * index top ax",
    "plot.series": "result * index stacked top ax",
    "models.B": "mean sd",
    "models.Exposure": "ages",
    "models.G": "a",
    "models.GStar": "a alpha delta",
    "models.Ishigami": "a b",
    "models.K": "factors",
    "models.LevelE": "times dispersion_length",
    "models.LinearProduct": "factors dummies",
    "models.Morris": "seed",
    "models.Snow": "coarsen",
    "models.lo_piano": "name",
    "Emulator.effects": "self * at",
    "Emulator.indices": "self * order confidence aggregate weights",
    "Emulator.predict": "self table",
    "Emulator.shapley": "self * confidence aggregate weights",
}
ATTRIBUTES = {
    "Study": "counts design errors model outputs run_id status",
    "Emulator": "dim outputs table",
}
FLAGS = {
    "": "--version --traceback",
    "sample": (
        "-n --store --seed --scheme --sampler --scheme-option --correlation --table --overwrite "
        "--storage-option"
    ),
    "run": (
        "--model --vectorized --threadsafe --command --input-file --output-file --variable "
        "--index --missing --reader --timeout --workdir --verify --retry --model-id --workers "
        "--scheduler --storage-option"
    ),
    "collect": "--variable --index --missing --reader --storage-option",
    "status": "--storage-option",
    "analyze": (
        "--interval --confidence --resamples --seed --index --missing --reader -o --output "
        "--report --aggregate --variable --overwrite --workers --scheduler --storage-option "
        "--estimator --order --rank"
    ),
    "screen": (
        "--interval --confidence --resamples --seed --index --missing --reader -o --output "
        "--report --aggregate --variable --overwrite --workers --scheduler --storage-option"
    ),
    "emulate": (
        "--dim --id --ignore --index --missing --reader --confidence -o --output --report "
        "--aggregate --variable --overwrite --workers --scheduler --storage-option --order "
        "--shapley --inputs --correlation"
    ),
    "pawn": (
        "--dim --id --ignore --index --missing --reader --confidence -o --output --report "
        "--aggregate --variable --overwrite --workers --scheduler --storage-option --interval "
        "--resamples --seed --bins --statistic"
    ),
    "delta": (
        "--dim --id --ignore --index --missing --reader --confidence -o --output --report "
        "--aggregate --variable --overwrite --workers --scheduler --storage-option --interval "
        "--resamples --seed --bins"
    ),
    "demo": "--folder -n --coarsen --overwrite",
}
RESULTS = {
    "analyze": (
        "bound doubtful factor factor_2 first_order first_order_ci first_order_se heavy_tailed "
        "higher_order_bound interaction interaction_ci interaction_se n_complete n_valid "
        "output_mean output_variance pair_total_order pair_total_order_ci pair_total_order_se "
        "second_order second_order_ci second_order_se spurious_correlation term total_order "
        "total_order_ci total_order_se | estimator scheme n order rank skipna interval confidence "
        "sampler seed xsobol_version"
    ),
    "convergence": (
        "bound doubtful factor first_order first_order_ci first_order_se heavy_tailed n n_valid "
        "output_mean output_variance total_order total_order_ci total_order_se | estimator scheme "
        "n order rank skipna interval confidence sampler seed xsobol_version"
    ),
    "screen": (
        "bound factor interaction_effect interaction_effect_ci interaction_effect_se mu mu_ci "
        "mu_se mu_star mu_star_ci mu_star_se n_valid sigma sigma_ci sigma_se signed | scheme n "
        "interval confidence sampler seed xsobol_version"
    ),
    "regress": (
        "bound factor n_valid output_mean r2 r2_adjusted r2_adjusted_ci r2_adjusted_se r2_ci "
        "r2_se src src_ci src_se | n interval confidence method rank xsobol_version"
    ),
    "correlation_ratio": (
        "bound factor first_order first_order_ci first_order_se heavy_tailed n_valid output_mean "
        "| n interval confidence method bins xsobol_version"
    ),
    "refine": (
        "bound doubtful factor first_order first_order_ci first_order_se heavy_tailed n_valid "
        "output_mean output_variance total_order total_order_ci total_order_se | estimator scheme "
        "n order rank skipna interval confidence sampler seed xsobol_version stopped runs "
        "max_runs tolerance"
    ),
    "analyze terms": "term term_bound term_bound_ci term_bound_se |",
    "analyze pooled": "first_order total_order | aggregate weighted resamples bootstrap_seed",
    "pawn": (
        "above_noise bound factor n_valid noise_floor output_mean pawn pawn_ci pawn_se | n "
        "interval confidence method bins statistic xsobol_version"
    ),
    "delta": (
        "above_noise bound delta delta_ci delta_se factor n_valid noise_floor output_mean | n "
        "interval confidence method xsobol_version"
    ),
    "uncertainty": (
        "n_valid output_mean output_quantiles output_sd quantile | method n xsobol_version"
    ),
    "indices": (
        "bound factor factor_2 first_order first_order_ci first_order_se n_valid output_mean "
        "output_variance pair_total_order pair_total_order_ci pair_total_order_se q2 second_order "
        "second_order_ci second_order_se total_order total_order_ci total_order_se | estimator n "
        "order interval confidence xsobol_version"
    ),
    "shapley": (
        "bound factor n_valid output_mean output_variance q2 shapley shapley_ci shapley_se "
        "unexplained | estimator n interval confidence xsobol_version"
    ),
    "effects": "factor input_value main_effect q2 quantile | estimator n xsobol_version",
}
TABLE = (
    "total_order total_order_low total_order_high first_order first_order_low first_order_high "
    "rank best_rank worst_rank fixable doubtful heavy_tailed n_valid"
)
ESTIMATORS = (
    "saltelli janon azzini homma homma-uncorrected sobol mauntz jansen martinez saltenis "
    "owen lamboni A1 A2 A3 B1 B2 B3 C1 C2 C3 D1 D2 D3"
)
MODEL = xs.models.Ishigami()


def outputs_of(scheme):
    design = xs.sample(MODEL.inputs, 64, scheme=scheme, rng=0).compute()
    return design, MODEL(**design)


@pytest.mark.parametrize("name", CALLS)
def test_calls(name):
    signature = inspect.signature(attrgetter(name)(xs))
    by_position, _, by_keyword = (part.split() for part in CALLS[name].partition("*"))
    bound = signature.bind(*by_position, **dict(zip(by_keyword, by_keyword)))
    assert all(argument == given for argument, given in bound.arguments.items())


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    assert set(ATTRIBUTES[name].split()) <= set(dir(getattr(xs, name)))


@pytest.mark.filterwarnings("ignore:The intervals are wide")
def test_the_columns_of_tables():
    design, outputs = outputs_of("saltelli")
    assert set(TABLE.split()) <= set(xs.table(xs.analyze(outputs)))
    runs = xs.run_table(design)
    assert runs.index.name == "run_id" and {"iteration", "run", "x1"} <= set(runs)


@pytest.mark.parametrize("name", FLAGS)
def test_flags(name):
    command = main.commands[name] if name else main
    assert set(FLAGS[name].split()) <= {flag for each in command.params for flag in each.opts}


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.filterwarnings("ignore::UserWarning")  # So few runs serve only to show the names.
def test_result_names(name, store):
    design, outputs = outputs_of("symmetric")
    members = design.sel(run="A", drop=True), outputs.sel(run="A", drop=True)
    result = {
        "analyze": lambda: xs.analyze(outputs, order=3, diagnostics=True),
        "convergence": lambda: xs.convergence(outputs),
        "screen": lambda: xs.screen(outputs),
        "regress": lambda: xs.regress(*members, dim="iteration"),
        "correlation_ratio": lambda: xs.correlation_ratio(*members, dim="iteration"),
        "analyze terms": lambda: xs.analyze(outputs, order=2, terms=[list(MODEL.inputs)]),
        "analyze pooled": lambda: xs.analyze(
            outputs.expand_dims(x=2), aggregate="x", interval="bootstrap", rng=0
        ),
        "pawn": lambda: xs.pawn(*members, dim="iteration", bins=4),
        "delta": lambda: xs.delta(*members, dim="iteration"),
        "uncertainty": lambda: xs.uncertainty(members[1], dim="iteration"),
        "indices": lambda: xs.emulate(*members, dim="iteration").indices(order=2),
        "shapley": lambda: xs.emulate(*members, dim="iteration").shapley(),
        "effects": lambda: xs.emulate(*members, dim="iteration").effects(),
        "refine": lambda: xs.refine(
            MODEL, MODEL.inputs, store=store, tolerance=0.5, max_runs=2000, vectorized=True, rng=0
        ),
    }[name]()
    variables, attrs = (set(part.split()) for part in RESULTS[name].split("|"))
    assert variables <= set(result.variables) and attrs <= set(result.attrs)


def test_a_designs_names():
    design = xs.sample(UNIT, 8, rng=0)
    assert {"iteration", "run", "scalar_input", "unit_cube", "unit_step"} <= set(design.coords)
    assert "trajectory_position" in xs.sample(UNIT, 8, scheme="trajectories", rng=0).coords
    assert {"runs", "effects", "economy", "explorativity", "discrepancy"} <= set(
        dir(xs.assess(design))
    )
    for sampler in ("sobol", "sobol-shifted", "lhs", "random"):
        assert xs.sample(UNIT, 8, sampler=sampler, rng=0).run.attrs["sampler"] == sampler
    assert xs.sample(UNIT, 8, sampler="sobol-consecutive", rng=0).run.attrs["sampler"] == "sobol"


@pytest.mark.parametrize("name", [*ESTIMATORS.split(), "control-variate"])
def test_estimators(name):
    design, outputs = outputs_of({"owen": "owen", "lamboni": "multi"}.get(name, "symmetric"))
    assert xs.analyze(outputs, estimator=name, design=design).estimator == name
