"""Tunes a kernel to the likelihood of some cells, each with its own mean and variance."""

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from xsobol.array_types import Array
from xsobol.emulator.process.kernel import Kernel, factors_of, joined, strips
from xsobol.emulator.process.kriging import Precision, gap_root, gaps_of

_INPUT_BOUNDS = np.log([(1e-7, 30), (1e-8, 30), (0.3, 30)])
_NUGGET_BOUNDS = np.log((1e-6, 1e3))
_SPREAD = np.array([4.0, 4.0, 1.0])
"""The prior's standard deviation for the logarithms of an input's line, curve and bend."""
_CURVE_SPREAD = 2.5
"""And for the ratio of its curve to its line: an input that has one tends to have both."""
_MOST_STEPS = 80
_PATIENCE = 3
_LEAST_NUGGET_IN_FLOAT32 = 2e-3
"""Above this share, the kernel's rounding in float32 is lost in the nugget."""
_MOST_IN_FLOAT32 = 1e12


def tune(start: Kernel, features: Array, values: Array, *, least_gain: float) -> Kernel:
    """The most probable kernel for standardised values over (cell, member).

    It stops when a few steps together have gained less log likelihood than `least_gain`.
    """
    posterior = Posterior(start, features, values)
    history: list[float] = []

    def stop_when_flat(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        if len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] < least_gain:
            raise StopIteration

    found = optimize.minimize(
        posterior,
        start.parameters,
        jac=True,
        method="L-BFGS-B",
        bounds=[*np.tile(_INPUT_BOUNDS, (len(start.orders), 1)), _NUGGET_BOUNDS],
        callback=stop_when_flat,
        options={"maxiter": _MOST_STEPS, "maxcor": 30},
    )
    return Kernel(start.orders, found.x)


def independent_cells(values: Array) -> float:
    """How many unrelated cells these standardised ones are worth."""
    products = values @ values.T
    return float(np.trace(products) ** 2 / (products**2).sum())


class Posterior:
    """Minus the log posterior of a kernel's parameters, with its gradient."""

    def __init__(self, start: Kernel, features: Array, values: Array) -> None:
        self._orders, self._features = start.orders, features
        self._rough_features = features.astype(np.float32)
        self._gaps = gaps_of(np.isnan(values))
        self._freedom = np.isfinite(values).sum(axis=1) - 1
        self._values = np.nan_to_num(values)
        # Neighbouring cells repeat each other, and must not drown the prior.
        self._cell_weight = independent_cells(self._values) / len(values)
        self._strips = strips(features, features)
        self._expected = Kernel.untuned(start.orders, 1).by_input - [2, 2, 0]

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        kernel = Kernel(self._orders, parameters)
        is_noisy = kernel.nugget_share > _LEAST_NUGGET_IN_FLOAT32
        has_room = kernel.variance(self._features).max() < _MOST_IN_FLOAT32
        features = self._rough_features if is_noisy and has_room else self._features
        covariance = self._upper_covariance(kernel, features)
        try:
            precision = Precision.of(covariance, kernel.nugget)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(parameters)
        deviance, by_covariance = self._deviance(precision)
        slopes = self._by_spectra(kernel, features, by_covariance)
        gradient = kernel.chain_rule(slopes, np.trace(by_covariance))
        penalty, penalty_gradient = self._prior(kernel)
        half = self._cell_weight / 2
        return half * deviance + penalty, half * gradient + penalty_gradient

    def _upper_covariance(self, kernel: Kernel, features: Array) -> Array:
        covariance = np.zeros((features.shape[1],) * 2)
        for strip in self._strips:
            later = slice(strip.start, None)
            covariance[strip, later] = joined(kernel.terms(features[:, strip], features[:, later]))
        return covariance

    def _deviance(self, precision: Precision) -> tuple[float, Array]:
        """The cells' summed deviance, and its gradient by the covariance matrix."""
        weights = self._values @ precision.matrix
        log_determinant = len(weights) * precision.log_determinant
        gap_directions = []
        for gap in self._gaps:
            root = gap_root(precision, gap)
            lost = lapack.dtrtrs(root, precision.matrix[gap.members], lower=True)[0]
            weights[gap.cells] -= self._values[gap.cells] @ lost.T @ lost
            log_determinant += 2 * len(gap.cells) * np.log(root.diagonal()).sum()
            gap_directions.append(np.sqrt(len(gap.cells)) * lost)
        squares = np.einsum("cm,cm->c", weights, self._values)
        scaled = weights * np.sqrt(self._freedom / squares)[:, None]
        directions = np.vstack([scaled, *gap_directions])
        gradient = len(weights) * precision.matrix - directions.T @ directions
        return self._freedom @ np.log(squares) + log_determinant, gradient

    def _by_spectra(self, kernel: Kernel, features: Array, by_covariance: Array) -> Array:
        """The covariance changes with an input's C by the product of the other factors."""
        slopes = np.zeros_like(kernel.spectra)
        for strip in self._strips:
            rows, later = features[:, strip], features[:, strip.start :]
            both_triangles = by_covariance[strip, strip.start :].astype(features.dtype)
            both_triangles[:, rows.shape[1] :] *= 2
            factors = factors_of(kernel.terms(rows, later))
            by_term = np.divide(both_triangles * factors.prod(axis=0), factors, out=factors)
            slopes += np.einsum("irf,irf->if", rows, by_term @ later)
        return slopes

    def _prior(self, kernel: Kernel) -> tuple[float, Array]:
        offsets = kernel.by_input - self._expected
        gradient = offsets / _SPREAD**2
        ratio = (offsets[:, 1] - offsets[:, 0]) / _CURVE_SPREAD
        penalty = ((offsets * gradient).sum() + ratio @ ratio) / 2
        gradient[:, :2] += np.outer(ratio / _CURVE_SPREAD, [-1, 1])
        return penalty, np.append(gradient, 0)
