import math

import numpy as np
import pytest
import statsmodels.api as sm
from reference import make_case

import dar


@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_differences_are_those_of_statsmodels(family, criterion):
    case = make_case(family, n=200)
    fit = case.fit(lambda1=[0.2, 0.05, 0.01], tune=criterion, relax=True)
    model = sm.OLS if family == "gaussian" else sm.Logit
    expected = [
        getattr(
            model(case.y, np.column_stack([np.ones(200), case.X[:, chosen]])).fit(disp=0), criterion
        )
        for chosen in (fit.path.coef != 0).to_numpy()
    ]
    np.testing.assert_allclose(np.diff(fit.cv["score"]), np.diff(expected), atol=1e-6)
    assert fit.lambda1 == fit.path.lambda1[np.argmin(expected)]


def test_ebic_adds_the_size_of_the_model_space():
    case = make_case("gaussian", n=200)
    bic, ebic = (case.fit(lambda1=[0.3, 0.05], tune=name).cv for name in ("bic", "ebic"))
    expected = [2 * math.log(math.comb(12, count)) for count in bic["n_selected"]]
    np.testing.assert_allclose(ebic["score"] - bic["score"], expected)


def test_the_degrees_of_freedom_are_the_divergence_of_the_fit():
    case = make_case("gaussian", "hk", n=40, p=8)

    def fitted(y):
        return case.but(y=y).fit(lambda1=0.05, lambda2=1).predict(case.X, h=case.H)

    divergence = sum((fitted(case.y + step) - fitted(case.y)) @ step for step in 1e-5 * np.eye(40))
    table = case.fit(lambda1=[0.1, 0.05], lambda2=1, tune="aic").cv.iloc[1]
    assert table["df"] == pytest.approx(divergence / 1e-10, abs=1e-3)
    assert table["df"] < table["n_selected"] + table["n_nuisance"]


def test_a_saturated_model_is_never_chosen():
    assert len(make_case("gaussian", n=40, p=300).fit(tune="aic").selected) <= 20


def test_a_criterion_has_no_1se_rule():
    case = make_case("gaussian", "h")
    with pytest.raises(dar.InputError, match="standard errors"):
        case.fit(tune="bic").at("1se")
    with pytest.raises(dar.InputError, match="folds"):
        case.fit(tune="bic", iterate="1se")


@pytest.mark.filterwarnings("ignore::dar.DarWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_plugin_penalty_adds_nothing_to_a_column_that_separates(seed):
    X = np.random.default_rng(seed).normal(size=(300, 200))
    assert dar.fit(X, X[:, 3] > 1, family="binomial", tune="plugin").selected == ["x3"]


@pytest.mark.filterwarnings("ignore::dar.DarWarning")
def test_the_plugin_penalty_adds_nothing_to_a_column_that_errs_in_a_few_rows():
    X = np.random.default_rng(0).binomial(2, 0.5, (1500, 400))
    y = X[:, 3] == 2
    y[np.flatnonzero(X[:, 3] == 1)[:2]], y[np.flatnonzero(X[:, 3] == 2)[0]] = True, False
    assert dar.fit(X, y, family="binomial", tune="plugin").selected == ["x3"]
