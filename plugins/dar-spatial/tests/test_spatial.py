import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dar


def test_the_contract_is_kept():
    dar.testing.check_feature_map("spatial_basis", coordinates=["x0", "x1"])
    dar.testing.check_k_matrix("graph_laplacian", edges=[("x0", "x1"), (1, 2, 0.5)])


def test_a_fresh_process_finds_both_by_name():
    code = "import dar; print(*dar.available().query('source == \"dar-spatial\"')['name'])"
    found = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert found.split() == ["spatial_basis", "graph_laplacian"]


def test_the_readme_runs(capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
    assert "pm10" in capsys.readouterr().out


def test_the_basis_removes_spatial_confounding():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(800, 2)), columns=["east", "north"])
    field = 2 * np.sin(6 * X["east"]) * np.cos(5 * X["north"])
    X["exposure"] = field + rng.normal(size=800)
    y = X["exposure"] + field + rng.normal(size=800)
    basis = dar.feature_map("spatial_basis", coordinates=["east", "north"])
    plain, fit = dar.fit(X, y), dar.fit(X, y, h=basis)
    assert list(fit.coef.index) == ["exposure"]
    assert dar.infer(plain, "exposure")["estimate"].item() > 1.35
    assert dar.infer(fit, "exposure")["estimate"].item() == pytest.approx(1, abs=0.12)


def test_the_laplacian_sums_squared_differences():
    design, beta = dar.Design(np.eye(3), columns=("a", "b", "c")), np.array([1.0, 3.0, 8.0])
    K = dar.k_matrix("graph_laplacian", edges=[("a", "b"), ("b", "c", 2)])(design)
    assert beta @ K @ beta == pytest.approx(2**2 + 2 * 5**2)


def test_the_laplacian_helps_where_linked_coefficients_are_alike():
    rng = np.random.default_rng(0)
    X, beta = rng.normal(size=(80, 100)), np.maximum(np.sin(np.arange(100) / 12), 0)
    y = X @ beta + rng.normal(size=80)
    chain = dar.k_matrix("graph_laplacian", edges=list(pairwise(range(100))))
    errors = [np.abs(dar.fit(X, y, k=k, rule="min").coef - beta).sum() for k in (None, chain)]
    assert errors[1] < errors[0] / 3


@pytest.mark.parametrize("edges", [[("x0",)], [("x0", "x1", -1)], [("x0", "x9")]])
def test_bad_edges_are_refused(edges):
    with pytest.raises(dar.InputError, match="graph_laplacian"):
        dar.fit(np.eye(3), [1, 2, 4], k=dar.k_matrix("graph_laplacian", edges=edges))
