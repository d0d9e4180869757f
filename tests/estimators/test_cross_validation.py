import joblib
import numpy as np
import pytest
from reference import FAMILIES, all_coef, make_case, path_violation
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import GroupKFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dar


@pytest.mark.parametrize("shape", [(300, 10), (60, 50), (40, 200)], ids=["tall", "square", "wide"])
@pytest.mark.parametrize("splitter", [GroupKFold(4), TimeSeriesSplit(3)], ids=["groups", "time"])
def test_the_curve_is_scikit_learns(shape, splitter):
    case = make_case("gaussian", n=shape[0], p=shape[1])
    groups = np.arange(shape[0]) // 5 if isinstance(splitter, GroupKFold) else None
    fit = case.fit(lambda1=[0.3, 0.1], cv=splitter, groups=groups)
    for row in fit.cv.itertuples():
        model = make_pipeline(StandardScaler(), Lasso(row.lambda1, tol=1e-13, max_iter=10**6))
        errors = -cross_val_score(
            model, case.X, case.y, groups=groups, cv=splitter, scoring="neg_mean_squared_error"
        )
        assert row.score == pytest.approx(errors.mean(), rel=1e-7)
        assert row.std_error == pytest.approx(errors.std(ddof=1) / len(errors) ** 0.5, rel=1e-6)


@pytest.mark.parametrize("relax", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fold_is_the_fit_on_its_own_rows(family, relax):
    case, ids = make_case(family, "hkwo", n=120), np.arange(120) % 3
    errors = np.empty(120)
    for test in (ids == fold for fold in range(3)):
        rows = {name: getattr(case, name)[~test] for name in ("X", "y", "H", "weights", "offset")}
        fold = case.but(**rows).fit(lambda1=0.1, relax=relax)
        link = case.predictor(fold.intercept, all_coef(fold))
        errors[test] = 2 * fold.family.loss(case.y, link)[test]
    score = case.fit(lambda1=[0.2, 0.1], cv=ids, relax=relax).cv["score"].iloc[1]
    assert score == pytest.approx(case.shares @ errors, rel=1e-6)


def test_the_rules():
    fit = make_case("gaussian", n=200).fit()
    curve = fit.cv.set_index("lambda1")
    best = curve["score"].idxmin()
    within = curve["score"] <= curve["score"][best] + curve["std_error"][best]
    assert (fit.at("min").lambda1, fit.lambda1) == (best, curve.index[within].max())
    assert fit.lambda1 > best


def test_the_full_search_applies_1se_along_the_best_slice():
    case = make_case("gaussian", "hk", n=150)
    fit = case.fit(
        lambda1=np.geomspace(1, 0.01, 15),
        lambda2=[0, 0.1, dar.Ratio(1)],
        lambda3=[0.01, 0.2],
        relax=False,
        rule="1se",
    )
    best = fit.cv.loc[fit.cv["score"].idxmin()]
    assert len(fit.cv) == 90
    assert fit.at("min").lambda2 == best["lambda2"]
    assert fit.lambda3 == best["lambda3"]
    assert fit.lambda1 > best["lambda1"]
    assert path_violation(case, fit.path) <= 1e-6


def test_lambda3_follows_the_papers_rule():
    fit = make_case("gaussian", "h").fit()
    assert fit.lambda3 == pytest.approx(fit.lambda1 * np.sqrt(np.log(4) / np.log(12)))


def test_k_brings_a_search_over_lambda2():
    case = make_case("gaussian")
    assert case.fit(k="cov").cv["lambda2"].unique().tolist() == [0.001, 0.01, 0.1, 1]


def test_an_automatic_grid_ends_once_the_curve_turns_up():
    fit = make_case("gaussian", n=200, p=150).fit()
    assert "turned up" in fit.path.ended
    assert fit.cv["score"].idxmin() < len(fit.cv) - 5 < 70


def test_an_automatic_grid_grows_while_the_minimum_is_at_its_end():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 200))
    fit = dar.fit(X, X[:, 0] + 1e-3 * rng.normal(size=100))
    assert fit.at("min").lambda1 < 1e-3 * fit.path.lambda1[0]
    assert fit.cv["score"].idxmin() < len(fit.cv) - 1


def test_a_given_grid_is_solved_whole():
    grid = np.geomspace(1e-3, 1, 120)
    assert (
        make_case("gaussian", n=50, p=80).fit(lambda1=grid).path.lambda1.tolist()
        == grid[::-1].tolist()
    )


