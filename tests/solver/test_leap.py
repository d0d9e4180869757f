"""Several λ are solved at once on a guessed working set. No wrong guess may reach the result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import make_case, path_violation

import dar
from dar.solver import chord, leap
from dar.solver.kernels import sprint
from dar.solver.newton import Newton, Point
from dar.solver.objectives import RowState
from dar.solver.path import Lane
from dar.solver.sprinter import Sprinter

# Least squares takes the Gram route in the first shape, and the residual route in the second.
SHAPES = [("gaussian", 80), ("gaussian", 20), ("binomial", 80), ("poisson", 80), ("cox", 80)]
GRID = np.geomspace(0.5, 0.02, 40)


# Hypothesis refuses a function's scope, and a module's would leak into the other tests.
@pytest.fixture(scope="class", params=["at every level", "by chord"])
def either_check(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(leap, "_FEW_COLUMNS", 0)
        patch.setattr(leap, "_LEAST_FOR_CHORD", 0 if request.param == "by chord" else np.inf)
        yield


@pytest.mark.usefixtures("either_check")
@pytest.mark.parametrize(("family", "n"), SHAPES)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.8, 0.999), min_size=8, max_size=20), st.integers(0, 99))
def test_every_point_of_an_uneven_grid_is_optimal(family, n, ratios, seed):
    case = make_case(family, "hkwod", n=n, p=50, seed=seed)
    assert path_violation(case, case.path(lambda1=0.3 * np.cumprod(ratios))) < 2e-7


@pytest.mark.parametrize(("family", "n"), SHAPES)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.lists(st.floats(0.8, 0.999), min_size=20, max_size=40),
    st.floats(0.15, 1),
    st.integers(0, 99),
)
def test_every_point_of_a_deep_leap_is_optimal(family, n, ratios, jump, seed):
    case = make_case(family, "hkwod", n=n, p=12, seed=seed)
    ratios[seed % 20] *= jump
    assert path_violation(case, case.path(lambda1=0.3 * np.cumprod(ratios))) < 2e-7


@pytest.mark.usefixtures("either_check")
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


@pytest.mark.parametrize("bent", ["score", "coef"])
def test_a_column_that_passes_its_threshold_only_inside_a_leap_is_found(bent, monkeypatch):
    count_clear, rng, found = chord.count_clear, np.random.default_rng(0), []

    def compared(lane, levels, points, *last_gradient):
        newton, (coef, gradient, (predictor, score)) = lane.newton, points[1]
        if bent == "score":
            score = score + 0.3 * score.std() * rng.normal(size=len(score))
        else:
            coef = coef + rng.normal(size=len(coef))
        bumpy = [points[0], Point(coef, gradient, RowState(predictor, score)), *points[2:]]
        k = newton.target.lambda2 * lane.regularizer.k.entries[newton.members]
        whole = [newton.columns.values @ each.state.score + each.coef @ k for each in bumpy]
        excess = np.abs(whole) - [lane.regularizer.thresholds(each) for each in levels[1:]]
        enters = (np.delete(excess, newton.members, axis=1) > 0).any(axis=1)
        assert count_clear(lane, levels, bumpy, *last_gradient) == np.argmax([*enters, True])
        found.append(enters[1] and not enters[-1])
        return count_clear(lane, levels, points, *last_gradient)

    monkeypatch.setattr(chord, "count_clear", compared)
    monkeypatch.setattr(leap, "_LEAST_FOR_CHORD", 0)
    make_case("binomial", "hk", p=200).path(lambda1=np.geomspace(0.3, 0.02, 100))
    assert sum(found) >= 3


def test_compiled_steps_that_overflow_are_not_taken_up(monkeypatch):
    compiled = sprint.sprint

    def overflowing(*arguments):
        *model, reached = compiled(*arguments)
        trail = arguments[7][2]
        trail[reached + 1, [sprint.COEF, sprint.GRADIENT]] = np.nan
        return *model, reached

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
