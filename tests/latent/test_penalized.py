"""Effects with penalties: optimality in plain NumPy, and every combination of options."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import all_coef, make_case, score
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import dar

GROUPS = np.random.default_rng(0).integers(24, size=160)
PERIODS = np.arange(160) % 5
ABSORBING = ["gaussian", "binomial", "poisson", "gamma", "negative_binomial", "cox"]
OPTIONS = [(f, "absorb") for f in ABSORBING] + [(f, "random") for f in ABSORBING]


def clustered_case(family, extras):
    """Weights are constant in clusters, and the offset is a cluster effect hidden from dar."""
    case, rng = make_case(family, extras, n=160), np.random.default_rng(1)
    if family == "gaussian":
        case.y += 2 * rng.normal(size=24)[GROUPS]
    return case if case.weights is None else case.but(weights=rng.uniform(0.5, 2, 24)[GROUPS])


def worst_violation(fit, case, gradient, units):
    coef, p = all_coef(fit), case.X.shape[1]
    gradient[:p] += fit.lambda2 * case.K @ coef[:p]
    gradient, thresholds = gradient / units, case.levels(fit.lambda1, fit.lambda3)
    violations = abs(gradient + np.sign(coef) * thresholds) - thresholds * (coef == 0)
    return violations.max() / fit.lambda1


def demeaned(values, weights, *factors):
    dummies = np.hstack([pd.get_dummies(each, dtype=float) for each in factors])
    roots = np.sqrt(weights)
    effects = np.linalg.lstsq(dummies * roots[:, None], (values.T * roots).T, rcond=None)[0]
    return values - dummies @ effects


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "negative_binomial"])
def test_a_lasso_with_two_absorbed_factors_is_optimal(family):
    case = clustered_case(family, "hkwo")
    fit = case.fit(absorb=[GROUPS, PERIODS], lambda1=0.03)
    link = fit.predict(case.X, offset=case.offset, h=case.H, absorb=[GROUPS, PERIODS], kind="link")
    residual = score(case, link)
    units = np.sqrt(case.shares @ demeaned(case.Z, case.shares, GROUPS, PERIODS) ** 2)
    assert np.abs(np.bincount(GROUPS, residual)).max() < 1e-10 and 0 < len(fit.selected) < 12
    assert worst_violation(fit, case, case.Z.T @ residual, units) < 1e-6


def test_a_lasso_with_crossed_random_effects_is_optimal():
    case = clustered_case("gaussian", "hko")
    case.y += np.sin(PERIODS)
    fit = case.fit(random=[GROUPS, PERIODS], lambda1=0.03)
    first, second, residual = fit.variances
    shared = first * (GROUPS[:, None] == GROUPS) + second * (PERIODS[:, None] == PERIODS)
    precision = np.linalg.inv(np.eye(160) + shared / residual) / 160
    ones = precision.sum(axis=0)
    units = np.sqrt(np.diag(case.Z.T @ precision @ case.Z) - (ones @ case.Z) ** 2 / ones.sum())
    gradient = case.Z.T @ precision @ (case.predictor(fit.intercept, all_coef(fit)) - case.y)
    assert worst_violation(fit, case, gradient, units) < 1e-6


def test_a_logistic_lasso_with_a_random_intercept_is_optimal():
    data = dar.simulate.clustered("independent", m=60, p=20, family="binomial")
    X, y, grid = data.X.to_numpy(), data.y, np.linspace(-12, 12, 2001)
    fit = dar.fit(X, y, family="binomial", groups=data.groups, random=True, lambda1=0.02)
    probability = 1 / (1 + np.exp(-fit.predict(X, kind="structural")[:, None] - grid))
    likelihood = np.where(y[:, None], probability, 1 - probability).reshape(60, 4, -1).prod(axis=1)
    posterior = np.repeat(likelihood * norm.pdf(grid, 0, fit.variances.item() ** 0.5), 4, axis=0)
    residuals = (posterior * probability).sum(axis=1) / posterior.sum(axis=1) - y
    gradient = X.T @ residuals / 240 / X.std(axis=0)
    chosen = fit.coef.to_numpy() != 0
    np.testing.assert_allclose(gradient[chosen], -0.02 * np.sign(fit.coef[chosen]), rtol=1e-5)
    assert np.abs(gradient[~chosen]).max() < 0.02 and fit.variances.item() > 0.3


def test_held_out_clusters_are_scored_within():
    case, ids = clustered_case("gaussian", "w"), GROUPS % 4
    fit = case.fit(absorb=GROUPS, cv=ids, lambda1=[0.3, 0.03], relax=False)
    plain = case.but(
        X=demeaned(case.X, case.shares, GROUPS), y=demeaned(case.y, case.shares, GROUPS)
    )
    pd.testing.assert_frame_equal(fit.cv, plain.fit(cv=ids, lambda1=[0.3, 0.03]).cv)


@pytest.mark.filterwarnings("ignore::dar.ConvergenceWarning")
@pytest.mark.parametrize(("family", "option"), OPTIONS)
@settings(max_examples=3)
@given(st.sampled_from(["lasso", "mcp"]), st.booleans(), st.sampled_from(["cv", "bic", "plugin"]))
def test_every_option_combines_for_dense_and_sparse_x(family, option, penalty, relax, tune):
    case = clustered_case(family, "hkwo")
    case = case.but(X=np.where(case.X > 1, case.X, 0))
    options = {
        option: True,
        "groups": GROUPS,
        "penalty": penalty,
        "relax": relax,
        "tune": tune,
        "cv": 3,
    }
    options["lambda1"] = None if tune == "plugin" else [0.3, 0.1, 0.05]
    dense, thin = case.fit(**options), case.but(X=sparse.csr_array(case.X)).fit(**options)
    new = {"groups": GROUPS, "offset": case.offset, "h": case.H}
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(thin)).predict(case.X, **new),
        dense.predict(case.X, **new),
        rtol=1e-4,
        atol=1e-6,
    )
    assert dense.kkt < 1e-6 and "groups (24 levels)" in str(dense)


@pytest.mark.parametrize(("family", "option"), OPTIONS)
def test_a_path_holds_the_fits(family, option):
    case = clustered_case(family, "h")
    fit = case.fit(**{option: GROUPS}, cv=3, relax=False)
    place = list(fit.path.lambda1).index(fit.lambda1)
    np.testing.assert_allclose(
        [fit.path.intercept[place], *fit.path.coef.iloc[place]],
        [fit.intercept, *fit.coef],
        atol=1e-8,
    )
    assert case.path(**{option: GROUPS}).kkt.max() < 1e-6


@pytest.mark.filterwarnings("ignore:The fit is singular")
@pytest.mark.parametrize(("family", "option"), [each for each in OPTIONS if each[0] != "cox"])
def test_whole_weights_repeat_rows(family, option):
    case, counts = clustered_case(family, ""), np.arange(160) % 3
    weighted = case.fit(**{option: GROUPS}, weights=counts, weight_type="frequency", lambda1=0)
    repeated = case.but(X=case.X.repeat(counts, 0), y=case.y.repeat(counts)).fit(
        **{option: GROUPS.repeat(counts)}, lambda1=0
    )
    np.testing.assert_allclose(
        [*weighted.coef, *weighted.variances], [*repeated.coef, *repeated.variances], atol=1e-5
    )


def test_known_clusters_get_their_effect_and_new_ones_none():
    case = clustered_case("gaussian", "")
    fit, labels = case.fit(groups=GROUPS, random=True, lambda1=0.05), np.array([3, 99])
    gained = fit.predict(case.X[:2], groups=labels) - fit.predict(case.X[:2], kind="structural")
    np.testing.assert_allclose(gained, [fit.effects["groups"][3], 0], atol=1e-12)
    with pytest.warns(dar.DarWarning, match="level 99, whose absorbed effect was not fitted"):
        case.fit(groups=GROUPS, absorb=True, lambda1=0.05).predict(case.X[:2], groups=labels)


def test_absorbed_strata_give_the_same_survival_curves():
    case = clustered_case("cox", "")
    absorbed = case.fit(absorb=GROUPS, strata=PERIODS % 2, lambda1=0)
    stratified = case.fit(strata=2 * GROUPS + PERIODS % 2, lambda1=0)
    pd.testing.assert_frame_equal(
        absorbed.survival(case.X, absorb=GROUPS, strata=PERIODS % 2),
        stratified.survival(case.X, strata=2 * GROUPS + PERIODS % 2),
        atol=1e-6,
    )


def test_an_absorbed_covariate_is_reported():
    case = clustered_case("gaussian", "")
    case.X[:, 5] = 1e6 + np.sin(GROUPS)
    assert "'x5': the absorbed effects leave no variation" in str(case.fit(absorb=GROUPS))
    with pytest.warns(dar.DarWarning, match="unpenalized column 'x5' is constant within"):
        assert case.fit(absorb=GROUPS, unpenalized="x5").coef["x5"] == 0


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("quantile", {"absorb": GROUPS}, "absorb needs a smooth loss"),
        ("quantile", {"h": "spectral"}, "h='spectral' needs a smooth loss"),
        ("binomial", {"absorb": [GROUPS, PERIODS]}, "absorb takes one factor"),
        ("binomial", {"absorb": GROUPS, "weights": np.linspace(1, 2, 160)}, "weights vary within"),
        ("gaussian", {"absorb": True}, "none are given"),
        ("gaussian", {"absorb": GROUPS, "random": GROUPS}, "repeats the factor"),
        (
            "gaussian",
            {"absorb": GROUPS, "random": GROUPS // 4},
            "constant within the absorbed levels",
        ),
        ("gaussian", {"random": np.arange(160)}, "as many effects as there are rows"),
        ("gaussian", {"absorb": np.arange(160)}, "leaves no row to fit"),
        ("gaussian", {"absorb": np.where(GROUPS == 0, np.nan, GROUPS)}, "missing in a factor"),
        ("gaussian", {"absorb": dar.Effect(GROUPS, slopes=["time"])}, "'time', which is no column"),
        ("gaussian", {"random": dar.Effect(GROUPS, slopes=["x0", "x0"])}, "are collinear"),
        ("gaussian", {"random": dar.Effect(GROUPS, slopes=np.sin(GROUPS))}, "never varies within"),
        ("binomial", {"random": np.arange(160)}, "no level within which y varies"),
        ("gaussian", {"absorb": [GROUPS, None]}, "a factor that is None"),
        ("gaussian", {"tune": "plugin", "lambda1": 0.1}, "searches nothing"),
    ],
)
def test_what_has_no_meaning_is_refused(family, options, message):
    with pytest.raises(dar.InputError, match=message):
        clustered_case(family, "").fit(**options)


def test_spectral_is_the_lasso_after_the_trim_transform():
    case = make_case("gaussian", n=60, p=90)
    left, sizes, _ = np.linalg.svd(
        (case.X - case.X.mean(axis=0)) / case.X.std(axis=0), full_matrices=False
    )
    left, sizes = left[:, :59], sizes[:59]
    trim = np.eye(60) - left * np.maximum(1 - np.median(sizes) / sizes, 0) @ left.T
    options = {"lambda1": [0.2, 0.1, 0.05], "cv": np.arange(60) % 5, "relax": False}
    fit = case.fit(h="spectral", **options)
    by_hand = dar.fit(trim @ case.X, trim @ case.y, **options)
    np.testing.assert_allclose(
        [*fit.coef, *fit.cv["score"]], [*by_hand.coef, *by_hand.cv["score"]], atol=1e-7
    )
    np.testing.assert_allclose(
        fit.predict(case.X) - fit.predict(case.X, kind="structural"), fit.latent, atol=1e-9
    )


@pytest.mark.parametrize("form", ["default", "array", "labelled"])
def test_kinship_is_the_reml_mixed_model(form):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.binomial(2, 0.3, (120, 200)) * 1.0, [f"m{i}" for i in range(120)]
    ).add_prefix("x")
    Z = ((X - X.mean()) / X.std(ddof=0)).to_numpy()
    K, F = Z @ Z.T / 200, np.c_[np.ones(120), X.x0]
    y = Z @ rng.normal(0, 0.1, 200) + X.x0 + rng.normal(size=120)

    def solved(ratio):
        inverse = np.linalg.inv(np.eye(120) + ratio * K)
        coef = np.linalg.solve(F.T @ inverse @ F, F.T @ inverse @ y)
        variance = (y - F @ coef) @ inverse @ (y - F @ coef) / 118
        deviance = (
            np.linalg.slogdet(F.T @ inverse @ F)[1]
            - np.linalg.slogdet(inverse)[1]
            + 118 * np.log(variance)
        )
        return deviance, variance, F @ coef + ratio * K @ inverse @ (y - F @ coef)

    ratio = minimize_scalar(lambda r: solved(r)[0], bounds=(0, 50), options={"xatol": 1e-8}).x
    labelled = pd.DataFrame(K, X.index, X.index).iloc[::-1, rng.permutation(120)]
    h = dar.feature_map("kinship", matrix={"default": None, "array": K, "labelled": labelled}[form])
    fit = dar.fit(X, y, h=h, unpenalized="x0", lambda1=100)
    np.testing.assert_allclose(
        fit.variances[["kinship", "residual"]], solved(ratio)[1] * np.array([ratio, 1]), rtol=1e-4
    )
    np.testing.assert_allclose(fit.predict(X[::-7]), solved(ratio)[2][::-7], atol=1e-4)


@pytest.mark.parametrize("h", ["spectral", "kinship"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_ridge_blocks_serve_other_families(family, h):
    case = make_case(family, n=100, p=30)
    fit = case.fit(h=h, lambda1=0.03)
    residuals = score(case, fit.predict(case.X, kind="link"))
    gradient = (case.X - case.X.mean(axis=0)).T @ residuals / case.X.std(axis=0)
    assert np.abs(gradient).max() == pytest.approx(0.03, rel=1e-5)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "quantile"])
def test_a_ridge_on_eta_is_a_k_on_free_columns(family, standardize):
    case = make_case(family, "hw").but(standardize=standardize)
    fit = case.fit(nuisance_penalty="ridge", lambda1=0.05, lambda3=0.7)
    free = np.arange(16) >= 12
    joined = case.but(
        X=case.Z, H=case.H[:, :0], K=np.diag(free * case.units**2), factor=1.0 * ~free
    )
    np.testing.assert_allclose(all_coef(fit), joined.fit(lambda1=0.05, lambda2=0.7).coef, atol=1e-6)
    assert case.fit(nuisance_penalty="ridge", cv=3).cv["lambda3"].nunique() == 4


def test_a_map_can_declare_its_features_free():
    case = make_case("gaussian", "h")
    free = dar.FeatureMap(lambda design: None, lambda design, _: case.H, penalty="free")
    np.testing.assert_allclose(
        all_coef(case.fit(h=free, lambda1=0.1)),
        all_coef(case.fit(lambda1=0.1, lambda3=0)),
        atol=1e-8,
    )


def test_the_plugin_penalty_is_the_fixed_point_of_its_loadings():
    data = dar.simulate.clustered("independent", m=150, p=60)
    fit = dar.fit(data.X, data.y, groups=data.groups, absorb=True, tune="plugin", relax=False)
    X, y = (demeaned(np.asarray(each), np.ones(600), data.groups) for each in (data.X, data.y))
    chosen = fit.coef.to_numpy() != 0
    residual = y - X[:, chosen] @ np.linalg.lstsq(X[:, chosen], y, rcond=None)[0]
    errors = np.linalg.norm((X * residual[:, None]).reshape(150, 4, 60).sum(axis=1), axis=0)
    thresholds = (
        1.1 * norm.isf(0.1 / np.log(600) / 120) * errors * np.sqrt(600 / (600 - chosen.sum()))
    )
    gradient = np.abs(X.T @ (y - X @ fit.coef))
    np.testing.assert_allclose(gradient[chosen], thresholds[chosen], rtol=1e-5)
    assert (gradient[~chosen] < thresholds[~chosen]).all()
    assert fit.selected == data.support and fit.folds is None
