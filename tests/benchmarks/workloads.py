"""The inputs and outputs that the benchmarks share."""

import numpy as np

import xsobol as xs


def inputs(factors=10):
    return {f"x{i}": (0, 1) for i in range(factors)}


def gridded_model(cells, factors=10, dtype="float32"):
    """Smooth fields, with an interaction, that cost little to make."""
    patterns = (1.2 + np.sin(np.outer(np.arange(1, factors + 2), np.linspace(0, 9, cells)))).astype(
        dtype
    )

    def model(**x):
        values = [np.asarray(each, dtype) for each in x.values()]
        return np.einsum("fs,fc->sc", np.stack([*values, 4 * values[0] * values[1]]), patterns)

    return model


def outputs_for(cells, *, n=1024, factors=10, dtype="float32", scheme="saltelli"):
    design = xs.sample(inputs(factors), n, scheme=scheme, rng=0)
    model = gridded_model(cells, factors, dtype)
    return xs.evaluate(model, design, vectorized=True).reset_coords(drop=True).compute()
