"""Adaptive Gauss-Hermite quadrature over a normal random intercept (Liu and Pierce, 1994).

Each loss here is a·softplus(η + c) − y·η, or exp(η) − y·η for Poisson, up to a constant.
"""

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.exponential import exp
from dar.kernels.jit import formula, inlined, kernel
from dar.kernels.products import add_multiple, dot

_MOST_STEPS = 100


@formula
def _mean_and_variance(odds: float, size: float) -> tuple[float, float]:
    """The first two derivatives of the loss's first term. A size of 0 stands for Poisson."""
    rest = 1 / (1 + odds) if size else 1.0
    mean = odds * rest * (size if size else 1.0)
    return mean, mean * rest


@kernel
def integrate(
    rows: tuple[Floats, Floats, Floats, Floats],
    starts: Ints,
    variance: float,
    rule: tuple[Floats, Floats],
    modes: Floats,
    out: tuple[Floats, Floats, Floats, Floats],
) -> None:
    """For rows (η + c, y, a, count) that are sorted by cluster. `modes` are improved in place.

    `out` gets each cluster's log marginal likelihood, and each row's posterior means of the loss's
    two derivatives. Its last part gets the first derivative's coefficients on the posterior's first
    few orthonormal polynomials in the effect, whose products sum to the rows' covariance.
    """
    (predictor, y, sizes, counts), (nodes, log_weights) = rows, rule
    likelihoods, gradient, curvature, loadings = out
    effects, scales = np.empty(len(nodes)), np.empty(len(nodes))
    posterior, product = np.empty(len(nodes)), np.empty(len(nodes))
    polynomials = np.ones((1 + loadings.shape[1], len(nodes)))
    for c in range(len(modes)):
        mode, precision, first, end = modes[c], 1.0, starts[c], starts[c + 1]
        low, high = -np.inf, np.inf
        for _ in range(_MOST_STEPS):
            slope, precision = mode / variance, 1 / variance
            for i in range(first, end):
                mean, spread = _mean_and_variance(exp(min(predictor[i] + mode, 300.0)), sizes[i])
                slope, precision = slope + counts[i] * (mean - y[i]), precision + counts[i] * spread
            low, high = (low, mode) if slope > 0 else (mode, high)
            step = min(max(slope / precision, -3.0), 3.0)
            if not abs(step) > 1e-7:
                mode -= step
                break
            mode = mode - step if low < mode - step < high else (low + high) / 2
        modes[c], width = mode if abs(mode) < 100 else 0.0, np.sqrt(2 / precision)
        for k in range(len(nodes)):
            effects[k] = mode + width * nodes[k]
            scales[k], product[k] = exp(min(effects[k] - mode, 50.0)), 1.0
            posterior[k] = log_weights[k] - effects[k] * effects[k] / (2 * variance)
        bound = 1.0
        for i in range(first, end):
            odds, power = exp(min(predictor[i] + mode, 300.0)), counts[i] * sizes[i]
            for k in range(len(nodes)):
                posterior[k] += counts[i] * y[i] * (predictor[i] + effects[k])
            if not power:
                for k in range(len(nodes)):
                    posterior[k] -= counts[i] * odds * scales[k]
            elif power == 1.0 and bound < 1e100:  # Logistic rows share one logarithm.
                for k in range(len(nodes)):
                    product[k] *= 1 + odds * scales[k]
                bound = product[-1]
            else:
                for k in range(len(nodes)):
                    posterior[k] -= power * np.log1p(odds * scales[k])
        top, total = -np.inf, 0.0
        for k in range(len(nodes)):
            posterior[k] -= np.log(product[k]) if bound > 1.0 else 0.0
            top = max(top, posterior[k])
        for k in range(len(nodes)):
            posterior[k] = exp(posterior[k] - top)
            total += posterior[k]
        likelihoods[c] = top + np.log(total * width / np.sqrt(2 * np.pi * variance))
        for k in range(len(nodes)):
            posterior[k] /= total
        _orthonormalize(nodes, posterior, polynomials)
        for i in range(first, end):
            odds, mean_sum, spread_sum = exp(min(predictor[i] + mode, 300.0)), 0.0, 0.0
            for k in range(len(nodes)):
                mean, spread = _mean_and_variance(odds * scales[k], sizes[i])
                product[k] = posterior[k] * mean
                mean_sum, spread_sum = mean_sum + product[k], spread_sum + posterior[k] * spread
            gradient[i], curvature[i] = counts[i] * (mean_sum - y[i]), counts[i] * spread_sum
            for degree in range(1, len(polynomials)):
                loadings[i, degree - 1] = counts[i] * dot(product, polynomials[degree])


@inlined
def _orthonormalize(nodes: Floats, weights: Floats, polynomials: Floats) -> None:
    """Gram-Schmidt on rising powers of the nodes. Row 0 is all ones."""
    for degree in range(1, len(polynomials)):
        new = polynomials[degree]
        for k in range(len(nodes)):
            new[k] = nodes[k] * polynomials[degree - 1, k]
        for lower in range(degree + 1):
            overlap = 0.0
            for k in range(len(nodes)):
                overlap += weights[k] * new[k] * polynomials[lower, k]
            # Against itself this divides by the norm.
            multiple = -overlap if lower < degree else 1 / np.sqrt(overlap + 1e-300) - 1
            add_multiple(new, multiple, polynomials[lower])
