import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import TABLES

import dar

AWKWARD = r"cost in $ per $\unknown{ and a very long tail of words_"


@pytest.fixture(scope="module")
def data():
    return dar.simulate.clustered(m=25, size=8, p=20)


@pytest.fixture(scope="module")
def fit(data):
    groups = [f"${label}$^" for label in data.groups]
    return dar.fit(data.X.add_prefix(AWKWARD), data.y, h="cluster_means", groups=groups)


@pytest.mark.parametrize("name", ["path", "cv", "coefficients", "distortion", "latent"])
def test_each_draws_on_the_given_axes_and_keeps_names_as_text(fit, name):
    figure, ax = plt.subplots()
    assert getattr(dar.plot, name)(fit, ax=ax) is ax
    figure.canvas.draw()  # A name that was read as mathematics would fail to parse here.
    assert ax.lines


def test_the_path_has_a_line_for_each_coefficient_that_enters(fit):
    lines = dar.plot.path(fit.path).lines
    for style, table in [("-", fit.path.coef), ("--", fit.path.nuisance_coef)]:
        drawn = [line.get_ydata() for line in lines if line.get_linestyle() == style]
        np.testing.assert_array_equal(np.transpose(drawn), table.loc[:, table.any()])


@pytest.mark.parametrize("k", [None, "cov"])
def test_the_curve_marks_both_rules(data, k):
    fit = dar.fit(data.X, data.y, k=k)
    ax = dar.plot.cv(fit)
    assert [line.get_xdata()[0] for line in ax.lines[-2:]] == [fit.at("min").lambda1, fit.lambda1]
    assert ax.get_ylabel() == ("λ2" if k else "mean squared error")


def test_intervals_are_those_of_infer(fit):
    table = dar.infer(fit)
    bars = np.array(dar.plot.coefficients(table, most=3).collections[0].get_segments())[:, :, 0]
    expected = table[table["p_value"].rank() <= 3]
    np.testing.assert_array_equal(bars, expected[["lower", "upper"]])


def test_survival_curves_start_at_one():
    data = dar.simulate.frailty(m=50, p=20)
    fit = dar.fit(data.X, data.y, family="cox")
    (line,) = dar.plot.survival(fit, data.X[:1]).lines
    np.testing.assert_array_equal(line.get_ydata(), np.append(1, fit.survival(data.X[:1])))


@pytest.mark.parametrize(
    ("name", "message"), [("cv", "fixed"), ("path", "one λ1"), ("latent", "h")]
)
def test_what_cannot_be_drawn_is_refused(data, name, message):
    with pytest.raises(dar.InputError, match=message):
        getattr(dar.plot, name)(dar.fit(data.X, data.y, lambda1=0.1))


@pytest.fixture(scope="module")
def sleep():
    table, effect = TABLES["sleepstudy"](), dar.Effect("Subject", slopes=["Days"])
    return table, dar.regress("Reaction ~ Days", table, random=effect)


def lengths(ax):
    return np.array([np.ptp(segment[:, 0]) for segment in ax.collections[0].get_segments()])


def test_the_intervals_of_effects_are_lme4s_conditional_ones(sleep):
    # m <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy)
    # sqrt(diag(attr(ranef(m)$Subject, "postVar")[, , 1]))
    for slope, expected in ((None, 12.07086), ("Days", 2.304839)):
        found = lengths(dar.plot.effects(sleep[1], slope=slope)) / 2 / 1.959964
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_several_reports_per_standard_deviation(sleep):
    table, mixed = sleep
    ax = dar.plot.coefficients(
        {"mixed": mixed, "$1 or $2": dar.regress("Reaction ~ Days", table)}, per_sd=True
    )
    assert ax.lines[0].get_xdata() == pytest.approx(
        mixed.table["estimate"].item() * table.Days.std(ddof=0)
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["mixed", r"\$1 or \$2"]


def test_a_path_per_standard_deviation_ignores_units_and_the_curve_counts_covariates():
    data = dar.simulate.clustered(m=50, p=20)
    fits = [dar.fit(X, data.y) for X in (data.X, data.X * np.geomspace(1e-3, 1e3, 20))]
    first, second = (
        [line.get_ydata() for line in dar.plot.path(f, per_sd=True).lines[:-1]] for f in fits
    )
    np.testing.assert_allclose(first, second, atol=1e-6)
    (top,) = dar.plot.cv(fits[0]).child_axes
    assert top.get_xticklabels()[-1].get_text() == str(fits[0].cv["n_selected"].iloc[-1])


def test_a_distortion_per_standard_deviation_ignores_units(data):
    tables = (data.X, data.X * np.geomspace(1e-3, 1e3, 20))
    fits = [dar.fit(X, data.y, h="cluster_means", groups=data.groups) for X in tables]
    first, second = (dar.plot.distortion(fit, per_sd=True).lines[1].get_ydata() for fit in fits)
    assert len(first)
    np.testing.assert_allclose(first, second, rtol=1e-5)


def test_the_zero_contour_passes_through_the_robustness_value(sleep):
    result = dar.sensitivity(dar.regress("Reaction ~ Days", sleep[0], absorb="Subject"))
    points = dar.plot.sensitivity(result).collections[1].get_paths()[0].vertices
    assert np.abs(points - result.robustness_value).max(axis=1).min() < 0.03
