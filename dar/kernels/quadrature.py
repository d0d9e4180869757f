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
    scales = np.empty(len(nodes))
    posterior, product = np.empty(len(nodes)), np.empty(len(nodes))
    polynomials = np.ones((1 + loadings.shape[1], len(nodes)))
    odds = np.empty(len(y))
    for i in range(len(y)):
        odds[i] = exp(min(predictor[i], 300.0))
    for c in range(len(modes)):
        mode, precision, first, end = modes[c], 1.0, starts[c], starts[c + 1]
        low, high = -np.inf, np.inf
        for _ in range(_MOST_STEPS):
            slope, precision, scale = mode / variance, 1 / variance, exp(mode)
            for i in range(first, end):
                mean, spread = _mean_and_variance(odds[i] * scale, sizes[i])
                slope, precision = slope + counts[i] * (mean - y[i]), precision + counts[i] * spread
            low, high = (low, mode) if slope > 0 else (mode, high)
            step = min(max(slope / precision, -3.0), 3.0)
            if not abs(step) > 1e-7:
                mode -= step
                break
            mode = mode - step if low < mode - step < high else (low + high) / 2
        modes[c], width = mode if abs(mode) < 100 else 0.0, np.sqrt(2 / precision)
        cases, linear, scale = 0.0, 0.0, exp(mode)
        for i in range(first, end):
            cases, linear = cases + counts[i] * y[i], linear + counts[i] * y[i] * predictor[i]
            odds[i] = min(odds[i] * scale, 1e130)
        for k in range(len(nodes)):
            effect = mode + width * nodes[k]
            scales[k], product[k] = exp(min(width * nodes[k], 50.0)), 1.0
            posterior[k] = log_weights[k] + width * nodes[k] * cases - effect**2 / (2 * variance)
        expected = 0.0
        for i in range(first, end):
            own, power = odds[i], counts[i] * sizes[i]
            if not power:
                expected += counts[i] * own
            elif power == 1.0 and product[-1] < 1e100:  # Such rows need no logarithm.
                for k in range(len(nodes)):
                    product[k] *= 1 + own * scales[k]
            else:
                for k in range(len(nodes)):
                    posterior[k] -= power * np.log1p(own * scales[k])
        # Relative to the mode, since the terms of large counts would cancel and leave rounding.
        # Only those need expm1, which would slow a fit of small counts by a sixth.
        if expected > 1e3:
            for k in range(len(nodes)):
                posterior[k] -= expected * np.expm1(min(width * nodes[k], 50.0))
        else:
            for k in range(len(nodes)):
                posterior[k] -= expected * (scales[k] - 1)
        linear += mode * cases - expected
        top, total = posterior[0], 0.0
        for k in range(len(nodes)):
            top = max(top, posterior[k])
        for k in range(len(nodes)):
            posterior[k] = exp(posterior[k] - top) / product[k]
            total += posterior[k]
        likelihoods[c] = linear + top + np.log(total * width / np.sqrt(2 * np.pi * variance))
        for k in range(len(nodes)):
            posterior[k] *= 1 / total
        _orthonormalize(nodes, posterior, polynomials)
        for i in range(first, end):
            own, size, mean_sum, spread_sum = odds[i], sizes[i], 0.0, 0.0
            for k in range(len(nodes)):
                mean, spread = _mean_and_variance(own * scales[k], size)
                product[k] = posterior[k] * mean
                mean_sum, spread_sum = mean_sum + product[k], spread_sum + posterior[k] * spread
            gradient[i], curvature[i] = counts[i] * (mean_sum - y[i]), counts[i] * spread_sum
            for degree in range(1, len(polynomials)):
                loadings[i, degree - 1] = counts[i] * dot(product, polynomials[degree])


@kernel
def hessian_products(
    rows: Ints, starts: Ints, curvature: Floats, loadings: Floats, vectors: Floats
) -> Floats:
    """Each vector times diag(curvature), less LLᵀ for each cluster's three loadings L."""
    out = np.zeros(vectors.shape)
    for v in range(len(vectors)):
        for c in range(len(starts) - 1):
            first, second, third = 0.0, 0.0, 0.0
            for i in range(starts[c], starts[c + 1]):
                value = vectors[v, rows[i]]
                first, second = first + loadings[i, 0] * value, second + loadings[i, 1] * value
                third += loadings[i, 2] * value
            for i in range(starts[c], starts[c + 1]):
                shared = first * loadings[i, 0] + second * loadings[i, 1] + third * loadings[i, 2]
                out[v, rows[i]] = curvature[i] * vectors[v, rows[i]] - shared
    return out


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
