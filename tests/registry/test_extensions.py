"""Families, penalties and tuning rules of one's own, and plugins in unusual forms."""

import ast
import os
import runpy
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import dar

DATA = dar.simulate.clustered(m=50, p=20)
ROOT = Path(dar.__file__).parent
BUILT_INS = [
    f for part in ("feature_maps", "k_matrices") for f in sorted((ROOT / part).glob("[a-z]*.py"))
]


class Double(dar.penalties.Lasso):
    def value(self, size, strength):
        return 2 * strength * size

    def derivative(self, size, strength):
        return 2 * strength


class Shifted(dar.families.Gaussian):
    def loss(self, y, eta):
        return (eta - y - 1) ** 2 / 2

    def gradient(self, y, eta):
        return eta - y - 1


@dataclass
class Plugin:
    @dar.hookimpl(specname="dar_families")
    def anything(self):
        return {"shifted": Shifted}

    @dar.hookimpl
    def dar_penalties(self):
        return {"double": Double()}

    @dar.hookimpl(optionalhook=True)
    def dar_hook_of_a_later_release(self):
        return {}


def test_a_family_and_a_penalty_are_found_by_name_and_honoured():
    with dar.testing.registered(Plugin()):
        assert "shifted" in set(dar.available(kind="family")["name"])
        assert set(dar.available()["kind"]) == {"h", "k", "family", "penalty"}
        fit = dar.fit(DATA.X, DATA.y, family="shifted", penalty="double", lambda1=0.1)
    expected = dar.fit(DATA.X, DATA.y + 1, lambda1=0.2)
    np.testing.assert_allclose(fit.predict(DATA.X), expected.predict(DATA.X), atol=1e-6)
    with pytest.raises(dar.InputError, match="family='shifted' is not registered"):
        dar.fit(DATA.X, DATA.y, family="shifted")


def test_a_plugin_may_look_up_a_map_while_it_is_imported(tmp_path):
    (tmp_path / "eager.py").write_text(
        "import dar\n"
        "EVERY = dar.feature_map('cluster_means', screen=None)\n"
        "@dar.hookimpl\n"
        "def dar_feature_maps(): return {'every': EVERY}\n"
    )
    (info := tmp_path / "eager-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: eager\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[dar]\neager = eager\n")
    for first in ("eager, dar", "dar"):
        code = f"import {first}; dar.feature_map('every')"
        command = [sys.executable, "-W", "error::UserWarning", "-c", code]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True)


@pytest.mark.parametrize("file", BUILT_INS, ids=lambda file: file.stem)
def test_a_built_in_imports_only_public_names(file):
    public = {"dar": dar.__all__, "dar.toolkit": dar.toolkit.__all__}
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("dar"):
            assert {alias.name for alias in node.names} <= set(public[node.module])


def test_a_copy_of_a_built_in_map_gives_the_same_fit():
    copy = runpy.run_path(ROOT / "feature_maps" / "spectral.py")["MAP"]
    fits = [dar.fit(DATA.X, DATA.y, h=h, lambda1=0.1) for h in (copy, "spectral")]
    np.testing.assert_array_equal(*(fit.coef for fit in fits))


@pytest.mark.parametrize("kind", ["family", "penalty"])
def test_the_built_ins_pass_their_checks(kind):
    names = dar.available(kind=kind).query("source == 'dar'")["name"]
    assert len(names) >= 3
    for name in names:
        getattr(dar.testing, f"check_{kind}")(name)


@pytest.mark.parametrize("method", ["gradient", "curvature"])
def test_a_wrong_derivative_of_a_loss_is_found(method):
    right = getattr(dar.families.Poisson, method)
    wrong = type("Wrong", (dar.families.Poisson,), {method: lambda *given: 1.1 * right(*given)})
    with pytest.raises(dar.PluginError, match=f"a {method} that is not the derivative"):
        dar.testing.check_family(wrong())


@pytest.mark.parametrize(
    ("value", "derivative", "message"),
    [
        (lambda b, s: s * np.log1p(b), lambda b, s: s, "not the derivative"),
        (lambda b, s: s * b / 2, lambda b, s: s / 2, "must be strength"),
        (lambda b, s: s * b + b**2, lambda b, s: s + 2 * b, "never rise"),
    ],
)
def test_a_penalty_that_breaks_the_contract_is_refused(value, derivative, message):
    methods = {"value": staticmethod(value), "derivative": staticmethod(derivative)}
    penalty = type("Wrong", (dar.penalties.Penalty,), methods)()
    with pytest.raises(dar.PluginError, match=message):
        dar.testing.check_penalty(penalty)
    with pytest.raises(dar.InputError, match=message):
        dar.fit(DATA.X, DATA.y, penalty=penalty)


def test_a_rule_is_a_function_of_the_tuning_table():
    def at_most_three(table):
        return table.query("n_selected <= 3")["score"].idxmin()

    fit = dar.fit(DATA.X, DATA.y, k="cov", rule=at_most_three, cv=5)
    row = fit.cv.loc[at_most_three(fit.cv)]
    assert (fit.lambda1, fit.lambda2, len(fit.selected)) == tuple(
        row[["lambda1", "lambda2", "n_selected"]]
    )
    assert fit.at(lambda table: table.loc[table["score"].idxmin()]).lambda1 == fit.at("min").lambda1
    np.testing.assert_allclose(fit.fold_scores.mean(axis=1), fit.cv["score"])
    assert "your own rule" in str(fit)
    with pytest.raises(dar.InputError, match="rule must return a row"):
        fit.at(lambda table: 0.5)
