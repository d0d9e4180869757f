import numpy as np
import pytest
import statsmodels.api as sm
from reference import THETA, make_case
from scipy.stats import norm

import dar

STATSMODELS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "negative_binomial": sm.families.NegativeBinomial(alpha=1 / THETA),
}


@pytest.mark.parametrize("family", STATSMODELS)
def test_no_penalty_is_the_plain_glm(family):
    case = make_case(family, "wo", n=300, p=5)
    design = sm.add_constant(case.X)
    model = sm.GLM(case.y, design, STATSMODELS[family], case.offset, var_weights=case.weights)
    expected, fit = model.fit(tol=1e-13), case.fit(lambda1=0)
    np.testing.assert_allclose([fit.intercept, *fit.coef], expected.params, atol=1e-6)
    np.testing.assert_allclose(fit.predict(case.X, offset=case.offset), expected.mu, rtol=1e-5)


def test_theta_is_estimated_by_maximum_likelihood():
    case = make_case("negative_binomial", n=400, p=3)
    expected = (
        sm.NegativeBinomial(case.y, sm.add_constant(case.X)).fit(method="newton", disp=0).params
    )
    fit = case.fit(family="negative_binomial", lambda1=0)
    np.testing.assert_allclose(
        [fit.intercept, *fit.coef, 1 / fit.family.theta], expected, atol=1e-6
    )
    assert 1 < case.fit(family="negative_binomial").family.theta < 3


def test_proportions_with_trials_as_weights():
    rng = np.random.default_rng(0)
    X, trials = rng.normal(size=(60, 2)), rng.integers(1, 9, 60)
    successes = rng.binomial(trials, 1 / (1 + np.exp(-X[:, 0])))
    counts = np.column_stack([successes, trials - successes])
    expected = sm.GLM(counts, sm.add_constant(X), sm.families.Binomial()).fit().params
    fit = dar.fit(X, successes / trials, family="binomial", weights=trials, lambda1=0)
    np.testing.assert_allclose([fit.intercept, *fit.coef], expected, atol=1e-7)


class Probit(dar.families.Family):
    def loss(self, y, eta):
        return -norm.logcdf((2 * y - 1) * eta)

    def gradient(self, y, eta):
        return (1 - 2 * y) * np.exp(norm.logpdf(eta) + self.loss(y, eta))

    def curvature(self, y, eta):
        return self.gradient(y, eta) * (self.gradient(y, eta) - eta)

    def mean(self, eta):
        return norm.cdf(eta)


def test_a_family_of_ones_own():
    case = make_case("binomial", n=300, p=4)
    expected = sm.Probit(case.y, sm.add_constant(case.X)).fit(disp=0)
    fit = case.fit(family=Probit(), lambda1=0)
    np.testing.assert_allclose(fit.predict(case.X), expected.predict(), atol=1e-7)
    assert case.fit(family=Probit(), relax=True, cv=3).selected == ["x0", "x1"]


def test_a_wrong_gradient_is_caught():
    class Wrong(Probit):
        def loss(self, y, eta):
            return (y - eta) ** 2

        def gradient(self, y, eta):
            return eta - y

        def curvature(self, y, eta):
            return np.ones(len(y))

    with pytest.raises(dar.InputError, match="not the derivative"):
        make_case("binomial").fit(family=Wrong())


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("binomial", [1, 1, 1, 1], "one class"),
        ("binomial", [0, 1, 2, 1], "3 classes"),
        ("poisson", [0, 0, 0, 0], "0 in every row"),
        ("poisson", [1, -1, 0, 2], "counts"),
        ("gamma", [1, 0, 2, 3], "positive"),
        ("gaussian", [2, 2, 2, 2], "nothing to fit"),
        ("gausian", [1, 2, 3, 4], "Did you mean 'gaussian'"),
    ],
)
def test_bad_outcomes_are_refused(family, y, message):
    with pytest.raises(dar.InputError, match=message):
        dar.fit(np.eye(4), y, family=family)
