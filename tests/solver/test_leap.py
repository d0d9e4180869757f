"""Several λ are solved at once on a guessed working set. No wrong guess may reach the result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import make_case, path_violation

import dar
from dar.solver import leap
from dar.solver.kernels import sprint
from dar.solver.newton import Newton
from dar.solver.path import Lane
from dar.solver.sprinter import Sprinter

# Least squares takes the Gram route in the first shape, and the residual route in the second.
SHAPES = [("gaussian", 80), ("gaussian", 20), ("binomial", 80), ("poisson", 80), ("cox", 80)]
GRID = np.geomspace(0.5, 0.02, 40)


@pytest.mark.parametrize(("family", "n"), SHAPES)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.8, 0.999), min_size=8, max_size=20), st.integers(0, 99))
def test_every_point_of_an_uneven_grid_is_optimal(family, n, ratios, seed):
    case = make_case(family, "hkwod", n=n, p=50, seed=seed)
    assert path_violation(case, case.path(lambda1=0.3 * np.cumprod(ratios))) < 2e-7


@pytest.mark.parametrize(("family", "n"), SHAPES)
def test_a_column_that_screening_missed_is_found(family, n, monkeypatch):
    checked, refused = leap._checked, []

    def counted(lane, run):
        landings = checked(lane, run)
        refused.append(len(landings) < len(run.points))
        return landings

    monkeypatch.setattr(leap, "_checked", counted)
    for solver in (Newton, Sprinter):
        monkeypatch.setattr(solver, "stray", -3.0)
    case = make_case(family, "hk", n=n, p=50)
    assert path_violation(case, case.path(lambda1=GRID)) < 2e-7
    assert sum(refused) >= 3


def test_compiled_steps_that_overflow_are_not_taken_up(monkeypatch):
    compiled = sprint.sprint

    def overflowing(*arguments):
        *model, steps = compiled(*arguments)
        trail = arguments[6][2]
        trail[len(steps) + 1, [sprint.COEF, sprint.GRADIENT]] = np.nan
        return *model, steps

    monkeypatch.setattr(sprint, "sprint", overflowing)
    case = make_case("poisson", "hk", p=50)
    assert path_violation(case, case.path(lambda1=GRID)) < 2e-7


@pytest.mark.parametrize("seed", range(3))
def test_costly_levels_are_not_solved_beyond_where_the_curve_stops(seed, monkeypatch):
    aim, aimed = Lane.aim, []

    def noted(lane, level):
        aimed.append(level.lambda1)
        aim(lane, level)

    monkeypatch.setattr(Lane, "aim", noted)
    data = dar.simulate.clustered(m=1000, p=300, family="binomial", random_state=seed)
    path = dar.fit(data.X, data.y, family="binomial", groups=data.groups, cv=3, n_jobs=1).path
    assert "turned up" in path.ended
    assert min(aimed) == path.lambda1[-1]
