"""Group penalties, against CVXPY and the optimality conditions in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from reference import SLOPES, SMOOTH, all_coef, make_case, score
from scipy import sparse
from scipy.linalg import sqrtm

import dar

LABELS = np.array([0, 0, 0, 1, 2, 2, 3, 3, 3, 3, 4, 1])


def block_violation(case, intercept, coef, lambdas, penalty):
    lambda1, lambda2, lambda3 = lambdas
    centred, p = case.Z - case.shares @ case.Z, len(LABELS)
    gradient = centred.T @ score(case, case.predictor(intercept, coef))
    if case.K is not None:
        gradient[:p] += lambda2 * case.K @ coef[:p]
    labels, worst = np.append(LABELS, 10 + np.arange(len(coef) - p)), 0.0
    for label in set(labels):
        own = labels == label
        root = sqrtm(centred[:, own].T * case.shares @ centred[:, own])
        b, g = root @ coef[own], np.linalg.solve(root, gradient[own])
        size = np.linalg.norm(b)
        slope = SLOPES[penalty](size, lambda1 * np.sqrt(own.sum())) if label < 10 else lambda3
        worst = max(
            worst, np.abs(g + slope * b / size).max() if size else np.linalg.norm(g) - slope
        )
    return worst / lambda1


@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp"])
@pytest.mark.parametrize("extras", ["", "hkwo"])
@pytest.mark.parametrize("family", SMOOTH)
def test_every_point_is_optimal(family, extras, penalty):
    case = make_case(family, extras, n=200)
    path = case.path(blocks=LABELS, penalty=penalty, lambda1=np.geomspace(0.5, 0.003, 25))
    lambdas = zip(path.lambda1, path.lambda2, path.lambda3, strict=True)
    points = zip(path.intercept, np.hstack([path.coef, path.nuisance_coef]), lambdas, strict=True)
    assert max(block_violation(case, *each, penalty) for each in points) < 1e-6
    assert np.count_nonzero(path.coef.iloc[0]) < 9 <= np.count_nonzero(path.coef.iloc[-1])


def test_blocks_that_share_a_strong_factor_converge_in_every_fold():
    """Sweeps alone creep along the factor. A fold that stalled would warn."""
    data = dar.simulate.clustered()
    fit = dar.fit(data.X, data.y, blocks=np.arange(1000) // 5, groups=data.groups)
    assert fit.path.kkt.max() <= 1e-7 and fit.cv["n_selected"].max() > 800


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-3])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_nearly_equal_blocks_converge(family, noise):
    case, rng = make_case(family, n=200), np.random.default_rng(0)
    case.X[:, 6:10] = case.X[:, [0, 1, 2, 4]] + noise * rng.normal(size=(200, 4))
    path = case.path(blocks=LABELS)
    assert len(path.kkt) == 100 and path.kkt.max() <= 1e-7


def test_agrees_with_cvxpy_with_more_columns_than_rows():
    import cvxpy as cp

    case, labels = make_case("gaussian", "d", n=40, p=90), np.arange(90) // 5
    fit, centred = case.fit(blocks=labels, lambda1=0.01), case.X - case.X.mean(axis=0)
    beta, intercept = cp.Variable(90), cp.Variable()
    objective = cp.sum_squares(case.y - intercept - case.X @ beta) / 80
    for own in labels == np.arange(18)[:, None]:
        rank = np.linalg.matrix_rank(centred[:, own])
        objective += 0.01 * np.sqrt(rank / 40) * cp.norm(centred[:, own] @ beta[own])
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    beta.value, intercept.value = fit.coef.to_numpy(), fit.intercept
    assert objective.value == pytest.approx(best, rel=1e-6) and fit.kkt < 1e-6


@pytest.mark.parametrize("relax", [False, True])
def test_the_reference_level_does_not_matter(relax):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 5))).add_prefix("x")
    level = rng.choice(list("abcdefgh"), 300)
    y, fits = X.x0 + 1.5 * (level == "a") + rng.normal(size=300), []
    for order in ("abcdefgh", "hgfedcba"):
        table = X.assign(level=pd.Categorical(level, list(order)))
        fit = dar.fit(table, y, blocks="terms", relax=relax)
        assert len(fit.selected) >= 8
        fits.append(fit.predict(table))
    np.testing.assert_allclose(*fits, atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_storage_and_the_form_of_blocks_do_not_matter(family, monkeypatch):
    case = make_case(family, "hkw")
    by_name = {label: [f"x{j}" for j in np.flatnonzero(label == LABELS)] for label in range(4)}
    expected = case.fit(blocks=LABELS, cv=3)
    monkeypatch.setattr("dar.design.blocks.stores_k", lambda size: False)
    fit = case.but(X=sparse.csr_array(case.X)).fit(blocks=by_name, cv=3)
    np.testing.assert_allclose(all_coef(fit), all_coef(expected), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": "term"}, "is unknown"),
        ({"blocks": [0, 1]}, "one label for each"),
        ({"blocks": {"a": ["x0", "x1"], "b": ["x1"]}}, "'x1' in both"),
        ({"blocks": LABELS, "unpenalized": "x0"}, "different penalty factors"),
        ({"blocks": LABELS, "family": "quantile"}, "smooth loss"),
    ],
)
def test_bad_blocks_are_refused(options, message):
    with pytest.raises(dar.InputError, match=message):
        make_case("gaussian").fit(**options)
