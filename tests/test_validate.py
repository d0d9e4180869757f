import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn import linear_model, metrics, model_selection

import dar
from dar.results.validation import concordance

RNG = np.random.default_rng(0)
GROUPS, X = np.arange(400) // 4, pd.DataFrame(RNG.normal(size=(400, 4))).add_prefix("x")
LINK = X.x0 + 2 * RNG.normal(size=100)[GROUPS]
Y = LINK + RNG.normal(size=400)


def unpenalized(family):
    return lambda X, y, groups: dar.fit(X, y, family=family, lambda1=0)


@pytest.mark.parametrize(
    ("family", "y", "model", "scoring"),
    [
        (
            "gaussian",
            Y,
            linear_model.LinearRegression(),
            {"squared_error": "neg_mean_squared_error", "r2": "r2"},
        ),
        (
            "binomial",
            Y > 0,
            linear_model.LogisticRegression(C=1e12, tol=1e-10),
            {"auc": "roc_auc", "brier": "neg_brier_score"},
        ),
        (
            "poisson",
            RNG.poisson(np.exp(LINK / 3)),
            linear_model.PoissonRegressor(alpha=0, tol=1e-10),
            {"deviance": "neg_mean_poisson_deviance"},
        ),
    ],
)
def test_the_scores_are_scikit_learns(family, y, model, scoring):
    cv = model_selection.GroupKFold(4)
    found = dar.validate(unpenalized(family), X, y, groups=GROUPS, cv=cv).scores
    expected = model_selection.cross_validate(model, X, y, groups=GROUPS, cv=cv, scoring=scoring)
    for name, scorer in scoring.items():
        sign = -1 if scorer.startswith("neg") else 1
        np.testing.assert_allclose(found[name], sign * expected[f"test_{name}"], atol=1e-5)


@pytest.mark.parametrize("effect", ["random", "absorb"])
def test_the_error_is_that_of_new_clusters(effect):
    def procedure(X, y, groups):
        return dar.fit(X, y, groups=groups, cv=3, **{effect: True})

    found = dar.validate(procedure, X.assign(g=GROUPS, y=Y), "y", groups="g")
    assert found.scores.squared_error.mean() == pytest.approx(np.var(Y - X.x0), rel=0.1)
    assert found.folds.groupby(GROUPS).nunique().max() == 1
    assert found.frequency["x0"] == 1 and list(found.frequency.index) == list(X)
    assert "whole clusters" in str(found)


def test_rows_are_paired_by_index_and_any_table_or_result_serves():
    plain = dar.validate(unpenalized("gaussian"), X, Y)
    pd.testing.assert_frame_equal(
        dar.validate(unpenalized("gaussian"), X, Y[::-1]).scores, plain.scores
    )
    thin = dar.validate(unpenalized("gaussian"), sparse.coo_array(X), Y.to_numpy(), cv=plain.folds)
    np.testing.assert_allclose(thin.predictions, plain.predictions, atol=1e-6)
    by_formula = dar.validate(
        lambda X, y, groups: dar.regress("y ~ x0 + x1 + x2 + x3", X), X.assign(y=Y), "y"
    )
    np.testing.assert_allclose(by_formula.predictions, plain.predictions, atol=1e-6)


def test_concordance_is_the_auc_and_somers_d_where_those_apply():
    risk, time = np.round(X.x0.to_numpy(), 1), np.exp(-Y.to_numpy())
    start, strata = np.full(400, -np.inf), np.zeros(400, int)
    found = concordance(np.c_[start, np.ones(400), Y > 0], risk, strata)
    assert found == pytest.approx(metrics.roc_auc_score(Y > 0, risk))
    found = concordance(np.c_[start, time, np.ones(400)], risk, strata)
    assert found == pytest.approx((1 + stats.somersd(-time, risk).statistic) / 2)
    table = X.assign(time=time, event=GROUPS % 3 > 0)
    assert dar.validate(unpenalized("cox"), table, ["time", "event"]).scores.concordance.min() > 0.5


def test_folds_may_not_split_a_cluster():
    with pytest.raises(dar.InputError, match="both sides"):
        dar.validate(unpenalized("gaussian"), X, Y, groups=GROUPS, cv=np.arange(400) % 3)
    with pytest.raises(dar.InputError, match="Pass them to validate as groups"):
        dar.validate(lambda X, y, _: dar.fit(X, y, groups="g", lambda1=0), X.assign(g=GROUPS), Y)


def test_a_selection_gives_its_leads_and_its_fits_predictions():
    found = dar.validate(
        lambda X, y, groups: dar.select(X, y, groups=groups), X, Y, groups=GROUPS, cv=2
    )
    assert found.frequency.to_dict() == {"x0": 1, "x1": 0, "x2": 0, "x3": 0}
    assert np.corrcoef(found.predictions, X.x0)[0, 1] > 0.8
