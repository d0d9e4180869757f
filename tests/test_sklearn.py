import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import dar
from dar.sklearn import DARClassifier, DARRegressor, Selector


# The checks' data are tiny and often separable, of which dar rightly warns.
@pytest.mark.filterwarnings("ignore::dar.DarWarning")
@parametrize_with_checks([DARRegressor(), DARRegressor(family="gamma", cv=3), DARClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::dar.DarWarning", "ignore:No features were selected")
@parametrize_with_checks(
    [Selector()],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{kind}_data": "Sampling weights add no evidence."
        for kind in ("dense", "sparse")
    },
    xfail_strict=False,
)
def test_scikit_learns_own_checks_of_the_selector(estimator, check):
    check(estimator)


def test_the_selector_counts_frequencies_as_rows_and_sampling_weights_not():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 5))
    y, weights = 0.25 * X[:, 0] + rng.normal(size=60), np.full(60, 20)
    counted = Selector(weight_type="frequency").fit(X, y, sample_weight=weights)
    assert counted.support_[0] and not Selector().fit(X, y, sample_weight=weights).support_.any()


def test_it_is_dar_fit_with_names_and_categories():
    data = dar.simulate.clustered(m=50, p=20, family="poisson")
    X = data.X.assign(kind=np.resize(["a", "b", "c"], 200))
    options = {"family": "poisson", "h": "cluster_means", "unpenalized": "kind"}
    model = DARRegressor(**options).fit(X, data.y, groups=data.groups)
    expected = dar.fit(X, data.y, groups=data.groups, **options)
    np.testing.assert_array_equal(
        model.coef_, [*expected.coef[:20], max(expected.coef[20:], key=abs)]
    )
    np.testing.assert_array_equal(model.predict(X, data.groups), expected.predict(X, data.groups))


@pytest.mark.parametrize(
    ("kind", "family"), [(DARRegressor, "gaussian"), (DARClassifier, "binomial")]
)
def test_groups_are_routed_through_a_pipeline_and_a_grid_search(kind, family):
    data = dar.simulate.clustered(m=60, p=20, family=family)
    with sklearn.config_context(enable_metadata_routing=True):
        model = kind(h="cluster_means", lambda1=0.05).set_fit_request(groups=True)
        model.set_score_request(groups=True).set_predict_request(groups=True)
        pipeline = make_pipeline(StandardScaler(), model)
        grid = {f"{kind.__name__.lower()}__lambda1": [10.0, 0.05]}
        search = GridSearchCV(pipeline, grid, cv=GroupKFold(3), error_score="raise")
        search.fit(data.X, data.y, groups=data.groups)
        assert search.best_estimator_.predict(data.X, groups=data.groups).shape == (240,)
    assert "60, given by groups" in repr(search.best_estimator_[-1].fit_)
    assert search.best_index_ == 1 and search.best_score_ > 0.7


@pytest.mark.parametrize("penalty", ["mcp", dar.penalties.MCP()])
def test_a_search_reaches_the_options_of_a_penalty_and_a_map(penalty):
    data = dar.simulate.clustered(m=40, p=20)
    model = dar.sklearn.DARRegressor(penalty=penalty, h="pca", lambda1=0.3)
    grid = {"penalty__gamma": [1.5, 50], "h__count": [1]}
    best = GridSearchCV(model, grid, cv=2).fit(data.X, data.y).best_estimator_
    options = {"penalty": dar.penalties.MCP(gamma=1.5), "h": dar.feature_map("pca", count=1)}
    np.testing.assert_allclose(best.coef_, dar.fit(data.X, data.y, lambda1=0.3, **options).coef)


def test_coefficients_line_up_with_the_columns():
    data = dar.simulate.clustered(m=40, p=20)
    model = dar.sklearn.DARRegressor(h=dar.feature_map("proxies", columns=["x1"]), lambda1=0.3)
    coef = model.fit(data.X, data.y).coef_
    np.testing.assert_array_equal(coef, model.fit_.coef.reindex(data.X.columns, fill_value=0))


def test_groups_that_reach_only_the_splitter_are_noticed():
    data = dar.simulate.clustered(m=40, p=20)
    model = dar.sklearn.DARRegressor(h="cluster_means", lambda1=0.1)
    with pytest.warns(dar.DarWarning, match="got no groups"):
        GridSearchCV(model, {}, cv=GroupKFold(2)).fit(data.X, data.y, groups=data.groups)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
@pytest.mark.parametrize(
    ("kind", "family"), [(DARRegressor, "gaussian"), (DARClassifier, "binomial")]
)
def test_a_pickle_predicts_alike_and_holds_no_training_rows(kind, family, duplicate):
    data = dar.simulate.clustered(m=40, p=20, family=family)
    model = kind(h="cluster_means", cv=3).fit(data.X, data.y, groups=data.groups)
    written = pickle.dumps(copied := duplicate(model))
    assert len(written) < data.X.to_numpy().nbytes
    assert not any(value.tobytes() in written for value in data.X.to_numpy()[:, 0])
    np.testing.assert_allclose(*(each.predict(data.X, data.groups) for each in (copied, model)))
    assert len(dar.infer(model.fit_, "x0")) == 1


def test_rows_are_paired_by_position_whatever_their_index():
    data = dar.simulate.clustered(m=40, p=20)
    groups = pd.DataFrame({"g": np.arange(160) // 7}, np.roll(np.arange(160), 3))
    model = DARRegressor(absorb=True, lambda1=0.1)
    first, second = (
        model.fit(data.X, data.y, groups=g).coef_ for g in (groups, groups.g.to_numpy())
    )
    np.testing.assert_array_equal(first, second)


def test_a_named_scorer_scores_rows_as_if_they_had_no_cluster():
    data = dar.simulate.clustered(m=40, p=20)
    with sklearn.config_context(enable_metadata_routing=True):
        model = DARRegressor(h="cluster_means", lambda1=0.1).set_fit_request(groups=True)
        search = GridSearchCV(model, {}, cv=GroupKFold(2), scoring="r2", error_score="raise")
        assert search.fit(data.X, data.y, groups=data.groups).best_score_ > 0.3
