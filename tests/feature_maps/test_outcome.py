"""Maps that use y."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import dar

RNG = np.random.default_rng(0)
GROUPS, X = np.arange(400) // 4, RNG.normal(size=(400, 6))
Y = X[:, 0] + RNG.normal(size=100)[GROUPS] + RNG.normal(size=400)


def memorizing(**declared):
    """The outcome of the nearest row, which for a fitted row is its own."""
    return dar.FeatureMap(
        lambda design: KNeighborsRegressor(1).fit(design.take([3, 4, 5]), design.y),
        lambda design, model: model.predict(design.take([3, 4, 5]))[:, None],
        uses_outcome=True,
        **declared,
    )


@pytest.mark.parametrize("penalty", ["free", "ridge"])
def test_a_map_that_memorizes_y_takes_nothing_from_an_effect(penalty):
    fit = dar.fit(X, Y, h=memorizing(penalty=penalty), lambda1=0)
    assert fit.coef["x0"] == pytest.approx(dar.fit(X, Y, lambda1=0).coef["x0"], abs=0.02)


def test_without_cross_fitting_it_takes_all_and_the_check_says_so():
    leaky = memorizing(penalty="free", cross_fit=False)
    assert dar.fit(X, Y + 1e-3 * X[:, 1] ** 2, h=leaky, lambda1=0).coef["x0"] == pytest.approx(0)
    with pytest.warns(dar.DarWarning, match="leaks y"):
        dar.testing.check_feature_map(leaky)
    dar.testing.check_feature_map(memorizing())


@pytest.mark.parametrize("option", ["groups", "random"])
def test_no_row_gets_features_from_its_own_cluster(option):
    def transform(design, seen):
        assert design.y is None
        return np.isin(design.index // 4, seen)[:, None] * 1.0

    seen = dar.FeatureMap(lambda design: design.index // 4, transform, uses_outcome=True)
    fit = dar.fit(X, Y, h=seen, lambda1=0.1, lambda3=0, **{option: GROUPS})
    problem = dar.results.fit.solved(fit).model.problem
    assert problem.scaling.center[6] == problem.scaling.spread[6] == 0


def test_a_fitted_cluster_is_predicted_as_it_was_fitted_and_survives_a_file(tmp_path):
    def levels(design):
        means = pd.Series(design.y).groupby(design.groups).mean()
        return dar.toolkit.ClusterTable(means.index, means.to_numpy()[:, None])

    def encoded(design, known):
        return dar.ByGroup(
            *known.extended(
                design, lambda X, codes, _: np.bincount(codes, X[:, 0].ravel())[:, None]
            ),
            ["level"],
        )

    part = dar.FeatureMap(levels, encoded, needs_groups=True, uses_outcome=True, penalty="free")
    with dar.testing.registered(h={"levels": part}):
        fit = dar.fit(X, Y, h="levels", groups=GROUPS, random=True, lambda1=0.2)
        fit.save(tmp_path / "model.dar")
        for each in (fit, dar.load(tmp_path / "model.dar")):
            np.testing.assert_allclose(each.predict(X, GROUPS), Y - fit.residuals, atol=1e-9)


def test_one_map_used_twice_has_two_variances():
    parts = [dar.feature_map("spectral", columns=[0, 1, 2]), "kinship", "kinship"]
    fit = dar.fit(X, Y, h=parts, lambda1=0.05)
    assert list(fit.variances.index) == ["kinship", "kinship#2", "residual"]


def test_folds_may_choose_other_columns():
    def strongest(design):
        return np.argsort(-np.abs(design.y @ design.X**2))[: 2 + len(design.y) % 2]

    def squares(design, chosen):
        return pd.DataFrame(design.take(chosen) ** 2, columns=[f"square{j}" for j in chosen])

    y = Y + 3 * X[:, 2] ** 2
    part = dar.FeatureMap(strongest, squares, uses_outcome=True, penalty="free")
    fit = dar.fit(X[1:], y[1:], h=part, lambda1=0)
    assert fit.nuisance_coef["square2"] == pytest.approx(3, abs=0.15)


def test_the_check_warns_of_a_map_that_fails_on_sparse_input():
    part = dar.FeatureMap(lambda design: None, lambda design, _: np.hypot(1, design.X))
    with pytest.warns(dar.DarWarning, match="sparse"):
        dar.testing.check_feature_map(part)


def spreads(seed):
    """The cluster effect is the square of the spread of x1."""
    rng, groups = np.random.default_rng(seed), np.arange(1500) // 15
    scale = rng.uniform(0.3, 2, 100)[groups]
    rows = rng.normal(size=(1500, 4)) * np.where(np.arange(4) == 1, scale[:, None], 1)
    return rows, rows[:, 0] + 2 * scale**2 + rng.normal(size=1500), groups, 2 * scale**2


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
def test_the_learner_finds_a_curved_effect_in_fitted_and_in_new_clusters(store):
    rows, y, groups, latent = spreads(0)
    part = dar.feature_map(
        "learner", learner=RandomForestRegressor(10, min_samples_leaf=5), rounds=1
    )
    fit = dar.fit(store(rows), y, h=part, groups=groups, lambda1=0.02)
    assert np.corrcoef(fit.latent, latent)[0, 1] > 0.75
    np.testing.assert_allclose(fit.features(store(rows), groups) @ fit.nuisance_coef, fit.latent)
    rows, y, groups, latent = spreads(1)
    assert np.corrcoef(fit.features(store(rows), groups + 100)["learned"], latent)[0, 1] > 0.75


def test_the_learner_takes_a_summary_of_the_users_and_leaves_a_cluster_level_effect():
    rows, y, groups, latent = spreads(2)
    arm = groups % 2
    part = dar.feature_map("learner", learner=LinearRegression(), summary=lambda own: own.var(0))
    fit = dar.fit(np.c_[rows, arm], y + 3 * arm, h=part, groups=groups, lambda1=0)
    assert np.corrcoef(fit.latent, latent)[0, 1] > 0.75
    assert fit.coef["x4"] == pytest.approx(3, abs=0.8)


def test_the_learner_says_what_it_lacks():
    with pytest.raises(dar.InputError, match="needs groups"):
        dar.fit(X, Y, h="learner")
    with pytest.raises(dar.InputError, match="scikit-learn regressor"):
        dar.fit(X, Y, h=dar.feature_map("learner", learner=LinearRegression), groups=GROUPS)
