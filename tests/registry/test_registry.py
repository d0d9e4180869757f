import os
import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression

import dar
from dar.testing import check_feature_map, check_k_matrix, registered

DATA = dar.simulate.clustered(m=20, p=20)
GOOD = "import dar\n@dar.hookimpl\ndef dar_k_matrices():\n    return {'%s': lambda design: 1}"


def fit(**options):
    return dar.fit(DATA.X, DATA.y, lambda1=0.1, **options)


def mapping_to(transform, summarize=lambda design: None, **declared):
    return dar.FeatureMap(summarize, lambda design, summary: transform(design), **declared)


@pytest.fixture
def run_with_plugins(tmp_path):
    """Runs code in a fresh process that sees a sound, a broken and a misspelt distribution."""
    sources = {
        "sound": GOOD % "sound_k",
        "broken": "import no_such_module",
        "misspelt": (GOOD % "lost_k").replace("matrices", "matrixes"),
    }
    for name, source in sources.items():
        (tmp_path / f"{name}_module.py").write_text(source)
        info = tmp_path / f"dar_{name}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: dar-{name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[dar]\n{name} = {name}_module\n")

    def run(code, **variables):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)} | variables
        command = [sys.executable, "-W", "always::UserWarning", "-c", textwrap.dedent(code)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    return run


def test_discovery_is_lazy_and_survives_broken_plugins(run_with_plugins):
    result = run_with_plugins("""
        import sys, dar
        assert "sound_module" not in sys.modules
        dar.available()
        print(*dar.available()["name"])
    """)
    assert {"sound_k", "cov"} <= set(result.stdout.split()) and "lost_k" not in result.stdout
    assert result.stderr.count("'dar-broken' is left out") == 1
    assert result.stderr.count("'dar-misspelt' is left out") == 1
    assert "Did you mean 'dar_k_matrices'" in result.stderr


def test_outside_plugins_can_be_turned_off(run_with_plugins):
    code = "import dar; print(*set(dar.available()['source']))"
    result = run_with_plugins(code, DAR_DISABLE_PLUGINS="1")
    assert (result.stdout.strip(), result.stderr) == ("dar", "")


def test_a_shared_name_is_an_error_only_when_used_and_a_source_picks_one():
    with registered(k={"cov": lambda design: np.eye(20)}, name="mine"):
        with pytest.raises(dar.InputError, match="'dar:cov', 'mine:cov'"):
            fit(k="cov", lambda2=1)
        mine = fit(k="mine:cov", lambda2=1)
    pd.testing.assert_series_equal(mine.coef, fit(k=np.eye(20), lambda2=1).coef)
    assert "mine" not in set(dar.available()["source"])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fit(h="cluster_mean"), "Did you mean 'cluster_means'"),
        (lambda: dar.feature_map("cluster_means", scren=None), "Did you mean 'screen'"),
        (lambda: fit(h="proxies"), "needs the option 'columns'"),
        (lambda: dar.unregister("nobody"), "not registered"),
    ],
)
def test_an_unknown_name_or_option_suggests_the_nearest(attempt, message):
    with pytest.raises(dar.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda design: np.ones((3, 2)), "shape"),
        (lambda design: np.full((80, 1), np.nan), "NaN"),
        (lambda design: None, "no matrix"),
        (lambda design: 1 / 0, "ZeroDivisionError"),
        (lambda design: design.X.fill(0), "read-only"),
    ],
)
def test_a_faulty_map_is_named(transform, message):
    with (
        registered(h={"faulty": mapping_to(transform)}, name="mine"),
        pytest.raises(dar.PluginError, match=f"'faulty' .from mine.*{message}"),
    ):
        fit(h="faulty")


@pytest.mark.parametrize(
    ("k", "message"),
    [
        (np.eye(3), "shape"),
        (np.triu(np.ones((20, 20))), "not symmetric"),
        (np.eye(20) - 0.1, "semidefinite"),
        (sparse.diags_array(np.arange(20.0) - 1), "semidefinite"),
        (dar.LowRank(1.0, np.zeros((20, 1)), minus=np.ones((20, 1))), "semidefinite"),
        (np.full((20, 20), np.inf), "infinite"),
    ],
)
def test_a_faulty_k_is_blamed_on_whoever_gave_it(k, message):
    with pytest.raises(dar.InputError, match=f"^k .*{message}"):
        fit(k=k)
    with (
        registered(k={"faulty": lambda design: k}, name="mine"),
        pytest.raises(dar.PluginError, match=f"'faulty' .from mine.*{message}"),
    ):
        fit(k="faulty")


def test_only_a_map_that_asks_sees_y_and_it_sees_no_held_out_row():
    seen = []

    def summarize(design):
        seen.append(None if design.y is None else len(design.y))

    for declared in ({}, {"uses_outcome": True, "cross_fit": False}):
        square = mapping_to(lambda design: design.X[:, :1] ** 2, summarize, **declared)
        dar.fit(DATA.X, DATA.y, h=square, cv=4)
    assert seen == [None, 80, 60, 60, 60, 60]


@pytest.mark.parametrize(
    ("feature_map", "message"),
    [
        (mapping_to(lambda d: np.random.default_rng().normal(size=d.X.shape)), "two runs"),
        (mapping_to(lambda d: (d.X - d.X.mean(axis=0)) ** 2), "other rows"),
        (mapping_to(lambda d: d.X**2, lambda design: lambda: 0), "pickled"),
    ],
)
def test_the_checks_catch_a_map_that_breaks_the_contract(feature_map, message):
    with pytest.raises(AssertionError, match=message):
        check_feature_map(feature_map)


def test_the_checks_catch_a_random_k():
    with pytest.raises(AssertionError, match="two runs"):
        check_k_matrix(lambda design: np.diag(np.random.default_rng().uniform(size=20)))


BUILT_IN = dar.available().query("source == 'dar' and kind in ('h', 'k')")
OPTIONS = {
    "proxies": {"columns": ["x1", "x2"], "degree": 2},
    "proximal_control": {"treatment": "x0", "z": ["x1", "x2"], "w": "x3"},
    "learner": {"learner": LinearRegression(), "rounds": 1},
}


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(("kind", "name"), BUILT_IN[["kind", "name"]].to_numpy().tolist())
def test_every_built_in_keeps_the_contract(kind, name, is_sparse):
    design = None
    if is_sparse:
        data = dar.simulate.frailty(m=60, p=20)
        y = np.column_stack([np.full(240, -np.inf), data.y])
        y = data.y[:, 0] if name == "learner" else y
        design = dar.Design(sparse.csr_array(data.X.clip(0)), groups=data.groups, y=y)
    (check_feature_map if kind == "h" else check_k_matrix)(name, design, **OPTIONS.get(name, {}))
