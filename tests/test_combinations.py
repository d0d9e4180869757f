"""Any combination of options gives a certified fit, or a dar error."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dar

N, P = 72, 6
GROUPS, PERIODS = np.arange(N) // 6, np.arange(N) % 6
FAMILIES = "gaussian binomial poisson gamma negative_binomial cox quantile huber tweedie probit"
# Each option is left at its default, or else takes one of these values.
CHOICES = {
    "h": ["cluster_means", "pca", "kinship", "spectral", "splines", "subgroup_indicators"],
    "k": ["cov", "identity", "pooled_cov", "weak_directions"],
    "groups": [GROUPS] * 3,
    "absorb": [GROUPS, PERIODS, [GROUPS, PERIODS]],
    "random": [GROUPS, False, [GROUPS, PERIODS], dar.Effect(GROUPS, slopes=["x0"])],
    "penalty": ["scad", "mcp"],
    "nuisance_penalty": ["ridge", "mcp"],
    "lambda1": [0, 0.05, [0.3, 0.1, 0.03]],
    "unpenalized": ["x0", ["x0", "x1"]],
    "penalty_factor": [{"x2": 3, "x3": np.inf}],
    "blocks": [np.arange(P) // 2],
    "tune": ["aic", "ebic", "plugin"],
    "rule": ["min", "1se", "paired"],
    "relax": [True, False],
    "iterate": ["min"],
    "weights": [1 + np.arange(N) % 3, np.linspace(0, 2, N)],
    "offset": [np.sin(np.arange(N)) / 4],
    "standardize": [False],
    "intercept": [False],
}


def outcome(family, eta, rng):
    if family in ("binomial", "probit"):
        return eta + rng.logistic(size=N) > 0
    if family in ("poisson", "negative_binomial", "tweedie"):
        return rng.poisson(np.exp(eta) * rng.gamma(4, 0.25, N))
    if family == "cox":
        return np.column_stack([rng.exponential(np.exp(-eta)), rng.random(N) < 0.8])
    return rng.gamma(3, np.exp(eta)) if family == "gamma" else eta + rng.normal(size=N)


def drawn(seed):
    rng = np.random.default_rng(seed)
    family, latent = str(rng.choice(FAMILIES.split())), rng.normal(size=12)[GROUPS]
    X = rng.normal(size=(N, P)) + 0.5 * latent[:, None]
    y = outcome(family, 0.6 * X[:, 0] + 0.4 * latent, rng)
    options = {"family": family, "cv": 3}
    for name, values in CHOICES.items():
        if rng.random() < (0.6 if name in ("h", "groups") else 0.2):
            options[name] = values[rng.integers(len(values))]
    forms = [np.asarray, lambda X: pd.DataFrame(X).add_prefix("x"), sparse.csr_array]
    return forms[rng.integers(3)](X), y, options


@pytest.mark.parametrize("seed", range(int(os.environ.get("DAR_COMBINATIONS", 60))))
def test_a_fit_is_certified_or_refused(seed):
    X, y, options = drawn(seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", dar.DarWarning)
        try:
            fit = dar.fit(X, y, **options)
        except dar.InputError as error:
            assert "stopped short" not in str(error)
            return
    assert fit.kkt < 1e-6 or any("diverges" in str(each.message) for each in said)
    assert np.isfinite(fit.coef).all()
    assert fit.family.name in str(fit)
