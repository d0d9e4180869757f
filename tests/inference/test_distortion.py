import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dar
from dar.inference.refit import refit
from dar.inference.score_test import _own_pull
from dar.inference.subject import Subject


def means_fit(data, **more):
    return dar.fit(
        data.X, data.y, family=data.family, h="cluster_means", groups=data.groups, **more
    )


@pytest.mark.parametrize(
    "more", [{"relax": False, "rule": "1se"}, {"k": "cov", "iterate": "min"}, {"lambda1": 0.1}]
)
def test_the_plain_fit_is_the_lasso_on_the_same_folds(more):
    data = dar.simulate.clustered(m=100, p=100)
    result = dar.distortion(fit := means_fit(data, **more))
    plain = dar.fit(data.X, data.y, groups=data.groups, lambda1=more.get("lambda1"))
    pd.testing.assert_series_equal(result.plain.coef, plain.coef, atol=1e-8)
    np.testing.assert_allclose(result.plain.predict(data.X), plain.predict(data.X), atol=1e-7)
    assert set(result.dropped) == set(plain.selected) - set(fit.selected)
    assert set(result.added) == set(fit.selected) - set(plain.selected)
    latent, structural = np.var(fit.latent), np.var(data.X @ fit.coef)
    assert result.latent_share == pytest.approx(latent / (latent + structural))
    assert result.p_value < 0.01
    assert "H matters," in repr(result) and "<table" in result._repr_html_()


def test_an_independent_random_effect_is_no_distortion():
    draws = (dar.simulate.clustered("independent", m=60, p=80, random_state=s) for s in range(40))
    p_values = np.array([dar.distortion(means_fit(data, lambda1=0.2)).p_value for data in draws])
    assert np.mean(p_values <= 0.05) <= 0.15
    assert 0.35 < p_values.mean() < 0.7


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "quantile"])
def test_it_finds_a_missing_feature_in_every_family(family):
    data = dar.simulate.clustered(m=500, p=20, family=family.replace("quantile", "gaussian"))
    H = pd.DataFrame({"noise": np.sin(np.arange(2000)), "latent": data.latent})
    result = dar.distortion(dar.fit(data.X, data.y, family=family, h=H, groups=data.groups))
    assert result.p_value < 0.01 and result.strongest == "latent"


def test_features_in_the_span_of_x_are_tested_against_the_selected_covariates():
    data = dar.simulate.clustered(m=200, p=60, p0=60)
    assert dar.distortion(dar.fit(data.X, data.y, h="pca")).p_value < 0.01


def test_sparse_x():
    data = dar.simulate.clustered(m=100, p=60)
    fit = dar.fit(sparse.csr_array(data.X), data.y, h="cluster_means", groups=data.groups)
    expected = dar.distortion(means_fit(data))
    assert dar.distortion(fit).dropped == expected.dropped


def test_a_fit_without_h_is_refused():
    data = dar.simulate.clustered(m=30, p=20)
    with pytest.raises(dar.InputError, match="no features H"):
        dar.distortion(dar.fit(data.X, data.y))


def test_a_share_of_the_score_is_that_of_a_refit_without_its_cluster():
    data = dar.simulate.clustered(m=400, p=20)
    subject = Subject(means_fit(data, random=False), "test").whole
    null = refit(subject, np.append(np.arange(20), subject.problem.intercept_column))
    Z, own = np.c_[data.X, np.ones(1600)], data.groups == 7
    with_it, without = (np.linalg.lstsq(Z[s], data.y[s], rcond=None)[0] for s in (..., ~own))
    # To first order, so up to a factor of 1 − H for the cluster's block H of the hat matrix.
    hat = Z[own] @ np.linalg.solve(Z.T @ Z, Z[own].T)
    expected = (np.eye(4) - hat) @ Z[own] @ (without - with_it)
    np.testing.assert_allclose(_own_pull(subject, null)[own], expected, atol=1e-10)


def test_many_controls_do_not_inflate_the_size():
    def p_value(seed):
        rng = np.random.default_rng(seed)
        X, H, y = rng.normal(size=(200, 30)), rng.normal(size=(200, 300)), rng.normal(size=200)
        return dar.distortion(dar.fit(X, y, h=H, unpenalized=range(30), lambda1=1.0)).p_value

    assert np.mean([p_value(seed) <= 0.05 for seed in range(40)]) <= 0.1


@pytest.mark.parametrize("count", [1, 300])
def test_it_finds_one_strong_feature_and_many_weak_ones(count):
    """With orthonormal features, the z-scores are 5 for one, or 1.3 for all."""
    rng = np.random.default_rng(0)
    columns = np.linalg.qr(rng.normal(size=(1000, 303)))[0] * 1000**0.5
    X, noise, H = columns[:, :2], columns[:, 2], columns[:, 3:]
    scores = np.append(5, 0.9 * rng.normal(size=299)) if count == 1 else np.full(300, 1.3)
    y = H @ scores / 1000**0.5 + noise * np.sqrt(1 - scores @ scores / 1000)
    assert dar.distortion(dar.fit(X, y, h=H, lambda1=1.0)).p_value < 0.01


def test_a_covariate_that_was_missed_is_not_taken_for_a_latent_effect():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 100))
    fit = dar.fit(
        X, X[:, 0] + rng.normal(size=200), h=X[:, :3] + rng.normal(size=(200, 3)), lambda1=5.0
    )
    assert dar.distortion(fit).p_value > 0.05


def test_several_factors_share_the_level():
    rng, first, second = np.random.default_rng(0), np.arange(200) // 10, np.arange(200) % 10
    y = 3 * rng.normal(size=20)[first] + rng.normal(size=200)
    fit = dar.fit(rng.normal(size=(200, 3)), y, absorb=[first, second], lambda1=0.1)
    assert dar.distortion(fit).p_value == 2 / 2000
