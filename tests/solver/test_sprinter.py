"""The general steps would hide a fault in the compiled ones, so these tests look inside."""

import numpy as np
import pytest

import dar
from dar.solver.newton import Newton
from dar.solver.sprinter import Sprinter

pytestmark = pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])


def follow_a_path(family):
    data = dar.simulate.clustered(m=100, p=80, family=family)
    lambdas = np.geomspace(0.2, 0.01, 40)
    options = {"h": "cluster_means", "k": "cov", "lambda2": 0.05, "groups": data.groups}
    return dar.path(data.X, data.y, family=family, lambda1=lambdas, **options)


def test_the_compiled_hessian_is_the_general_one(family, monkeypatch):
    cover, errors = Sprinter._roughly_covering_model, []

    def checked(self):
        model, count = cover(self), len(self.members)
        exact = model.hessian.block(self.members, self.members)
        errors.append(np.abs(model.gram[:count, :count] - exact).max() / exact.max())
        return model

    monkeypatch.setattr(Sprinter, "_roughly_covering_model", checked)
    follow_a_path(family)
    assert len(errors) > 20
    assert max(errors) < 1e-5


def test_the_compiled_steps_solve_nearly_every_point(family, monkeypatch):
    descend, handed_over = Newton.descend, []
    monkeypatch.setattr(Newton, "descend", lambda self: handed_over.append(descend(self)))
    follow_a_path(family)
    # The intercept and the null model are the general steps' work.
    assert len(handed_over) <= 8
