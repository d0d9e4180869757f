"""Each piece of advice in a printout works when it is followed."""

import ast
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import dar

MADE = dar.simulate.clustered("independent", m=40, size=8, p=20, p0=0)
PREDICTOR = MADE.X["x0"].to_numpy() + 2 * np.asarray(MADE.latent)
RANDOM = np.random.default_rng(0)
OUTCOMES = {
    "gaussian": PREDICTOR + RANDOM.normal(size=320),
    "binomial": PREDICTOR + RANDOM.logistic(size=320) > 0,
    "probit": PREDICTOR + RANDOM.normal(size=320) > 0,
    "poisson": RANDOM.poisson(np.exp(PREDICTOR / 3)),
}


@pytest.mark.parametrize("lambda1", [0.02, [0.1, 0.02]], ids=["given", "tuned"])
@pytest.mark.parametrize("family", OUTCOMES)
def test_the_advice_on_clusters_can_be_followed(family, lambda1):
    data = {"X": MADE.X, "y": OUTCOMES[family], "groups": MADE.groups, "family": family}
    options = data | {"lambda1": lambda1, "cv": 3}
    advice = str(fit := dar.fit(**options)).partition("not modelled.")[2].splitlines()[0]
    named = re.findall(r'(\w+)=(True|"\w+")', advice)
    assert named
    for name, value in named:
        followed = dar.fit(**options, **{name: value == "True" or value.strip('"')})
        assert "not modelled" not in str(followed)
    if "dar.select" in advice:
        assert "x0" in dar.select(**data).selected
    assert "dar.report(fit)" in str(fit)
    assert np.isfinite(dar.report(fit).table.loc["x0", "std_error"])


def advised(text, option):
    """The values that a printout names for an option."""
    return [ast.literal_eval(each) for each in re.findall(rf'\b{option}=(None|"\w+")', text)]


@pytest.mark.parametrize("groups", [None, np.arange(300) // 3], ids=["rows", "clusters"])
def test_the_advice_on_a_dense_part_leaves_it_out(groups):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 400)) + rng.normal(size=(300, 8)) @ rng.normal(size=(8, 400)) / 2
    y = X[:, 0] + X @ rng.normal(0, 0.08, 400) + rng.normal(size=300)
    (h,) = advised(str(dar.select(X, y, groups=groups)).partition("If many small")[2], "h")
    followed = dar.select(X, y, groups=groups, h=h)
    assert "kinship" not in followed.parts.index and "x0" in followed.selected


def test_the_advice_on_a_part_that_is_too_large_gives_one_that_is_weighed(monkeypatch):
    monkeypatch.setattr("dar.plan.holds_part", lambda rows, rank: rank <= 100)
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=300)
    X = rng.normal(size=(300, 200)) + hidden[:, None] / 2
    y = X[:, 0] + 2 * hidden + rng.normal(size=300)
    with pytest.warns(dar.DarWarning, match="too large to weigh"):
        (h,) = advised(str(dar.select(X, y)), "h")
    assert dar.select(X, y, h=h).selected == ["x0"]


def test_the_advice_on_effects_that_are_not_sparse_finds_them(monkeypatch):
    monkeypatch.setattr("dar.estimators.posterior.screening.MOST_COLUMNS", 1)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 30))
    y = X.sum(axis=1) + rng.normal(size=300)
    with pytest.warns(dar.ConvergenceWarning, match="not sparse: use dar.fit"):
        dar.select(X, y, h=None)
    assert len(dar.fit(X, y).selected) == 30


def test_the_advice_on_poor_overlap_ends_the_warning():
    rng = np.random.default_rng(0)
    is_eligible = rng.random(2000) < 0.5
    treated = is_eligible & (rng.random(2000) < 0.5)
    table = pd.DataFrame({"eligible": is_eligible, "a": treated}).astype(float)
    y = treated + 2 * is_eligible + rng.normal(size=2000)
    effect = partial(dar.treatment_effect, table, y, treatment="a", method="dml")
    with pytest.warns(dar.DarWarning, match="Overlap is poor") as caught:
        effect(estimand="ate")
    (estimand,) = advised(str(caught[0].message), "estimand")
    assert effect(estimand=estimand).estimate == pytest.approx(1, abs=0.2)


def test_the_advice_on_a_treatment_effect_gives_an_interval():
    data = dar.simulate.causal(n=400, p=20, proxies=2)
    effect = partial(dar.treatment_effect, data.X, data.y, treatment="a", z=data.z, w=data.w)
    methods = advised(str(effect(method="raw_proxy")), "method")
    assert methods == ["debiased", "proximal"]
    for method in methods:
        followed = effect(method=method)
        assert followed.lower < followed.estimate < followed.upper
        assert f'method="{method}"' not in str(followed)


def test_the_advice_on_an_outcome_of_the_clusters_gives_an_estimate():
    table = MADE.X[["x0", "x1"]].assign(g=MADE.groups)
    table["y"] = table.groupby("g")["x0"].transform("mean") + np.asarray(MADE.latent)
    regress = partial(dar.regress, "y ~ x0", table, select="x1", groups="g")
    with pytest.raises(dar.InputError, match="compares the clusters") as caught:
        regress()
    (h,) = advised(str(caught.value), "h")
    assert regress(h=h).table.loc["x0", "std_error"] > 0
