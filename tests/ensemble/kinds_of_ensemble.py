"""Tables of each kind that users bring, whose inputs are all uniform from 0 to 1."""

import numpy as np
import pandas as pd
from SALib.sample import morris, sobol
from scipy import special
from scipy.stats import qmc

import xsobol as xs

NAMES = list("abcdefgh")
UNIT = dict.fromkeys(NAMES, (0, 1))
_PROBLEM = {"num_vars": 8, "names": NAMES, "bounds": [[0, 1]] * 8}


def _plain(design):
    return xs.run_table(design)[NAMES].to_numpy()


def random(rng):
    return rng.random((256, 8))


def latin_hypercube(rng):
    return qmc.LatinHypercube(8, rng=rng).random(256)


def sobol_points(rng):
    return _plain(xs.sample(UNIT, 256, scheme="ensemble", rng=rng))[:, rng.permutation(8)]


def pick_freeze(rng):
    return _plain(xs.sample(UNIT, 64, sampler="random", rng=rng))


def pick_freeze_of_sobol_points(rng):
    return _plain(xs.sample(UNIT, 64, rng=rng))


def pick_freeze_of_salib(rng):
    return sobol.sample(_PROBLEM, 64, seed=int(rng.integers(2**31)))


def replicates(rng):
    return np.tile(rng.random((80, 8)), (5, 1))


def replicates_with_a_seed(rng):
    values = replicates(rng)
    values[:, -1] = rng.random(len(values))
    return values


def near_duplicates(rng):
    return replicates(rng) + rng.normal(0, 0.002, (400, 8))


def markov_chain(rng):
    scores = rng.normal(size=(2000, 8))
    for step in range(1, len(scores)):
        scores[step] = 0.85 * scores[step - 1] + (1 - 0.85**2) ** 0.5 * scores[step]
    return special.ndtr(scores)


def one_at_a_time(rng):
    levels = np.sort(rng.random(6))
    return np.vstack([np.where(np.arange(8) == i, levels[:, None], 0.5) for i in range(8)])


def trajectories(rng):
    return morris.sample(_PROBLEM, 20, seed=int(rng.integers(2**31)))


def scenarios_by_policies(rng):
    scenarios, policies = rng.random((12, 4)), rng.random((25, 4))
    return np.hstack([np.repeat(scenarios, 25, axis=0), np.tile(policies, (12, 1))])


FAIR = (random, latin_hypercube, sobol_points)
REPEATING = (
    pick_freeze,
    pick_freeze_of_sobol_points,
    pick_freeze_of_salib,
    replicates,
    replicates_with_a_seed,
    near_duplicates,
    markov_chain,
)
UNFIT = (one_at_a_time, trajectories, scenarios_by_policies)


def table_of(kind, seed):
    return pd.DataFrame(kind(np.random.default_rng(seed)), columns=NAMES)


def linear(table):
    return 2 * table.a + table.b + 0.6 * table.c + 0.4 * table.d


LINEAR_SHARES = np.array([4, 1, 0.36, 0.16, 0, 0, 0, 0]) / 5.52


def product(table):
    return 4 * (table.a - 0.4) * (table.b - 0.5) + 0.3 * table.c + 0.2 * table.d


PRODUCT_SHARES = np.array([0, 0.16, 0.09, 0.04, 0, 0, 0, 0]) / (0.29 + 16 / 12)
