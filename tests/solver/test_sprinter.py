"""The general steps would hide a fault in the compiled ones, so these tests look inside."""

import numpy as np
import pytest

import dar
from dar.assembly import standardize
from dar.solver import leap
from dar.solver.kernels import sprint
from dar.solver.newton import Newton
from dar.solver.sprinter import Sprinter

GLMS = ["gaussian", "binomial", "poisson"]


@pytest.fixture(params=[*GLMS, "cox", *(f"{name} by cluster" for name in GLMS)])
def family(request, monkeypatch):
    if request.param.endswith("by cluster"):
        monkeypatch.setattr(standardize, "_LEAST_BY_CLUSTER", 0)
    return request.param.split()[0]


def follow_a_path(family):
    # Least squares needs more than two columns for each row to take the residual route.
    m, p = (20, 200) if family == "gaussian" else (100, 80)
    data = dar.simulate.clustered(m=m, p=p, family=family)
    lambdas = np.geomspace(0.2, 0.01, 40)
    options = {"h": "cluster_means", "k": "cov", "lambda2": 0.05, "groups": data.groups}
    return dar.path(data.X, data.y, family=family, lambda1=lambdas, **options)


def test_the_compiled_hessian_is_the_general_one(family, monkeypatch):
    collect, errors = Sprinter._collect, []

    def checked(self, *arguments):
        points, model = collect(self, *arguments), self.model
        covered = self.members[: model.count]
        exact = model.hessian.block(covered, covered)
        errors.append(np.abs(model.gram[: model.count, : model.count] - exact).max() / exact.max())
        return points

    monkeypatch.setattr(Sprinter, "_collect", checked)
    with monkeypatch.context() as patch:
        patch.setattr(leap, "_FEW_COLUMNS", 0)  # Then the working set grows leap by leap.
        follow_a_path(family)
    assert len(errors) > 6
    follow_a_path(family)
    assert max(errors) < (1e-13 if family == "gaussian" else 1e-5)


def test_the_compiled_steps_solve_nearly_every_point(family, monkeypatch):
    descend, handed_over = Newton.descend, []
    monkeypatch.setattr(Newton, "descend", lambda self: handed_over.append(descend(self)))
    follow_a_path(family)
    # The intercept and the null model are the general steps' work.
    assert len(handed_over) <= 8


def test_a_point_takes_few_compiled_steps(family, monkeypatch):
    # Where rough gradients lose track of the exact ones, further attempts make up for it.
    compiled, steps = sprint.sprint, []

    def counted(*arguments):
        outcome = compiled(*arguments)
        steps.extend(arguments[-1][: outcome[-1]])
        return outcome

    monkeypatch.setattr(sprint, "sprint", counted)
    follow_a_path(family)
    assert 1 <= np.mean(steps) < (1.2 if family == "gaussian" else 6)
