"""`fit` and `path`: read the arguments, build H and K, tune, and report."""

from collections.abc import Callable
from functools import partial

from dar.design.build import build_model
from dar.design.cluster_effects import absorbing_dummies
from dar.design.options import (
    ModelOptions,
    TuningOptions,
    read_model,
    read_path_options,
    read_tuning,
)
from dar.errors import InputError
from dar.estimators.penalized.estimate import Tuned, warn_of_trouble
from dar.estimators.penalized.folds import expected_folds, make_folds
from dar.estimators.penalized.tune import chosen
from dar.estimators.penalized.tune import tune as tune_problem
from dar.inputs.dataset import RawData
from dar.inputs.tables import index_of, is_dask
from dar.inputs.types import (
    Blocks,
    ColumnOrName,
    Criterion,
    Effects,
    Factors,
    FamilyLike,
    Features,
    Folds,
    Grid,
    Iteration,
    Missing,
    Names,
    PenaltyLike,
    Progress,
    Quadratic,
    RuleLike,
    Seed,
    Table,
    TiedGrid,
    WeightType,
)
from dar.latent.components import warn_if_singular
from dar.results.fit import Fit, make_fit
from dar.results.path import Path, make_path
from dar.runtime import running


def fit(
    X: Table,
    y: ColumnOrName,
    *,
    family: FamilyLike = "gaussian",
    h: Features | None = None,
    k: Quadratic | None = None,
    groups: ColumnOrName | None = None,
    absorb: Effects | None = None,
    random: Effects | None = None,
    penalty: PenaltyLike = "lasso",
    nuisance_penalty: PenaltyLike = "lasso",
    lambda1: Grid | None = None,
    lambda2: TiedGrid | None = None,
    lambda3: TiedGrid | None = None,
    unpenalized: Names = (),
    penalty_factor: Factors | None = None,
    blocks: Blocks | None = None,
    tune: Criterion = "cv",
    cv: Folds = 10,
    rule: RuleLike | None = None,
    relax: bool | None = None,
    iterate: Iteration | None = None,
    weights: ColumnOrName | float | None = None,
    weight_type: WeightType | None = None,
    offset: ColumnOrName | float | None = None,
    strata: ColumnOrName | None = None,
    standardize: bool = True,
    intercept: bool = True,
    missing: Missing = "raise",
    tol: float = 1e-7,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Fit:
    """Fit and tune a design-assisted regression.

    It minimizes

        mean loss(y, offset + b0 + Xβ + Hη) + Σ P(|β_j|; λ1) + (λ2/2) β'Kβ + Σ Q(|η_k|; λ3)

    With no `h`, `absorb` or `random` this is an ordinary lasso. With any of them, a tuned fit is by
    default the refit of the selected columns, chosen by the paired rule, and with `h` each of the
    `groups` gets a random intercept. The paper's estimator is `random=False, relax=False,
    rule="1se"`.

    Parameters
    ----------
    X : table, array or sparse matrix
        From pandas, Polars, PyArrow, NumPy, SciPy or Dask. Categories become dummies.
    y : column, table or column name
        Numbers, two classes, or for Cox (time, event), (start, stop, event) or scikit-survival's
        structured array. For Cox it can also be a list of column names.
    family : str or object, default "gaussian"
        "binomial", "poisson", "gamma", "negative_binomial", "cox", "quantile", "huber", "tweedie",
        "probit", a plugin's name, or an instance from `dar.families`.
    h : str, FeatureMap, matrix, or a list of these, optional
        The nuisance features. `dar.available()` lists the names.
    k : str, function, matrix or LowRank, optional
        The quadratic penalty, in the units of the reported β.
    groups : labels or column name, optional
        Clusters, which folds keep whole. Without it, a map that needs clusters takes the first
        level of a MultiIndex, or else learns subgroups from X.
    absorb, random : True, labels, column name, Effect, or a list of these, optional
        Fixed effects, and random effects. True stands for `groups`, and a `dar.Effect` adds slopes.
        A random slope's covariate is not penalized.
    penalty, nuisance_penalty : str or object, default "lasso"
        P and Q: "lasso", "scad", "mcp", a plugin's name, or an instance from `dar.penalties`.
        Q can also be "ridge".
    lambda1, lambda2, lambda3 : float or sequence, optional
        A number is fixed and a sequence is searched. By default λ1 and λ2 get automatic grids,
        and λ3 is λ1·sqrt(log q / log p). The last two also take a `dar.Ratio`.
    unpenalized : names or positions
        Columns of X, or names of H, that P and Q leave alone.
    penalty_factor : sequence or dict, optional
        A multiplier of λ for each covariate, or by name. 0 frees a column and inf removes it.
    blocks : "terms", labels or dict, optional
        Covariates that enter or leave together, by the group lasso, SCAD or MCP. "terms" joins
        each categorical's dummies. Or give a label for each column, or a dict of name to columns.
    tune : {"cv", "aic", "bic", "ebic", "plugin"}
        "plugin" computes λ1 from the noise in the gradient, with no folds.
    cv : int, fold ids, splitter or (train, test) pairs, default 10
        One pair is a validation sample.
    rule : {"paired", "1se", "min"} or function, optional
        The largest λ1 whose score exceeds the best by at most one standard error of that excess, or
        of the best score, or else the best. An information criterion is always minimized. A
        function gets the table `Fit.cv`, and returns one of its rows or that row's label.
    relax : bool, optional
        Tune and report the refit, without P and Q, of each selected set.
    iterate : {"min", "1se"} or Iterate, optional
        The paper's iterative estimator, and the rule for its nuisance update.
    weights, offset, strata : column or column name, optional
        Strata are for Cox regression.
    weight_type : {"frequency", "sampling"}, optional
        Frequencies count repeated rows, and the units of sampling weights do not matter. By default
        they are sampling weights, but for the trials of a binomial proportion.
    standardize : bool, default True
        Whether P and Q act on each coefficient times its column's standard deviation.
    intercept : bool, default True
    missing : {"raise", "drop"}
    tol : float, default 1e-7
        The violation of the optimality conditions that is allowed, relative to λ1.
    random_state : int, default 0
        Seeds the folds and the maps.
    n_jobs : int, optional
        Threads for the folds and for preparing large data. By default, as many as BLAS may use,
        wherever the work is large enough to gain. The result does not depend on it.
    progress : bool or "auto"
        "auto" shows a bar for long work, in a terminal or a notebook.

    Returns
    -------
    Fit

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=30, p0=10)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", k="cov", groups=data.groups)
    >>> set(data.support) <= set(fit.selected)
    True
    """
    options = read_model(
        family=family,
        h=h,
        k=k,
        penalty=penalty,
        nuisance_penalty=nuisance_penalty,
        unpenalized=unpenalized,
        penalty_factor=penalty_factor,
        blocks=blocks,
        standardize=standardize,
        intercept=intercept,
        missing=missing,
        tol=tol,
        random_state=random_state,
        weight_type=weight_type,
    )
    grids = read_path_options(options, lambda1, lambda2, lambda3, n_jobs=n_jobs, progress=progress)
    choices = partial(read_tuning, tune=tune, cv=cv, rule=rule, relax=relax, iterate=iterate)
    raw = RawData(X, y, groups, weights, offset, strata, absorb, random)
    with running(grids.n_jobs):
        tuned = _tuned(raw, options, partial(choices, options, grids))
        found = chosen(tuned, tuned.options.rule)
        if not found.is_penalized.any():  # Beside a penalty, the printout's note is enough.
            warn_if_singular(found.components)
        return make_fit(found)


def path(
    X: Table,
    y: ColumnOrName,
    *,
    family: FamilyLike = "gaussian",
    h: Features | None = None,
    k: Quadratic | None = None,
    groups: ColumnOrName | None = None,
    absorb: Effects | None = None,
    random: Effects | None = None,
    penalty: PenaltyLike = "lasso",
    nuisance_penalty: PenaltyLike = "lasso",
    lambda1: Grid | None = None,
    lambda2: TiedGrid | None = None,
    lambda3: TiedGrid | None = None,
    unpenalized: Names = (),
    penalty_factor: Factors | None = None,
    blocks: Blocks | None = None,
    weights: ColumnOrName | float | None = None,
    weight_type: WeightType | None = None,
    offset: ColumnOrName | float | None = None,
    strata: ColumnOrName | None = None,
    standardize: bool = True,
    intercept: bool = True,
    missing: Missing = "raise",
    tol: float = 1e-7,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Path:
    """The fits along a grid of λ1, with no tuning.

    The arguments are those of `dar.fit`, but for these.

    Parameters
    ----------
    lambda1 : float or sequence, optional
        By default, 100 values from λmax down to 0.01·λmax, or to 0.0001·λmax if [X, H] has no
        more columns than rows.
    lambda2, lambda3 : float or Ratio, optional
        One value each. With `k`, λ2 defaults to the second value of `dar.fit`'s grid.

    Returns
    -------
    Path

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
    >>> path = dar.path(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> len(path.lambda1), bool(path.kkt.max() < 1e-7)
    (100, True)
    """
    options = read_model(
        family=family,
        h=h,
        k=k,
        penalty=penalty,
        nuisance_penalty=nuisance_penalty,
        unpenalized=unpenalized,
        penalty_factor=penalty_factor,
        blocks=blocks,
        standardize=standardize,
        intercept=intercept,
        missing=missing,
        tol=tol,
        random_state=random_state,
        weight_type=weight_type,
    )
    tuning = read_path_options(options, lambda1, lambda2, lambda3, n_jobs=n_jobs, progress=progress)
    raw = RawData(X, y, groups, weights, offset, strata, absorb, random)
    with running(tuning.n_jobs):
        tuned = _tuned(raw, options, lambda _: tuning)
        warn_of_trouble(tuned, tuned.curves[0], None)
        return make_path(tuned, tuned.curves[0])


def _tuned(
    raw: RawData, options: ModelOptions, tuning_for: Callable[[RawData], TuningOptions]
) -> Tuned:
    """The defaults of the tuning depend on the effects."""
    tuning = tuning_for(raw)
    if is_dask(raw.X):
        from dar.distributed.tuning import tune_distributed

        return tune_distributed(raw, options, tuning)
    build = partial(
        build_model,
        paths=1 + expected_folds(tuning, options),
        is_unpenalized=tuning.lambda1 == (0,),
        adds_random=tuning.adds_random,
    )
    model, rebuild = build(raw, options)
    if tuning.is_cross_validated(options) and (absorbing := absorbing_dummies(model, raw)):
        (model, rebuild), tuning = build(*absorbing), tuning_for(absorbing[0])
    is_all_ridge = options.h is not None and all(block.is_ridge for block in model.recipe.blocks)
    if is_all_ridge and (tuning.iterate or tuning.lambda3 not in (None, (0,))):
        raise InputError(
            "lambda3 and iterate act on sparse features, and h has only ridge-penalized ones. "
            "Drop them."
        )
    folds = partial(make_folds, tuning.cv, model, index_of(raw.X))
    return tune_problem(model, tuning, folds, rebuild)
