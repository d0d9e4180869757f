import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from reference import cox_example, make_case
from scipy import sparse, stats
from statsmodels.stats.multitest import multipletests

import dar

GROUPS = np.random.default_rng(1).integers(25, size=300)
GLMS = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


@pytest.mark.parametrize("family", ["gaussian", *GLMS])
def test_an_unpenalized_fit_has_the_cluster_robust_errors_of_statsmodels(family):
    case = make_case(family, "ho", n=300, p=5)
    table = dar.infer(case.fit(groups=GROUPS, lambda1=0, lambda3=0), level=0.9)
    model = sm.OLS(case.y - case.offset, sm.add_constant(case.Z))
    if family in GLMS:
        model = sm.GLM(case.y, sm.add_constant(case.Z), GLMS[family], offset=case.offset)
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": GROUPS}, use_t=True)
    np.testing.assert_allclose(table["estimate"], expected.params[1:6], rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], expected.bse[1:6], rtol=1e-6)
    np.testing.assert_allclose(table[["lower", "upper"]], expected.conf_int(0.1)[1:6], atol=1e-6)
    np.testing.assert_allclose(table["p_value"], expected.pvalues[1:6], rtol=1e-5)
    holm = multipletests(expected.pvalues[1:6], method="holm")[1]
    np.testing.assert_allclose(table["p_adjusted"], holm, rtol=1e-5)


@pytest.mark.parametrize("model", ["plain", "counting", "everything"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_errors_are_those_of_r(model, ties):
    _, fit, expected = cox_example(model, ties)
    np.testing.assert_allclose(
        dar.infer(fit, errors="cr1")["std_error"], expected["robust_error"], rtol=1e-6
    )


def test_with_few_columns_it_undoes_the_lasso_and_k():
    case = make_case("gaussian", "hk", n=300, p=5)
    table = dar.infer(case.fit(lambda1=0.3, lambda2=5.0), range(5))
    expected = sm.OLS(case.y, sm.add_constant(case.Z)).fit(cov_type="HC1")
    np.testing.assert_allclose(table["estimate"], expected.params[1:6])
    np.testing.assert_allclose(table["std_error"], expected.bse[1:6])


def test_with_many_columns_it_undoes_them_too():
    data = dar.simulate.clustered(m=100, p=200)
    fit = dar.fit(data.X, data.y, h="cluster_means", k="cov", lambda2=0.5, groups=data.groups)
    table, truth = dar.infer(fit, data.support), data.coef[data.support]
    assert (fit.coef[data.support] < table["lower"]).all()
    assert ((table["estimate"] - truth) / table["std_error"]).abs().max() < 3.5


def test_the_errors_of_null_terms_are_calibrated_under_endogeneity():
    scores = []
    for seed in range(4):
        data = dar.simulate.clustered(m=100, p=100, p0=100, random_state=seed)
        fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
        table = dar.infer(fit, range(20, 100))
        scores += list(table["estimate"] / table["std_error"])
    assert abs(np.mean(scores)) < 0.2
    assert 0.85 < np.std(scores) < 1.15


def test_the_logistic_bias_correction_is_firths_step():
    case = make_case("binomial", n=300, p=4)
    ml = sm.GLM(case.y, Z := sm.add_constant(case.X), GLMS["binomial"]).fit()
    leverage = ml.get_influence().hat_matrix_diag
    expected = ml.params + ml.cov_params() @ Z.T @ (leverage * (0.5 - ml.mu))
    table = dar.infer(case.fit(lambda1=0.05), range(4))
    np.testing.assert_allclose(table["estimate"], expected[1:], rtol=1e-5)


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "gamma"])
def test_whole_weights_are_repeated_rows(family, groups):
    case, counts = make_case(family, n=300, p=4), np.arange(300) % 3
    rows = np.repeat(np.arange(300), counts)
    weighted = case.fit(weights=counts, weight_type="frequency", groups=groups, lambda1=0.01)
    repeated = case.but(X=case.X[rows], y=case.y[rows], H=case.H[rows]).fit(
        groups=None if groups is None else groups[rows], lambda1=0.01
    )
    pd.testing.assert_frame_equal(dar.infer(weighted), dar.infer(repeated), rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_sparse_x_gives_the_dense_answer(family):
    data = dar.simulate.clustered(m=60, p=60, family=family)
    X = np.where(data.X.abs() > 1, data.X, 0)
    options = {"family": family, "h": "cluster_means", "groups": data.groups, "lambda1": 0.1}
    tables = [dar.infer(dar.fit(each, data.y, **options)) for each in (X, sparse.csr_array(X))]
    gap = (tables[0]["estimate"] - tables[1]["estimate"]) / tables[0]["std_error"]
    assert gap.notna().all() and gap.abs().max() < 0.5


def test_a_quantile_bootstrap_sees_the_clusters():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 200))
    groups = np.repeat(np.arange(200), 4)
    fit = dar.fit(x[groups, None], (x + noise)[groups], family="quantile", lambda1=0, groups=groups)
    table = dar.infer(fit, draws=100)
    asymptotic = 0.5 / stats.norm.pdf(0) / np.sqrt(200)
    assert table["estimate"].item() == pytest.approx(fit.coef.item(), abs=1e-6)
    assert table["std_error"].item() == pytest.approx(asymptotic, rel=0.35)


def test_a_wide_quantile_fit():
    data = dar.simulate.clustered(m=60, p=60)
    fit = dar.fit(data.X, data.y, family="quantile", h="cluster_means", groups=data.groups)
    table = dar.infer(fit, ["x15", "x40"], draws=40)
    assert ((table["estimate"] - [1.5, 0]).abs() < 3.5 * table["std_error"]).all()
    assert table["std_error"].max() < 0.25


def test_a_term_that_others_reproduce_gets_no_interval():
    case = make_case("gaussian", "d", n=300, p=6)
    fit = case.fit(lambda1=0)
    with pytest.raises(dar.InputError, match="'x3' can have no interval"):
        dar.infer(fit, "x3")
    with pytest.warns(dar.DarWarning, match="'x3' can have no interval: the other columns"):
        table = dar.infer(fit, ["x2", "x3"])
    assert table.loc["x3"].isna().all() and table.loc["x2"].notna().all()


def test_an_outcome_that_is_constant_within_clusters_says_nothing_within_them():
    X, groups = np.random.default_rng(0).normal(size=(300, 2)), np.arange(300) // 3
    means = dar.feature_map("cluster_means", screen=None)
    fit = dar.fit(X, groups % 2, family="binomial", h=means, groups=groups, lambda1=0.01)
    with pytest.raises(dar.InputError, match="constant within clusters"):
        dar.infer(fit, "x0")


def test_an_empty_selection_gives_an_empty_table():
    table = dar.infer(make_case("gaussian").fit(lambda1=100))
    assert table.shape == (0, 6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"level": 95}, "level"), ({"terms": "x99"}, "terms names 'x99'"), ({"fit": 1}, "dar.fit")],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(dar.InputError, match=message):
        dar.infer(**{"fit": make_case("gaussian").fit(lambda1=0.1)} | arguments)
