"""The emulator's honesty over generated models, inputs and ensembles.

python -m tests.emulator.sweep [cases of each kind of ensemble] [first seed]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import xsobol as xs
from tests.emulator.generated import ENSEMBLE_KINDS, INPUT_KINDS, TERMS, Model
from tests.support import INDICES

MEMBERS = {30: 0.16, 64: 0.24, 128: 0.26, 256: 0.24, 512: 0.09, 2000: 0.01}
INPUTS = {2: 0.15, 3: 0.2, 5: 0.25, 8: 0.2, 15: 0.12, 30: 0.05, 45: 0.03}
"""With the chance of each."""
ORDINARY = ("default_design", "sobol", "latin_hypercube", "random")
KINDS = (
    *ENSEMBLE_KINDS,
    "replicates_with_seed",
    "default_design",
    "correlated_group",
    "tied_category",
)


class Case(NamedTuple):
    ensemble: str
    input_kind: str
    members: int
    inputs: int
    terms: str
    noisy: bool
    seed: int


def cases(count, first_seed=0, *, members=MEMBERS, inputs=INPUTS):
    """So many of each kind of ensemble, and half as many again of the ordinary ones."""

    def pick(generator, chances):
        return int(generator.choice(list(chances), p=list(chances.values())))

    for number, name in enumerate(KINDS):
        for seed in range(first_seed, first_seed + count + count // 2 * (name in ORDINARY)):
            generator = np.random.default_rng([number, seed])
            yield Case(
                ensemble=name,
                input_kind=list(INPUT_KINDS)[seed % len(INPUT_KINDS)],
                members=pick(generator, members),
                inputs=pick(generator, inputs),
                terms=str(generator.choice([*TERMS, "mixed", "mixed"])),
                noisy=bool(generator.random() < 0.35),
                seed=1000 * seed + number,
            )


def study(case):
    """The model, and the arguments of `emulate` for an ensemble of it."""
    generator = np.random.default_rng(case.seed)
    shapes = tuple(TERMS) if case.terms == "mixed" else (case.terms,)
    model = Model.random(generator, case.inputs, case.input_kind, shapes=shapes, noisy=case.noisy)
    if case.ensemble == "default_design":
        design = xs.sample(model.inputs, case.members, scheme="ensemble", rng=case.seed).compute()
        outputs = model(
            pd.DataFrame({name: design[name][:, 0] for name in model.inputs}), generator
        )
        return model, {"table": design, "outputs": design.x0.copy(data=outputs.values[:, None])}

    kind = ENSEMBLE_KINDS.get(case.ensemble.removesuffix("_with_seed"), ENSEMBLE_KINDS["random"])
    quantiles = kind(generator, case.members, case.inputs)
    table, distributions, groups = model.table(quantiles), dict(model.inputs), None
    outputs = model(table, generator)
    if case.ensemble == "replicates_with_seed":
        table["seed"] = generator.permutation(len(table))
    elif case.ensemble == "correlated_group":
        # Two normal inputs that correlate by 0.8 stand for the first, which follows their sum.
        common, apart = special.ndtri(quantiles[:, 0]), generator.normal(size=len(table))
        table["p"], table["q"] = (0.9**0.5 * common + sign * 0.1**0.5 * apart for sign in (1, -1))
        del table["x0"], distributions["x0"]
        distributions, groups = (
            distributions | dict.fromkeys("pq", stats.norm()),
            {"x0": ["p", "q"]},
        )
    elif case.ensemble == "tied_category":
        blurred = quantiles[:, 0] + generator.normal(0, 0.1, len(table))
        table["soil"] = np.array(["sand", "clay", "loam"])[np.digitize(blurred, [0.3, 0.7])]
        table, distributions["p"] = table.rename(columns={"x0": "p"}), distributions.pop("x0")
        groups = {"x0": ["p", "soil"]}
    return model, {
        "table": table,
        "outputs": outputs,
        "distributions": distributions,
        "groups": groups,
    }


def emulated(arguments):
    """The indices, or None if there are too few members for any."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return xs.emulate(**arguments).indices()
    except ValueError as error:
        if "too few" not in str(error):
            raise
        return None


def judged(model, found):
    if found is None:
        return {"flagged": True}
    found, exact = found.sel(factor=list(model.inputs)), model.exact
    estimates = np.array([found[name] for name in INDICES])
    low, high = np.moveaxis([found[f"{name}_ci"] for name in INDICES], -1, 0)
    outside, counted = np.maximum(low - exact, exact - high), exact > 0.01
    return {
        "flagged": bool(found.get("doubtful", np.False_).any()),
        "doubt": found.attrs.get("doubt"),
        "q2": float(found.q2),
        "error": abs(estimates - exact).mean(),
        "covered": (outside[counted] <= 0).mean(),
        "outside": outside.max(),
        "width": (high - low)[counted].mean(),
        "inert": estimates[exact == 0].max(initial=0),
    }


def run(case):
    model, arguments = study(case)
    return case._asdict() | judged(model, emulated(arguments))


def summary(results, by):
    """All but the first two columns are of the results with no flag."""
    trusted = results[~results.flagged].assign(far=lambda each: each.outside > 0.05).groupby(by)
    return pd.DataFrame(
        {
            "cases": results.groupby(by).size(),
            "flagged": results.groupby(by).flagged.mean(),
            "covered": trusted.covered.mean(),
            "over 0.05 outside": trusted.far.sum(),
            "farthest outside": trusted.outside.max().clip(lower=0),
            "mean error": trusted.error.mean(),
            "mean width": trusted.width.mean(),
        }
    )


def errors_by_members(count, sizes=(32, 64, 128, 256, 512)):
    """The same models from more and more members, as (model, members)."""
    models = [
        case for case in cases(count, inputs={3: 0.4, 8: 0.6}) if case.ensemble == ORDINARY[0]
    ]
    return pd.DataFrame({n: [run(c._replace(members=n))["error"] for c in models] for n in sizes})


def errors_by_waves(count):
    """The error from the first wave alone and from all three, for each model."""
    rows = []
    for case in cases(count, members={96: 0.5, 192: 0.5}, inputs={3: 0.3, 5: 0.4, 8: 0.3}):
        if case.ensemble == "waves":
            model, whole = study(case)
            first = whole | {key: whole[key][: case.members // 3] for key in ("table", "outputs")}
            rows.append([judged(model, emulated(each))["error"] for each in (first, whole)])
    return pd.DataFrame(rows, columns=["first wave", "all waves"])


def show(results):
    results = results.assign(all="all")
    for by in ("ensemble", "input_kind", "terms", "noisy", "members", "inputs", "all"):
        print(f"\n{summary(results, by).round(3).to_string()}")
    ordinary = results.ensemble.isin(ORDINARY)
    plain = results[ordinary & results.input_kind.isin(["bounded", "normal"])]
    print(
        f"\nOrdinary, with bounded or normal inputs: {plain.flagged.sum()} of {len(plain)} flagged"
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    first_seed = int(sys.argv[2]) if sys.argv[2:] else 200
    with ProcessPoolExecutor(2) as pool:
        show(pd.DataFrame(pool.map(run, cases(count, first_seed), chunksize=4)))
    for errors in (errors_by_members(count // 4), errors_by_waves(count)):
        print(f"\n{errors.agg(['mean', 'median', 'max']).round(4).to_string()}")
