import numpy as np
import pytest
from reference import make_case

import dar
from dar.design.samples import Rows

ONE_ROUND = dar.Iterate("min", threshold=1e9)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_a_round_is_the_fit_with_the_latent_effect_as_a_column(family, standardize):
    case = make_case(family, "hkwo", n=200).but(standardize=standardize)
    lambdas = {"lambda1": 0.05, "lambda3": 0.04}
    latent = case.fit(**lambdas).latent.to_numpy()
    by_hand = case.but(H=np.column_stack([case.H, latent])).fit(**lambdas)
    fit = case.fit(iterate=ONE_ROUND, **lambdas)
    np.testing.assert_allclose(fit.coef, by_hand.coef, atol=1e-6)
    np.testing.assert_allclose(fit.latent, by_hand.latent, atol=1e-6)
    np.testing.assert_allclose(fit.latent, case.H @ fit.nuisance_coef, atol=1e-12)
    change = np.cov(by_hand.latent - latent, aweights=case.weights, ddof=0)
    assert fit.rounds["change"].iloc[1] == pytest.approx(change, rel=1e-3)


def test_each_fold_builds_its_own_latent_effect():
    case = make_case("gaussian", "h", n=200)
    train, test = np.arange(150), np.arange(150, 200)
    fit = case.fit(lambda1=[5, 0.05], cv=(train, test), iterate=ONE_ROUND)
    own = case.but(X=case.X[train], y=case.y[train], H=case.H[train]).fit(
        lambda1=0.05, iterate=ONE_ROUND
    )
    error = np.mean((case.y[test] - own.predict(case.X[test], h=case.H[test])) ** 2)
    assert fit.cv["score"].iloc[1] == pytest.approx(error)


def test_the_gram_matrix_is_built_once(monkeypatch):
    calls, build = [], Rows._gram_folds
    monkeypatch.setattr(Rows, "_gram_folds", lambda *args: calls.append(1) or build(*args))
    assert len(make_case("gaussian", "h").fit(iterate="min").rounds) > 1
    assert len(calls) == 1


def test_the_cap_on_rounds_warns():
    with pytest.warns(dar.ConvergenceWarning, match="after 1 rounds"):
        fit = make_case("gaussian", "h").fit(iterate=dar.Iterate("min", threshold=0, max_rounds=1))
    assert fit.rounds.index.tolist() == [0, 1]
