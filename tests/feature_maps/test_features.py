"""What each map computes."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.decomposition import PCA, FactorAnalysis
from sklearn.metrics import adjusted_rand_score

import dar

RNG = np.random.default_rng(0)
CODES = RNG.permutation(np.repeat(np.arange(40), np.arange(40) % 5 + 1))  # With singletons.
X = RNG.normal(size=(120, 30)) + RNG.normal(size=(40, 30))[CODES] * np.linspace(0, 0.8, 30)


def features(name, X=X, groups=None, weights=None, **options):
    feature_map = dar.feature_map(name, **options)
    design = dar.Design(X, groups=groups, weights=weights)
    H = feature_map.transform(design, feature_map.summarize(design))
    return pd.DataFrame(np.asarray(H), columns=H.columns)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_cluster_means_are_those_that_pass_the_anova(form):
    p_values = stats.f_oneway(*(X[code == CODES] for code in range(40))).pvalue
    expected = pd.DataFrame(X).groupby(CODES).transform("mean").loc[:, p_values <= 0.05]
    H = features("cluster_means", form(X), CODES)
    assert list(H) == [f"mean(x{j})" for j in expected] and 3 < H.shape[1] < 27
    np.testing.assert_allclose(H, expected)


@pytest.mark.parametrize(
    "labels",
    [
        [f"ward {code}" for code in CODES],
        [(code % 3, str(code)) for code in CODES],
        pd.Categorical(CODES, categories=range(50)),
        pd.to_datetime(CODES, unit="D"),
        CODES + 0.5,
        CODES + 2**60,
        [int(code) if code % 2 else f"#{code}" for code in CODES],
    ],
)
def test_labels_may_be_of_any_type(labels):
    expected, fit = (
        dar.fit(X, X[:, 0] + CODES / 9, h="cluster_means", groups=g) for g in (CODES, labels)
    )
    pd.testing.assert_series_equal(fit.coef, expected.coef)
    np.testing.assert_allclose(fit.predict(X[:5], labels[:5]), expected.predict(X, CODES)[:5])


@pytest.mark.parametrize("shift", [0, 1e9])
def test_a_column_that_is_constant_within_clusters_has_no_mean(shift):
    both = np.column_stack([X[:, -1], np.sin(CODES) + shift])
    assert list(features("cluster_means", both, CODES, screen=None)) == ["mean(x0)"]


def test_cluster_moments():
    H = features("cluster_moments", groups=CODES, columns=0, orders=(2, 3), covariances=[(0, 1)])
    deviations = pd.DataFrame(X) - pd.DataFrame(X).groupby(CODES).transform("mean")
    products = pd.concat(
        [deviations[0] ** 2, deviations[0] ** 3, deviations[0] * deviations[1]], axis=1
    )
    assert list(H) == ["var(x0)", "moment3(x0)", "cov(x0, x1)"]
    np.testing.assert_allclose(H, products.groupby(CODES).transform("mean"), atol=1e-12)


@pytest.mark.parametrize(("name", "model"), [("pca", PCA), ("factor_scores", FactorAnalysis)])
def test_scores_are_scikit_learns_and_their_count_is_found(name, model):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(400, 40)) * rng.uniform(0.5, 2, 40)
    data = stats.zscore(rng.normal(size=(400, 3)) @ rng.normal(size=(3, 40)) + noise)
    H, expected = features(name, data), model(3).fit_transform(data)
    assert H.shape[1] == 3
    assert np.linalg.lstsq(H, expected, rcond=None)[1].sum() < 1e-3 * (expected**2).sum()


def test_sparse_pca_recovers_a_planted_loading():
    rng = np.random.default_rng(0)
    data, planted = rng.normal(size=(800, 980)), np.arange(100, 112)
    data[:, planted] += 0.6 * rng.normal(size=(800, 1))
    summary = dar.feature_map("sparse_pca", count=1).summarize(dar.Design(data))
    found = np.flatnonzero(summary.loadings)
    assert set(planted) <= set(found) and len(found) <= 15


def test_the_subgroups_and_their_count_are_found():
    data = dar.simulate.subgroups(count=4)
    H = features("subgroup_indicators", data.X)
    assert adjusted_rand_score(H.idxmax(axis=1), data.latent.astype(str)) == 1
    distances = features("subgroup_distances", data.X)
    np.testing.assert_array_equal(distances.to_numpy().argmin(axis=1), H.to_numpy().argmax(axis=1))


def test_splines_and_interactions_have_no_linear_part():
    weights, skewed = RNG.uniform(size=120), np.exp(X[:, :2] / 2)
    linear = np.column_stack([np.ones(120), skewed]) * weights[:, None]
    splines = features("splines", skewed, weights=weights, columns=0, size=4)
    products = features("interactions", skewed, weights=weights)
    assert (splines.shape[1], list(products)) == (4, ["x0:x1"])
    np.testing.assert_allclose(linear[:, :2].T @ splines, 0, atol=1e-9)
    np.testing.assert_allclose(linear.T @ products, 0, atol=1e-9)


def test_maps_and_matrices_combine_in_a_list():
    parts = [dar.feature_map("proxies", columns="x1", degree=2), pd.Series(CODES**2, name="ready")]
    fit = dar.fit(
        X, X[:, 0], h=[*parts, dar.feature_map("pca", count=1, columns=range(2, 30))], lambda1=0.1
    )
    assert list(fit.nuisance_coef.index) == ["x1", "x1^2", "ready", "pc1"]
    assert "x1" not in fit.coef


@pytest.mark.parametrize(
    "H",
    [
        3 * X[:, [4]] + 1,
        X[:, [4, 5]] @ [[1, 1], [1, -1]],
        np.c_[X[:, 4], np.sin(np.tile(X, 5) * np.arange(1, 151))],
    ],
)
def test_an_h_that_reproduces_a_covariate_warns(H):
    with pytest.warns(dar.DarWarning, match="H reproduces X's column 'x4'"):
        dar.fit(X, X[:, 0], h=H, lambda1=0.1)


def test_missing_covariates_get_indicators():
    holed = np.where((np.arange(120) % 4 == 0)[:, None] & (np.arange(30) == 2), np.nan, X)
    fit = dar.fit(holed, X[:, 0] + 3 * np.isnan(holed[:, 2]), h="missingness", lambda1=0)
    assert fit.nuisance_coef.to_dict() == {"missing(x2)": pytest.approx(3)}
    np.testing.assert_allclose(fit.predict(holed[:2]), X[:2, 0] + [3, 0])


def test_the_censorings_survival_does_not_bias_beta():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(1000, 2))
    event, censoring = rng.exponential(np.exp(-data.T))
    y = np.c_[np.minimum(event, censoring), event < censoring]
    landmark = dar.fit(data, y, h="censoring_survival", lambda1=0.02, family="cox", relax=True)
    assert np.abs(landmark.coef - [1, 0]).max() < 0.2
