import numpy as np
import pytest
from reference import cox_example, efron_terms, make_case

import dar


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("model", ["plain", "counting", "everything"])
def test_agrees_with_r(model, ties):
    X, fit, expected = cox_example(model, ties)
    np.testing.assert_allclose(fit.coef, expected["coef"], atol=1e-8)
    curves = fit.survival(X[:2], times=[2, 7.5, 15])
    np.testing.assert_allclose(curves.to_numpy().ravel(), expected["survival"], atol=1e-8)


def test_every_form_of_y_is_read_alike():
    case = make_case("cox")
    time, event = case.y.T
    structured = np.array(
        list(zip(event, time, strict=True)), dtype=[("dead", "?"), ("days", "f8")]
    )
    expected = case.fit(lambda1=0.05).coef
    for y in (structured, (time, event), np.column_stack([0 * time, time, event])):
        np.testing.assert_allclose(case.but(y=y).fit(lambda1=0.05).coef, expected)


def test_leaving_one_out_scores_what_each_row_adds_to_the_partial_likelihood():
    case = make_case("cox", n=25, p=3)

    def deviance(rows, coef):
        y, eta = case.y[rows], case.X[rows] @ coef
        logs = sum(np.log(np.exp(eta) @ at) for _, at in efron_terms(y, np.ones(len(y))))
        return 2 * (logs - y[:, 1] @ eta)

    everyone, added = np.arange(25), []
    for rest in (np.delete(everyone, row) for row in everyone):
        coef = dar.fit(case.X[rest], case.y[rest], family="cox", lambda1=0.05).coef
        gains = [deviance(everyone, b) - deviance(rest, b) for b in (coef, np.zeros(3))]
        added.append(gains[0] - gains[1])
    fit = case.fit(lambda1=[0.1, 0.05], cv=everyone)
    assert fit.cv["score"].iloc[1] == pytest.approx(np.mean(added), abs=1e-6)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([[1, 1], [2, 2], [3, 1], [4, 2]], "status == 2"),
        ([[1, 0], [2, 0], [3, 0], [4, 0]], "no events"),
        ([[-1, 1], [2, 0], [3, 1], [4, 0]], "negative"),
        ([[0, 1, 1], [2, 2, 0], [0, 3, 1], [0, 4, 0]], "before its stop"),
        ([1, 2, 3, 4], "two columns"),
    ],
)
def test_bad_outcomes_are_refused(y, message):
    with pytest.raises(dar.InputError, match=message):
        dar.fit(np.eye(4), y, family="cox")


def test_curves_need_a_known_stratum():
    X, fit, _ = cox_example("everything", "efron")
    with pytest.raises(dar.InputError, match="no baseline"):
        fit.survival(X[:2].assign(stratum=9))
    with pytest.raises(dar.InputError, match="strata must be given"):
        fit.survival(X[:2].drop(columns="stratum"))
