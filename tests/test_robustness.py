"""Every family, penalty and tuning rule ends in a result, or in an error that names the cause."""

import io
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from reference import FAMILIES, all_coef, make_case, violation
from scipy import sparse
from scipy.special import expit

import dar


@pytest.mark.parametrize("tune", ["cv", "ebic"])
@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_wide_fit_ends_in_finite_coefficients(family, penalty, tune):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dar.ConvergenceWarning)
        fit = make_case(family, "w", n=30, p=90).fit(
            penalty=penalty, tune=tune, cv=3, relax=tune == "cv"
        )
    assert np.isfinite([*fit.coef, fit.intercept, fit.kkt]).all()


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("code", [np.finfo("f4").min, 1e300])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_row_of_no_weight_changes_nothing(family, code, store):
    case = make_case(family, "hwo")
    case.weights[0] = 0
    clean = case.fit(lambda1=[0.1, 0.02], cv=3, k="cov")
    case.X[0, 0] = case.H[0, 1] = case.offset[0] = code
    if family not in ("binomial", "cox"):
        case.y[0] = code
    fit = case.but(X=store(case.X)).fit(lambda1=[0.1, 0.02], cv=3, k="cov")
    np.testing.assert_allclose(all_coef(fit), all_coef(clean), atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_kkt_is_that_of_all_columns(family):
    case = make_case(family, "hk", p=60)
    fit = case.fit(lambda1=0.05, lambda3=0.05, tol=1e-2, standardize=True)
    expected = violation(case, fit.intercept, all_coef(fit), (0.05, 0.05, 0.05))
    assert fit.kkt == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("log_count", [15, 30])
def test_theta_with_huge_counts_weights_and_a_refit(log_count):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 20))
    y = np.round(np.exp(log_count + 2 * X[:, 0]) * rng.gamma(0.5, size=200))
    options = {"weights": rng.integers(0, 4, 200), "relax": True, "cv": 3}
    fit = dar.fit(X, y, family="negative_binomial", **options)
    assert fit.family.theta == pytest.approx(0.5, abs=0.15) and fit.kkt < 1e-6


def test_theta_where_a_refit_overflows_the_mean():
    outcome = dar.families.Outcome(np.array([0.0, 3.0, 1e9]), np.ones(3), np.zeros(3, int))
    family, _ = dar.families.NegativeBinomial().with_parameters(outcome, np.array([0.0, 800.0, 20]))
    assert 0 < family.theta < 0.1


@pytest.mark.parametrize("scale", [1e-5, 1e5, 1e8])
@pytest.mark.parametrize("seed", range(4))
def test_a_relaxed_quantile_fit_with_k_is_exact_at_any_scale_of_y(scale, seed):
    case = make_case("quantile", "h", n=200, seed=seed)
    fit = case.but(y=scale * case.y).fit(k="cov", relax=True, lambda1=0.05, lambda2=0.1)
    assert fit.kkt < 1e-6 and fit.selected


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma", "cox"])
def test_an_exposure_without_its_log_is_refused(family):
    with pytest.raises(dar.InputError, match=r"offset runs from 5 to 400.*log"):
        make_case(family).fit(offset=np.linspace(5, 400, 80))


def test_a_large_constant_in_the_offset_only_moves_the_intercept():
    case = make_case("poisson", "o")
    near, far = (case.fit(lambda1=0.05, offset=case.offset + shift) for shift in (0, 1000))
    np.testing.assert_allclose(
        [far.intercept + 1000, *far.coef], [near.intercept, *near.coef], atol=1e-6
    )


def test_cox_ignores_a_function_of_time():
    rng, start = np.random.default_rng(0), np.tile(np.arange(10.0), 60)
    x = rng.normal(size=600)
    y = np.c_[start, start + 1, rng.random(600) < 0.1 * np.exp(x)]
    flat, steep = (dar.fit((x + s * start)[:, None], y, family="cox", lambda1=0) for s in (0, 20))
    np.testing.assert_allclose(steep.coef, flat.coef, atol=1e-5)


def test_cox_times_that_differ_by_rounding_are_tied():
    case, entry = make_case("cox"), np.random.default_rng(0).uniform(20, 90, 80)
    noisy = np.c_[(entry + case.y[:, 0] / 12) - entry, case.y[:, 1]]
    assert len(np.unique(noisy[:, 0])) > len(np.unique(case.y[:, 0]))
    np.testing.assert_allclose(case.but(y=noisy).fit(lambda1=0).coef, case.fit(lambda1=0).coef)


def test_an_outlier_does_not_swamp_the_one_standard_error_rule():
    case = make_case("quantile", n=300)
    near, far = (case.but(y=np.r_[value, case.y[1:]]).fit() for value in (50.0, 5000.0))
    assert far.lambda1 == pytest.approx(near.lambda1, rel=1e-3) and len(far.selected) >= 2


def test_separation_names_its_column():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 3)), columns=["a", "b", "c"]).assign(
        rare=np.arange(200) < 5
    )
    y = (rng.random(200) < expit(X.a)) | X.rare
    with pytest.warns(dar.ConvergenceWarning, match=r"columns \('rare'\) separate"):
        dar.fit(X, y, family="binomial", unpenalized="rare", lambda1=0.02)
    with pytest.warns(dar.ConvergenceWarning, match=r"\('rare'\) separate"):
        dar.path(X, y, family="binomial", penalty="mcp")


def test_one_positive_cannot_be_cross_validated():
    with pytest.raises(dar.InputError, match="only one class"):
        dar.fit(make_case("binomial").X, np.arange(80) == 0, family="binomial")


def test_results_print_where_greek_cannot_be_encoded(monkeypatch):
    fit = make_case("quantile", "hk").fit(cv=3)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    print(fit, fit.summary(), fit.path, dar.distortion(fit))
    assert (
        b"lambda1 = " in sys.stdout.buffer.getvalue()
        and b"tau = 0.7" in sys.stdout.buffer.getvalue()
    )
