from dataclasses import replace
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dar
from dar import simulate

GENERATORS = [
    "clustered",
    "frailty",
    "causal",
    "subgroups",
    "missing_outcomes",
    "informative_censoring",
]


@pytest.mark.parametrize("name", GENERATORS)
def test_a_seed_fixes_the_data(name):
    first, again, other = (getattr(simulate, name)(p=50, random_state=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.X, again.X)
    np.testing.assert_array_equal(first.y, again.y)
    assert not first.X.equals(other.X)


@pytest.mark.parametrize(
    "generate",
    [partial(simulate.clustered, m=5000), partial(simulate.causal, "outcome", n=20_000, proxies=2)],
)
def test_the_stated_truth_is_the_truth(generate):
    data = generate(p=20)
    ols = sm.OLS(data.y - data.latent, sm.add_constant(data.X)).fit()
    assert ((ols.params - data.coef) / ols.bse).abs().max() < 4
    assert ols.scale == pytest.approx(1, abs=0.04)


def test_the_covariates_have_the_papers_precision():
    X = simulate.clustered(m=10_000, p=20, p0=0).X
    expected = np.kron(np.eye(4), 0.5 + 0.5 * np.eye(5))
    np.testing.assert_allclose(np.linalg.inv(X.cov()), expected, atol=0.03)


@pytest.mark.parametrize(
    ("setting", "low", "high"), [("independent", 0, 0.1), ("endogenous", 0.8, 1)]
)
def test_only_the_endogenous_means_go_with_the_latent_effect(setting, low, high):
    data = simulate.clustered(setting, m=2000, p=100)
    assert low <= abs(np.corrcoef(data.X.mean(axis=1), data.latent)[0, 1]) < high


def test_a_study_scores_what_a_direct_fit_gives():
    small = partial(simulate.clustered, m=40, p=30)
    means = {"h": "cluster_means", "random": False}
    methods = {"means": means, "own": lambda data: {"rows": len(data.y)}}
    table = simulate.study({"small": small}, methods, replications=[7], rules=["min", "1se"])
    data = small(random_state=7)
    fit = dar.fit(data.X, data.y, groups=data.groups, rule="1se", random_state=7, **means)
    row = table.set_index(["method", "rule"]).loc["means", "1se"]
    assert row["false_positives"] == len(set(fit.selected) - set(data.support))
    assert row["l1_error"] == pytest.approx(np.abs(fit.coef - data.coef).sum())
    assert row["rmse"] == pytest.approx(
        np.sqrt(np.mean((data.y - fit.predict(data.X, data.groups)) ** 2))
    )
    assert len(table) == 3 and table["rows"].max() == 160


def test_a_summary_has_means_and_monte_carlo_errors():
    errors = np.random.default_rng(0).normal(0.2, size=50)
    table = pd.DataFrame({"setting": "s", "method": "m", "replication": range(50), "error": errors})
    table["covered"] = (abs(errors) < 1).astype(object)
    row = simulate.summary(table).loc["s", "m"]
    np.testing.assert_allclose(row["bias"], [errors.mean(), errors.std(ddof=1) / 50**0.5])
    root = np.sqrt(np.mean(errors**2))
    np.testing.assert_allclose(
        row["root_mse"], [root, (errors**2).std(ddof=1) / 50**0.5 / 2 / root]
    )
    assert row["covered", "mean"] == np.mean(abs(errors) < 1)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_study_runs_on_a_backend_that_returns_no_generator():
    small, methods = partial(simulate.clustered, m=20, p=20), {"lasso": {"lambda1": 0.1}}
    with joblib.parallel_config(backend="multiprocessing"):
        table = simulate.study(small, methods, replications=3, n_jobs=2)
    expected = simulate.study(small, methods, replications=3, progress=True)
    np.testing.assert_allclose(table["l1_error"], expected["l1_error"])


def test_a_selection_is_scored_by_its_sets():
    data = simulate.clustered(m=60, p=20, p0=0)
    found = dar.select(data.X.assign(twin=data.X["x15"]), data.y, groups=data.groups)
    # With x16 declared null, its set is a false one. The twin shares the true set of x15.
    told = replace(data, coef=data.coef.where(data.coef.index != "x16", 0.0))
    row = simulate.study(lambda random_state: told, {"m": lambda _: found}, replications=1).iloc[0]
    assert (row["true_positives"], row["false_positives"]) == (5, 1)
    assert row["set_size"] == pytest.approx(7 / 6)
