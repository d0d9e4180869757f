"""`dar.select` through its public interface: results, inputs and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import dar
from dar import plan
from dar.estimators.posterior import chains, screening

ROWS = 300


def panel(seed=0, p=12):
    """X, the linear predictor, a normal outcome, and 60 clusters. x0 and x1 have effects."""
    rng, groups = np.random.default_rng(seed), np.arange(ROWS) // 5
    X = pd.DataFrame(rng.normal(size=(ROWS, p)) + 0.5 * rng.normal(size=(60, p))[groups])
    predictor = (0.7 * X[0] - 0.6 * X[1] + 0.7 * rng.normal(size=60)[groups]).to_numpy()
    return X.add_prefix("x"), predictor, predictor + rng.normal(size=ROWS), groups


X, PREDICTOR, Y, GROUPS = panel()
SIGNALS = ["x0", "x1"]


@pytest.fixture(scope="module")
def found():
    return dar.select(X, Y, groups=GROUPS)


def test_a_selection_has_the_signals_with_their_effects(found):
    sets = found.sets.set_index("lead")
    assert sorted(found.selected) == SIGNALS and found.converged
    assert (sets["probability"] >= 0.9).all() and (sets["purity"] == 1).all()
    assert sets["members"]["x0"] == ["x0"] and found.inclusion.drop(SIGNALS).max() < 0.5
    mixed = sm.MixedLM(Y, sm.add_constant(X[SIGNALS]), GROUPS).fit()
    np.testing.assert_allclose(sets["estimate"][SIGNALS], mixed.params[SIGNALS], atol=0.03)
    np.testing.assert_allclose(found.coef[SIGNALS], mixed.params[SIGNALS], atol=0.03)
    widths = (sets["upper"] - sets["lower"])[SIGNALS]
    np.testing.assert_allclose(widths, 2 * 1.645 * mixed.bse[SIGNALS], rtol=0.15)


def test_a_part_has_the_share_and_the_evidence_of_a_mixed_model():
    parts = dar.select(X, Y, groups=GROUPS, h=None).parts
    design = sm.add_constant(X[SIGNALS])
    model = sm.MixedLM(Y, design, GROUPS)
    mixed = model.fit()
    variance = mixed.cov_re.to_numpy().item()
    without = model.loglike(np.array([1e-5]), profile_fe=True)
    assert parts.index.tolist() == ["groups"]
    assert parts["share"].item() == pytest.approx(variance / (variance + mixed.scale), abs=0.02)
    assert parts["evidence"].item() == pytest.approx(mixed.llf - without, rel=0.05)


def test_the_scan_is_each_covariates_own_regression():
    y = 0.3 * X["x0"] + np.random.default_rng(1).uniform(-2, 2, ROWS)
    scan = dar.select(X, y, h=None).scan
    fits = [sm.OLS(y, sm.add_constant(X[name])).fit() for name in X]
    np.testing.assert_allclose(scan["estimate"], [each.params.iloc[1] for each in fits])
    p_values = [each.pvalues.iloc[1] for each in fits]
    np.testing.assert_allclose(np.log(scan["p_value"]), np.log(p_values), rtol=0.15, atol=0.02)
    expected = sm.stats.multipletests(scan["p_value"], method="fdr_bh")[1]
    np.testing.assert_allclose(scan["q_value"], expected)


@pytest.mark.parametrize("confounding", ["means", "dense"])
def test_the_fit_has_the_parts_and_saves(confounding, tmp_path):
    data, rng = dar.simulate.clustered(m=80, p=60), np.random.default_rng(0)
    y = data.y + (confounding == "dense") * data.X @ rng.normal(0, 0.12, 60)
    found = dar.select(data.X, y, groups=data.groups)
    assert ("kinship" in found.parts.index) == (confounding == "dense")
    assert set(found.fit.selected) == set(found.selected)
    sets = found.sets.set_index("lead")
    assert found.fit.coef[found.selected].between(sets["lower"], sets["upper"]).all()
    predicted = found.fit.predict(data.X, groups=data.groups)
    assert np.var(y - predicted) < 1.2
    found.fit.save(tmp_path / "fit.dar")
    np.testing.assert_allclose(
        dar.load(tmp_path / "fit.dar").predict(data.X, data.groups), predicted
    )


class LogCosh(dar.families.Family):
    def loss(self, y, eta):
        return np.logaddexp(eta - y, y - eta)

    def gradient(self, y, eta):
        return np.tanh(eta - y)

    def curvature(self, y, eta):
        return 1 - np.tanh(eta - y) ** 2


def outcomes():
    rng = np.random.default_rng(1)
    exposure, times = rng.lognormal(size=ROWS), rng.exponential(np.exp(-PREDICTOR))
    counts, survival = rng.poisson(exposure * np.exp(PREDICTOR)), np.c_[times.clip(0, 3), times < 3]
    shares = rng.binomial(20, 1 / (1 + np.exp(-PREDICTOR))) / 20
    yield PREDICTOR + rng.logistic(size=ROWS) / 2 > 0, {"family": "binomial"}, 2
    yield shares, {"family": "binomial", "weights": 20}, 1
    yield counts, {"family": "poisson", "offset": np.log(exposure)}, 1
    yield counts, {"family": "negative_binomial", "offset": np.log(exposure)}, 1
    yield rng.gamma(1, np.exp(PREDICTOR)), {"family": "gamma"}, 1
    yield survival, {"family": "cox", "strata": GROUPS % 2}, 1
    yield survival, {"family": "cox", "absorb": True}, 1
    yield Y + 5, {"family": LogCosh()}, 1
    yield Y, {"family": "huber"}, 1
    yield Y, {"weights": rng.lognormal(size=ROWS) * (rng.random(ROWS) > 0.1)}, 1
    yield Y, {"absorb": True}, 1
    yield Y, {"random": np.arange(ROWS) % 7}, 1
    yield Y, {"h": ["cluster_means", "pca", rng.normal(size=(ROWS, 3))]}, 1
    yield Y, {"groups": np.arange(ROWS)}, 1
    yield Y, {"groups": np.where(GROUPS < 5, GROUPS, np.arange(ROWS))}, 1
    yield Y, {"groups": GROUPS // 20}, 1


@pytest.mark.parametrize(("y", "options", "scale"), list(outcomes()))
def test_every_family_and_kind_of_cluster_finds_the_signals(y, options, scale):
    found = dar.select(X, y, **{"groups": GROUPS} | options)
    assert sorted(found.selected) == SIGNALS
    np.testing.assert_allclose(found.coef[SIGNALS] / scale, [0.7, -0.6], atol=0.2)
    assert 0 <= found.parts["share"].sum() < 1 and (found.parts["evidence"] >= 0).all()


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.floats(-8, 8))
def test_units_change_only_the_coefficients(found, of_x, of_y):
    other = dar.select(X * 10**of_x, (Y + 3) * 10**of_y, groups=GROUPS)
    np.testing.assert_allclose(other.inclusion, found.inclusion, atol=0.05)
    np.testing.assert_allclose(other.coef * 10 ** (of_x - of_y), found.coef, atol=0.02)


def test_a_seed_gives_one_answer_whatever_the_threads(found):
    again = dar.select(X, Y, groups=GROUPS, n_jobs=3)
    pd.testing.assert_series_equal(again.inclusion, found.inclusion, check_exact=True)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(again)).sets, found.sets)
    assert not dar.select(X, Y, groups=GROUPS, random_state=1).coef.equals(found.coef)


def test_sparse_columns_and_frequencies_agree_with_the_plain_table():
    thin, copies = X.to_numpy() * (X.abs() > 0.8).to_numpy(), np.arange(ROWS) % 3 + 1
    plain, own = (dar.select(each, Y, groups=GROUPS) for each in (thin, sparse.csr_array(thin)))
    np.testing.assert_allclose(own.coef, plain.coef, atol=0.02)
    pd.testing.assert_frame_equal(own.scan, plain.scan, rtol=0.1)
    counted = dar.select(X, Y, weights=copies, weight_type="frequency", h=None)
    repeated = dar.select(X.loc[X.index.repeat(copies)].to_numpy(), Y.repeat(copies), h=None)
    np.testing.assert_allclose(counted.inclusion, repeated.inclusion, atol=0.06)


def test_duplicates_share_a_set_and_constants_have_no_effect():
    found = dar.select(X.assign(copy=X["x0"], minus=1 - 2 * X["x0"], flat=3.0), Y, groups=GROUPS)
    sets = found.sets.set_index("lead")
    assert sets["members"].to_dict() == {"x0": ["x0", "copy", "minus"], "x1": ["x1"]}
    assert sets["estimate"]["x0"] == pytest.approx(0.7, abs=0.15)
    assert found.inclusion["flat"] == 0 and found.scan.loc["flat"].isna().all()


def test_a_factor_or_a_block_is_one_candidate():
    colour = np.random.default_rng(0).choice(list("abcde"), ROWS)
    table, y = X.assign(colour=colour), Y + 1.2 * (colour == "a")
    found = dar.select(table, y, groups=GROUPS, blocks={"both": SIGNALS}, unpenalized="x2")
    assert sorted(found.selected) == ["both", "colour"] and "x2" not in found.inclusion
    assert found.coef.filter(like="colour").between(-1.8, -0.6).sum() == 4
    assert found.scan["q_value"]["colour"] < 0.01 and len(found.fit.selected) == 7


def test_far_more_covariates_than_rows_and_a_single_one():
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(50, 3000))
    y = 2 * wide[:, 7] - 2 * wide[:, 2900] + rng.normal(size=50)
    assert sorted(dar.select(wide, y).selected) == ["x2900", "x7"]
    assert dar.select(X[["x0"]], Y).selected == ["x0"]
    assert sorted(dar.select(X, X["x0"] - X["x1"], groups=GROUPS).selected) == SIGNALS


def test_many_effects_are_all_found():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(400, 80))
    found = dar.select(design, design[:, :40].sum(axis=1) / 2 + rng.normal(size=400), h=None)
    assert {f"x{j}" for j in range(40)} <= set(found.selected) and len(found.selected) <= 42


def test_a_limit_that_binds_is_a_warning(monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(dar.ConvergenceWarning, match="can hold"):
        patch.setattr(screening, "MOST_COLUMNS", 1)
        dar.select(X, Y, h=None)
    with monkeypatch.context() as patch, pytest.warns(dar.DarWarning, match="too large"):
        patch.setattr(plan, "holds_part", lambda rows, rank: False)
        assert "within clusters, so" in repr(dar.select(X, Y, groups=GROUPS))
    monkeypatch.setattr(chains, "_AGREEMENT", 1e-9)
    with pytest.warns(dar.ConvergenceWarning, match="disagree"):
        assert not dar.select(X, Y, h=None).converged


def test_the_printout_tells_no_signal_from_a_diffuse_one():
    rng = np.random.default_rng(3)
    assert "no signal was found" in repr(dar.select(X, rng.normal(size=ROWS)))
    # Any two of the three fit alike, and they are not correlated enough to share a set.
    table = pd.DataFrame(rng.normal(size=(ROWS, 4)) @ (np.eye(4) - 0.25)).add_prefix("<x>")
    found = dar.select(table, table["<x>0"] + table["<x>1"] + rng.normal(size=ROWS), h=None)
    assert not found.selected and "too diffuse" in repr(found)
    assert "<x>" not in found._repr_html_()


def test_a_set_that_needs_the_others_is_marked():
    rng = np.random.default_rng(0)
    table = X.assign(x1=0.7 * X["x0"] + 0.7 * X["x1"])
    y = table["x0"] - 0.7 * table["x1"] + 0.5 * rng.normal(size=ROWS)
    found = dar.select(table, y, h=None)
    assert found.sets.set_index("lead")["conditional"].to_dict() == {"x0": False, "x1": True}
    assert "'x1': found only given" in repr(found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 90}, "level"),
        ({"family": "quantile"}, "smooth loss"),
        ({"unpenalized": list(X)}, "No covariate is left"),
        ({"groups": np.zeros(ROWS)}, "one cluster"),
        ({"X": X[:5], "y": Y[:5]}, "at least 6"),
        ({"X": np.tile(X, 15), "blocks": {"all": range(180)}}, "too many to select"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(dar.InputError, match=message):
        dar.select(**{"X": X, "y": Y} | arguments)


def test_the_plot_colours_each_set_at_its_positions(found):
    positions = pd.Series(10.0 * np.arange(12), X.columns)[::-1]
    everything, *sets = dar.plot.inclusion(found, positions).collections
    np.testing.assert_allclose(
        everything.get_offsets(), np.c_[positions[X.columns], found.inclusion]
    )
    assert sorted(each.get_offsets()[0, 0] for each in sets) == [0, 10]
    with pytest.raises(dar.InputError, match="positions"):
        dar.plot.inclusion(found, [1, 2])


def test_the_selector_keeps_the_leads_and_pickles_no_rows():
    from sklearn.base import clone

    table = X.assign(copy=X["x0"], sex=np.where(X["x5"] > 0, "f", "m"))
    selector = dar.sklearn.Selector(unpenalized="sex").fit(table, Y, groups=GROUPS)
    assert selector.get_feature_names_out().tolist() == ["x0", "x1", "sex"]
    stored = pickle.dumps(selector)
    assert len(stored) < 8 * ROWS * 2 and pickle.loads(stored).transform(table).shape == (ROWS, 3)
    wider = clone(selector).set_params(members=True).fit(table, Y, groups=GROUPS)
    assert wider.get_feature_names_out().tolist() == ["x0", "x1", "copy", "sex"]
