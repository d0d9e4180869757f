"""Every plan gives the same answer, and no wrong guess on the way reaches it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import SMOOTH, forced_plan, make_case, path_violation
from scipy import sparse

import dar
import dar.linalg.columns
import dar.solver.objectives
from dar.kernels import newton as kernel
from dar.kernels.descent import STORED
from dar.solver import gradients
from dar.solver.compiled_newton import CompiledNewton
from dar.solver.inner.conjugate_gradients import ConjugateGradients
from dar.solver.inner.sparse_descent import SparseDescent
from dar.solver.newton import Newton
from dar.solver.path import PathState

GENERIC = {"merges_terms": True, "uses_gram": False, "compiles_newton": False, "longest_block": 1}
# Each plan, and a method that only it calls.
PLANS = {
    "generic": (GENERIC, (Newton, "_minimize")),
    "by cluster": (
        GENERIC | {"merges_terms": False},
        (dar.linalg.columns.RepeatedColumns, "correlate"),
    ),
    "gram": (GENERIC | {"uses_gram": True}, (dar.solver.objectives.GramObjective, "at")),
    "gram in blocks": (GENERIC | {"uses_gram": True, "longest_block": 6}, (Newton, "propose")),
    "compiled": (GENERIC | {"compiles_newton": True}, (CompiledNewton, "_run")),
    "compiled in blocks": (
        GENERIC | {"compiles_newton": True, "longest_block": 6},
        (CompiledNewton, "propose"),
    ),
    "interpolated checks": (
        GENERIC | {"compiles_newton": True, "longest_block": 6, "interpolates_gradients": True},
        (PathState, "accept"),
    ),
    "sparse descent": (GENERIC | {"sparse_descent_from": 2}, (SparseDescent, "_descend")),
    "conjugate gradients": (GENERIC | {"most_cholesky": 2}, (ConjugateGradients, "minimize")),
}
# Least squares uses the Gram matrix in the first shape, and the rows in the second.
SHAPES = [("gaussian", 80), ("gaussian", 20), ("binomial", 80), ("poisson", 80), ("cox", 80)]
GRID = np.geomspace(0.5, 0.02, 40)


def spy(monkeypatch, owner, name):
    """The arguments and the result of each call of a method."""
    method, calls = getattr(owner, name), []

    def noted(*arguments):
        calls.append((arguments, result := method(*arguments)))
        return result

    monkeypatch.setattr(owner, name, noted)
    return calls


@pytest.mark.parametrize("plan", PLANS)
def test_each_plan_solves_one_problem_alike(plan, monkeypatch):
    case, groups = make_case("gaussian", "wo", n=120, p=20), np.arange(120) // 4
    means = np.add.reduceat(case.X * case.weights[:, None], np.arange(0, 120, 4))
    means /= np.bincount(groups, case.weights)[:, None]
    case = case.but(H=means[groups], K=np.diag(np.arange(20.0)))
    options = {
        "h": dar.feature_map("cluster_means", screen=None),
        "groups": groups,
        "lambda1": GRID,
        "random": False,
    }
    options["k"] = dar.LowRank(np.arange(20.0), np.zeros((20, 1)))
    expected, (choices, method) = case.fit(**options), PLANS[plan]
    calls = spy(monkeypatch, *method)
    with forced_plan(**choices):
        fit = case.fit(**options)
    assert calls
    assert path_violation(case, fit.path) < 2e-7
    pd.testing.assert_frame_equal(fit.cv, expected.cv, rtol=1e-5)


@pytest.mark.parametrize("plan", ["generic", "compiled", "conjugate gradients"])
@pytest.mark.parametrize("extras", ["", "hkwod"])
@pytest.mark.parametrize("family", SMOOTH)
def test_every_family_follows_a_whole_path(family, extras, plan):
    case = make_case(family, extras, n=100, p=20)
    with forced_plan(**PLANS[plan][0]):
        path = case.path()
    assert len(path.lambda1) == 100
    assert path_violation(case, path) <= 1e-6


@pytest.mark.parametrize(("longest", "ratio"), [(6, 2.0), (36, 100.0)])
@pytest.mark.parametrize(("family", "n"), SHAPES)
@settings(max_examples=8)
@given(
    st.lists(st.floats(0.8, 0.999), min_size=20, max_size=30),
    st.floats(0.15, 1),
    st.integers(0, 99),
)
def test_every_point_of_an_uneven_grid_is_optimal(family, n, longest, ratio, ratios, jump, seed):
    case = make_case(family, "hkwod", n=n, p=50 if longest == 6 else 12, seed=seed)
    ratios[seed % 20] *= jump
    with forced_plan(longest_block=longest, widest_ratio=ratio):
        assert path_violation(case, case.path(lambda1=0.3 * np.cumprod(ratios))) < 2e-7


@pytest.mark.parametrize("interpolates", [False, True])
@pytest.mark.parametrize(("family", "n"), SHAPES)
def test_a_column_that_screening_missed_is_found(family, n, interpolates, monkeypatch):
    calls = spy(monkeypatch, PathState, "accept")
    for solver in (Newton, CompiledNewton):
        monkeypatch.setattr(solver, "screening_margin", -3.0)
    case = make_case(family, "hk", n=n, p=50)
    with forced_plan(longest_block=6, widest_ratio=2.0, interpolates_gradients=interpolates):
        assert path_violation(case, case.path(lambda1=GRID)) < 2e-7
    assert sum(len(accepted.kkt) < len(arguments[1]) for arguments, accepted in calls) >= 3


def test_interpolated_gradients_keep_their_bound(monkeypatch):
    calls, case = spy(monkeypatch, gradients, "_completed"), make_case("poisson", "", p=500)
    with forced_plan(interpolates_gradients=True):
        case.path(lambda1=GRID)
    assert sum(len(read) < len(block[1].coef) for (block, read, _), _ in calls) >= 3
    for ((newton, batch), _, _), (values, errors) in calls:
        exact = batch.state.loss_gradient @ newton.objective.columns.values.T
        assert (np.abs(values - exact) <= errors[:, None]).all()


def test_compiled_steps_that_overflow_are_not_taken_up(monkeypatch):
    compiled = kernel.propose

    def overflowing(*arguments):
        count = compiled(*arguments)
        arguments[3].points[count + 1, [kernel.COEF, kernel.GRADIENT]] = np.nan
        return count

    monkeypatch.setattr(kernel, "propose", overflowing)
    case = make_case("poisson", "hk", p=50)
    assert path_violation(case, case.path(lambda1=GRID)) < 2e-7


def test_a_kernel_that_lies_cannot_report_a_small_kkt(monkeypatch):
    def lying(problem, slots, system, block, nearness):
        block.points[2:, :2], block.states[2:] = 0, 0
        return len(block.extrapolation_steps)

    monkeypatch.setattr(kernel, "propose", lying)
    with pytest.raises(dar.InputError, match="stopped short"):
        make_case("cox").fit(lambda1=0.02)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_the_compiled_steps_do_the_work(family, monkeypatch):
    """The generic steps would hide a fault in them, and only the time would show it."""
    run, errors = CompiledNewton._run, []

    def checked(self, *arguments):
        points, (gram, *_, sizes, _) = run(self, *arguments), self.inner.system
        stored = self.working_set[: sizes[STORED]]
        exact = self.inner.hessian.block(stored, stored)
        errors.append(np.abs(gram[: len(stored), : len(stored)] - exact).max() / exact.max())
        return points

    monkeypatch.setattr(CompiledNewton, "_run", checked)
    generic, proposals = spy(monkeypatch, Newton, "_minimize"), spy(monkeypatch, kernel, "propose")
    m, p = (20, 200) if family == "gaussian" else (100, 80)
    data = dar.simulate.clustered(m=m, p=p, family=family)
    options = {"h": "cluster_means", "k": "cov", "lambda2": 0.05, "groups": data.groups}
    dar.path(data.X, data.y, family=family, lambda1=np.geomspace(0.2, 0.01, 40), **options)
    steps = np.concatenate([arguments[3].newton_steps[:count] for arguments, count in proposals])
    assert max(errors) < (1e-13 if family == "gaussian" else 1e-5)
    assert len(generic) <= 8 and 1 <= steps.mean() < (1.2 if family == "gaussian" else 6)


@pytest.mark.parametrize("seed", range(3))
def test_costly_points_are_not_solved_beyond_where_the_curve_stops(seed, monkeypatch):
    calls = spy(monkeypatch, PathState, "screen")
    data = dar.simulate.clustered(m=1000, p=300, family="binomial", random_state=seed)
    path = dar.fit(data.X, data.y, family="binomial", groups=data.groups, cv=3, n_jobs=1).path
    assert "turned up" in path.ended
    assert min(arguments[1].lambda1 for arguments, _ in calls) == path.lambda1[-1]


@pytest.mark.parametrize("relax", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_threads_change_nothing_even_where_blocks_are_rejected(family, relax, monkeypatch):
    monkeypatch.setattr(CompiledNewton, "screening_margin", -1.0)
    case, grid = make_case(family, "hkw", n=100, p=250), np.geomspace(0.5, 0.08, 40)
    one, four = (case.fit(lambda1=grid, relax=relax, n_jobs=count, cv=5) for count in (1, 4))
    assert one.cv.equals(four.cv) and one.coef.equals(four.coef)


def test_strips_of_rows_give_the_same_path(monkeypatch):
    case = make_case("binomial", "wo", n=101, p=12)
    expected = case.path(lambda1=GRID)
    monkeypatch.setattr("dar.solver.compiled_newton.strip_rows", lambda rows, working_set: 17)
    calls = spy(monkeypatch, Newton, "_step")
    path = case.path(lambda1=GRID)
    assert len(calls) < 10  # The generic steps would mend a fault in the strips.
    np.testing.assert_allclose(path.coef, expected.coef, atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_compiled_steps_serve_sparse_columns(family, monkeypatch):
    case, calls = make_case(family, "wo", n=200, p=20), spy(monkeypatch, Newton, "_step")
    case = case.but(X=case.X * (np.sin(np.arange(4000.0)).reshape(200, 20) > 0.5))
    path = dar.path(sparse.csc_array(case.X), case.y, **case.arguments(lambda1=GRID))
    assert path_violation(case, path) < 2e-7
    assert len(calls) < 10


def test_rough_folds_move_the_scores_little_and_the_fit_not_at_all():
    case = make_case("binomial", "w", n=200, p=30)
    expected = case.fit(lambda1=GRID)
    with forced_plan(fold_slack=1e4):
        fit = case.fit(lambda1=GRID)
    assert 0 < np.abs(fit.cv["score"] / expected.cv["score"] - 1).max() < 1e-4
    pd.testing.assert_series_equal(fit.coef, expected.coef)
