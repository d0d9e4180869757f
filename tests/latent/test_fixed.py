"""Many-way fixed effects against a dummy for every level, where weights are wide and links weak."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dar
from dar.latent.terms import absorbed_rank, factor_term


@pytest.fixture(params=["dense", "iterative"])
def method(request, monkeypatch):
    chosen = lambda *_, is_free: request.param if is_free else "dense"  # noqa: E731
    monkeypatch.setattr("dar.linalg.elimination.choose_factorization", chosen)


def dummies(table, factors):
    return np.hstack([pd.get_dummies(table[each], dtype=float) for each in factors])


def poisson_by_newton(D, y):
    eta = np.log(y + 1e-3 * np.median(y))
    for _ in range(40):
        roots = np.exp(eta / 2)
        sizes = np.linalg.norm(D * roots[:, None], axis=0)
        target = roots * (eta - 1) + y / roots
        coef = np.linalg.lstsq(D * roots[:, None] / sizes, target, rcond=1e-13)[0] / sizes
        eta = D @ coef
    return coef


@pytest.mark.parametrize("seed", range(2))
def test_flows_that_span_twenty_orders_of_magnitude(seed, method):
    rng = np.random.default_rng(seed)
    origin, target = np.divmod(np.arange(900), 30)
    mass, region = 4 * rng.normal(size=30), np.arange(30) % 3
    table = pd.DataFrame({"origin": origin, "target": target, "x": rng.normal(size=900)})
    table["apart"] = 6 * (region[origin] != region[target]) + rng.random(900)
    y = np.exp(mass[origin] + mass[target] - 2 * table.apart + table.x / 2 + rng.normal(size=900))
    fit = dar.fit(table, y, family="poisson", absorb=["origin", "target"], lambda1=0)
    D = np.column_stack([table.x, table.apart, dummies(table, ["origin", "target"])])
    coef = poisson_by_newton(D, y.to_numpy())
    np.testing.assert_allclose(fit.coef, coef[:2], atol=1e-6)
    np.testing.assert_allclose(fit.predict(table, kind="link"), D @ coef, atol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_chain_too_long_for_iteration_is_factored(family):
    """At the minimum each level's residuals add up to zero, and x is orthogonal to them."""
    rng, worker = np.random.default_rng(0), np.arange(6000) // 4
    table = pd.DataFrame({"x": rng.normal(size=6000), "worker": worker})
    table["firm"] = worker + np.arange(6000) % 2
    y = 1 + rng.poisson(np.exp(2 + table.x / 3 + 1.5 * rng.normal(size=1501)[table.firm]))
    fit = dar.fit(table, y, family=family, absorb=["worker", "firm"], lambda1=0)
    left = y - fit.predict(table)
    assert abs(left @ table.x) < 1e-6 and np.abs(np.bincount(table.firm, left)).max() < 1e-6


def test_effects_that_do_not_converge_are_never_reported(monkeypatch):
    monkeypatch.setattr("dar.latent.profiled._MOST_STEPS", 2)
    made = dar.simulate.clustered(m=30, p=20, family="poisson")
    with pytest.raises(dar.InputError, match="did not converge"):
        dar.fit(
            made.X, made.y, family="poisson", absorb=[made.groups, np.arange(120) % 7], lambda1=0
        )


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.lists(st.booleans(), min_size=1, max_size=4))
def test_the_rank_is_that_of_the_dummies(seed, has_slopes):
    rng = np.random.default_rng(seed)
    weights, time, terms = 1.0 * (rng.random(60) < 0.9), rng.integers(4, size=60), []
    islands, labels = rng.integers(3, size=60), time
    for k, has_slope in enumerate(has_slopes):
        own = rng.integers(rng.integers(2, 12), size=60)
        labels = [own, 20 * islands + own, labels // 2, 4 * islands + time][rng.integers(4)]
        slopes = time[:, None][:, : int(has_slope)]
        terms.append(factor_term(k, labels, slopes, ["t"][:has_slope], weights, is_random=False))
    D = np.hstack([term.block().matrix().toarray() for term in terms])
    assert absorbed_rank(terms, weights) == np.linalg.matrix_rank(D[weights > 0])


def test_predictions_need_a_chain_of_rows_between_their_levels(method, tmp_path):
    rng, row = np.random.default_rng(0), np.arange(90)
    table = pd.DataFrame({"x": rng.normal(size=90), "pupil": row // 5})
    table["school"] = 3 * (row // 45) + (table.pupil + row % 2) % 3  # Two districts of three.
    y = table.x + rng.normal(size=90)
    fit = dar.fit(table, y, absorb=["pupil", "school"], lambda1=0)
    fit.save(tmp_path / "fit.dar")
    new = pd.DataFrame({"x": 0.0, "pupil": [0, 0], "school": [2, 4]})
    both = pd.concat([table, new[:1]])
    D = np.column_stack([both.x, dummies(both, ["pupil", "school"])])
    expected = D[-1] @ np.linalg.lstsq(D[:-1], y, rcond=None)[0]
    for model in (fit, dar.load(tmp_path / "fit.dar")):
        assert model.predict(new[:1]).item() == pytest.approx(expected)
        with pytest.raises(dar.InputError, match=r"row 1 .*no chain of rows connects"):
            model.predict(new)


def test_a_slope_that_a_level_never_showed_is_not_extrapolated():
    rng, unit = np.random.default_rng(0), np.arange(40) // 5
    table = pd.DataFrame(
        {"x": rng.normal(size=40), "unit": unit, "t": np.arange(40) % 5 * (unit > 0)}
    )
    effect = dar.Effect("unit", slopes=["t"])
    fit = dar.fit(table, rng.normal(size=40), absorb=effect, lambda1=0.01)
    assert np.isfinite([*fit.predict(table), *fit.predict(table[5:].assign(t=9))]).all()
    with pytest.raises(dar.InputError, match="too few rows for its slopes"):
        fit.predict(table.assign(t=9))
