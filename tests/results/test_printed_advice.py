"""Each piece of advice in a printed fit works when it is followed."""

import re

import numpy as np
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