def test_a_validation_sample():
    case = make_case("gaussian", n=200)
    train, test = np.arange(120), np.arange(120, 200)
    fit = case.fit(lambda1=[0.3, 0.1], cv=(train, test))
    trained = dar.fit(case.X[train], case.y[train], lambda1=0.1)
    error = np.mean((case.y[test] - trained.predict(case.X[test])) ** 2)
    assert fit.cv["score"].iloc[1] == pytest.approx(error)
    assert (fit.cv["std_error"] > 0).all()
    assert fit.cv.equals(case.fit(lambda1=[0.3, 0.1], cv=fit.folds).cv)


def test_folds_keep_clusters_whole_and_share_out_the_events():
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.arange(300) // 3)
    fit = dar.fit(rng.normal(size=(300, 4)), groups < 20, family="binomial", groups=groups)
    assert all(len(set(fit.folds[groups == group])) == 1 for group in range(100))
    assert np.bincount(fit.folds, groups < 20).tolist() == [6] * 10


@pytest.mark.parametrize("p", [60, 250])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_result_does_not_depend_on_n_jobs(family, p):
    case = make_case(family, "hkw", n=100, p=p)
    one, three = (case.fit(n_jobs=n_jobs, cv=7) for n_jobs in (1, 3))
    assert one.cv.equals(three.cv)
    assert one.coef.equals(three.coef)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_result_does_not_depend_on_the_progress_bar(n_jobs):
    case, grid = make_case("gaussian", "hk", p=50), np.geomspace(0.5, 0.01, 20)
    hidden, shown = (case.fit(lambda1=grid, n_jobs=n_jobs, progress=on) for on in (False, True))
    assert len(hidden.path.lambda1) == len(grid)
    assert hidden.cv.equals(shown.cv)


def test_an_error_in_one_thread_reaches_the_caller():
    class Failing(dar.families.Binomial):
        def loss(self, y, eta):
            if len(y) != len(data.y) and np.ptp(eta) > 1:  # On held-out rows, some way along.
                raise FloatingPointError("mine")
            return super().loss(y, eta)

    data = dar.simulate.clustered(m=20, p=20, p0=0, family="binomial")
    with pytest.raises(FloatingPointError, match="mine"):
        dar.fit(data.X, data.y, family=Failing(), cv=4, n_jobs=2)


def test_folds_can_run_in_other_processes():
    case = make_case("binomial", "h")
    case.fit()
    # A process that has compiled may round differently, so both fits run in ones that only load.
    (local,) = joblib.Parallel(2)([joblib.delayed(case.fit)(n_jobs=1)])
    with joblib.parallel_config("loky", n_jobs=2):
        remote = case.fit()
    assert remote.cv["score"].equals(local.cv["score"])


def test_the_relaxed_fit_is_least_squares_on_the_selection():
    case = make_case("gaussian", "hw", n=200, p=30)
    fit = case.fit(relax=True)
    chosen = all_coef(fit) != 0
    assert chosen.tolist() == (all_coef(case.fit(lambda1=fit.lambda1)) != 0).tolist()
    expected = LinearRegression().fit(case.Z[:, chosen], case.y, case.weights).coef_
    np.testing.assert_allclose(all_coef(fit)[chosen], expected)


def test_relax_copes_with_a_collinear_set_larger_than_n():
    case = make_case("gaussian", "d", n=20, p=60)
    fit = case.fit(
        k=np.diag(np.arange(60) >= 30) * 1.0,
        lambda2=1,
        lambda1=1e-4,
        unpenalized=range(30),
        relax=True,
    )
    assert len(fit.selected) >= 19
    np.testing.assert_allclose(fit.predict(case.X), case.y, atol=1e-6)
    assert np.isfinite(case.fit(lambda1=np.geomspace(1, 1e-4, 20), relax=True).cv["score"]).all()


def test_a_separable_selection_keeps_its_penalized_fit():
    X = np.random.default_rng(0).normal(size=(60, 5))
    with pytest.warns(dar.ConvergenceWarning, match="no refit"):
        fit = dar.fit(X, X[:, 0] > 0, family="binomial", relax=True)
    plain = dar.fit(X, X[:, 0] > 0, family="binomial", lambda1=fit.lambda1)
    np.testing.assert_allclose(fit.coef, plain.coef, atol=1e-4)


@pytest.mark.parametrize(
    "more",
    [
        {"relax": True},
        {"iterate": "1se"},
        {"penalty": "scad", "nuisance_penalty": "mcp"},
        {"tune": "bic", "relax": True, "iterate": "min"},
    ],
    ids=["relax", "iterate", "nonconvex", "bic"],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_everything_combines(family, more):
    case = make_case(family, "kwo", n=2400, p=8)
    groups = np.arange(2400) // 4
    fit = case.fit(h=dar.feature_map("cluster_means", screen=None), groups=groups, cv=4, **more)
    assert {"x0", "x1"} <= set(fit.selected)
    assert fit.kkt <= 1e-6
