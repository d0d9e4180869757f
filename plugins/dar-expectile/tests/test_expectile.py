import numpy as np
import pytest
from dar_expectile import Expectile
from scipy import stats

import dar


def test_both_keep_the_contract():
    dar.testing.check_family(Expectile(0.9))
    dar.testing.check_penalty("log")
    assert "expectile" in set(dar.available(kind="family")["name"])


def test_a_dummy_gives_each_groups_expectile():
    x, y = np.arange(200) % 2, np.random.default_rng(0).exponential(size=200)
    fit = dar.fit(x[:, None], y, family=Expectile(0.8), lambda1=0)
    expected = [stats.expectile(y[x == level], 0.8) for level in (0, 1)]
    np.testing.assert_allclose(fit.predict([[0], [1]]), expected, rtol=1e-6)


def test_the_log_penalty_solves_its_equation_for_one_standardized_column():
    x = np.tile([-1.0, 1.0], 50)
    fit = dar.fit(x[:, None], 2 * x, family="expectile", penalty="log", lambda1=1.0)
    size = fit.coef.item()
    assert size + 1 / (1 + size / 0.5) == pytest.approx(2)
