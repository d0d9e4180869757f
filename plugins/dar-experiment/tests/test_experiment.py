import ast
from pathlib import Path

import dar_experiment
import numpy as np
import pandas as pd
import pytest

import dar

H = dar.feature_map("experiment", randomized="trial")


def studies(rows=3000, trial=600):
    """x0 has an effect of 0.5, and x1 only follows the confounder."""
    rng, is_trial = np.random.default_rng(0), np.arange(rows) < trial
    X, hidden = pd.DataFrame(rng.normal(size=(rows, 12))).add_prefix("x"), rng.normal(size=rows)
    X["x1"] += hidden * ~is_trial
    return X.assign(trial=is_trial), 0.5 * X.x0 + 1.5 * hidden + rng.normal(size=rows)


def test_it_keeps_the_contract():
    X, _ = studies(240, 80)
    dar.testing.check_feature_map(H, dar.Design(X.to_numpy(float), columns=tuple(X)))


def test_it_imports_only_public_names():
    public = {"dar.toolkit": dar.toolkit.__all__}
    for node in ast.walk(ast.parse(Path(dar_experiment.__file__).read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("dar"):
            assert {alias.name for alias in node.names} <= set(public[node.module])


def test_with_every_bias_free_it_is_the_experiment_alone():
    X, y = studies()
    alone = np.linalg.lstsq(X[X.trial].to_numpy(float), y[X.trial], rcond=None)[0]
    np.testing.assert_allclose(dar.fit(X, y, h=H, lambda1=0, lambda3=0).coef, alone[:-1], atol=1e-6)


def test_select_tells_an_effect_from_a_bias_and_its_fit_can_be_saved(tmp_path):
    X, y = studies()
    assert set(dar.select(X.drop(columns="trial"), y, h=None).selected) == {"x0", "x1"}
    found = dar.select(X, y, h=H)
    assert found.selected == ["x0"] and found.coef["x0"] == pytest.approx(0.5, abs=0.1)
    found.fit.save(tmp_path / "model.dar")
    np.testing.assert_allclose(dar.load(tmp_path / "model.dar").predict(X), found.fit.predict(X))


@pytest.mark.parametrize(
    ("trial", "message"),
    [(True, "some as not"), (np.arange(3000) % 3, "only 0 and 1"), (["a", "b"] * 1500, "labels")],
)
def test_the_flag_must_be_plain(trial, message):
    X, y = studies()
    with pytest.raises(dar.InputError, match=message):
        dar.fit(X.assign(trial=trial), y, h=H)
