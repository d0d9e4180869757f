import pickle

import numpy as np
import pandas as pd
import pytest
from reference import all_coef, make_case, violation

import dar


@pytest.fixture(scope="module")
def data():
    return dar.simulate.clustered(m=100, p=20, p0=10, family="binomial")


@pytest.fixture(scope="module")
def fit(data):
    return dar.fit(
        data.X, data.y, family="binomial", h="cluster_means", groups=data.groups, rule="min"
    )


def test_the_three_kinds_of_prediction(data, fit):
    structural = fit.intercept + data.X.to_numpy() @ fit.coef
    link = structural + fit.latent
    assert fit.latent.std() > 0
    np.testing.assert_allclose(
        fit.predict(data.X, kind="structural"), structural + fit.latent.mean()
    )
    np.testing.assert_allclose(fit.predict(data.X, data.groups, kind="link"), link)
    np.testing.assert_allclose(fit.predict(data.X, data.groups), 1 / (1 + np.exp(-link)))


def test_a_known_cluster_uses_its_stored_means_and_a_new_one_its_own_rows(data, fit):
    rows = data.X[:3]
    latent = fit.predict(rows, [7, "new", "new"], kind="link") - fit.predict(
        rows, kind="structural"
    )
    own = rows[1:].mean().rename("mean({})".format)[fit.nuisance_coef.index] @ fit.nuisance_coef
    np.testing.assert_allclose(latent + fit.latent.mean(), [fit.latent[28], own, own])


def test_prediction_asks_for_what_it_lacks(data, fit):
    with pytest.raises(dar.InputError, match="groups is needed"):
        fit.features(data.X)
    case = make_case("poisson", "ho")
    with pytest.raises(dar.InputError, match="offset is needed"):
        case.fit(lambda1=0.1).predict(case.X, h=case.H)
    with pytest.raises(dar.InputError, match="ready matrices"):
        case.fit(lambda1=0.1).predict(case.X, offset=0)


def test_learned_subgroups_predict_their_own_rows(data):
    fit = dar.fit(data.X, data.y, h="cluster_means", lambda1=0.01)
    np.testing.assert_allclose(
        fit.predict(data.X[:9]) - fit.predict(data.X[:9], kind="structural"),
        fit.latent[:9] - fit.latent.mean(),
    )


def test_at_solves_exactly_between_and_beyond_the_grid():
    case = make_case("poisson", "hkwo")
    fit = case.fit(relax=False)
    for other in (fit.at(0.0777), fit.at(1e-5), fit.at(50)):
        lambdas = other.lambda1, other.lambda2, other.lambda3
        assert violation(case, other.intercept, all_coef(other), lambdas) <= 1e-6


def test_a_fit_is_immutable_and_keeps_its_own_data():
    case = make_case("gaussian", "hwo")
    fit = case.fit()
    before = fit.at(0.0123).coef
    for array in (case.X, case.y, case.H, case.weights, case.offset):
        array[:] = 1
    assert fit.at(0.0123).coef.equals(before)
    with pytest.raises(AttributeError):
        fit.lambda1 = 1
    with pytest.raises(ValueError, match="read-only"):
        fit.path.intercept[0] = 1


def test_a_fit_survives_a_pickle(data, fit):
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(
        copy.predict(data.X, data.groups), fit.predict(data.X, data.groups)
    )
    assert copy.at(0.02).coef.equals(fit.at(0.02).coef)


def test_the_summary_lists_every_selected_covariate(fit):
    lines = fit.at(0.001).summary().splitlines()
    assert [line.split()[0] for line in lines if line.startswith("x")] == fit.at(0.001).selected


def test_names_stay_text_in_html(data):
    X = data.X.rename(columns={"x15": "<script>", "x16": "$1-$2"})
    y = pd.Categorical.from_codes(data.y.astype(int), ["<a>no", "<b>yes"], ordered=True)
    page = dar.fit(X, y, family="binomial")._repr_html_()
    assert "&lt;script&gt;" in page
    assert not any(raw in page for raw in ("<script>", "<b>yes", "$1-$2"))
