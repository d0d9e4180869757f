"""The arguments that are not data, checked and gathered."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from dar.errors import InputError
from dar.families.base import BaseFamily
from dar.inputs.checks import check_choice, check_count, check_flag, check_number, read_seed
from dar.inputs.dataset import RawData
from dar.inputs.types import (
    Blocks,
    Criterion,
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
    Rule,
    RuleLike,
    Seed,
    TiedGrid,
    WeightType,
)
from dar.penalties import Penalty
from dar.registry.losses import read_family, read_penalty

RULES = get_args(Rule)


@dataclass(frozen=True)
class Ratio:
    """Ties `lambda2` or `lambda3` to λ1, so that one path tunes both.

    Parameters
    ----------
    ratio : float
        The λ is `ratio` × λ1.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
    >>> dar.fit(data.X, data.y, k="identity", lambda1=0.2, lambda2=dar.Ratio(0.5)).lambda2
    0.1
    """

    ratio: float

    def __post_init__(self) -> None:
        check_number("Ratio", self.ratio)


@dataclass(frozen=True)
class Iterate:
    """The paper's iterative estimator, with its stopping rule spelled out.

    Parameters
    ----------
    rule : {"min", "1se", "paired"}
        Where on each round's tuning curve the latent effect Û = Hη̂ is read.
    threshold : float, default 0.01
        Stop once the mean squared change of Û is below this, in the predictor's units.
    max_rounds : int, default 10
        The most refits after the one-step fit. Reaching it gives a warning.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20, p0=10)
    >>> rule = dar.Iterate("min", threshold=0.001)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups, iterate=rule)
    >>> bool(fit.rounds["change"].iloc[-1] < 0.001)
    True
    """

    rule: Rule = "min"
    _: KW_ONLY
    threshold: float = 0.01
    max_rounds: int = 10

    def __post_init__(self) -> None:
        check_choice("iterate", self.rule, RULES)
        check_number("threshold", self.threshold)
        check_count("max_rounds", self.max_rounds)


class ModelOptions(NamedTuple):
    """What is fitted."""

    family: BaseFamily
    h: Features | None
    k: Quadratic | None
    penalty: Penalty
    nuisance_penalty: Penalty | Literal["ridge"]
    unpenalized: Names
    penalty_factor: Factors | None
    blocks: Blocks | None
    standardize: bool
    intercept: bool
    drop_missing: bool
    tol: float
    random_state: int
    weight_type: WeightType | None

    @property
    def shift_is_free(self) -> bool:
        return self.intercept or not self.family.has_intercept


class TuningOptions(NamedTuple):
    """How the λ are chosen. None stands for automatic, and one value for fixed."""

    lambda1: tuple[float, ...] | None
    lambda2: tuple[float | Ratio, ...] | None
    lambda3: tuple[float | Ratio, ...] | None
    tune: Criterion | None  # None asks for the path alone.
    cv: Folds
    rule: RuleLike
    relax: bool
    iterate: Iterate | None
    n_jobs: int | None
    progress: Progress
    adds_random: bool = False  # Whether clusters get a random intercept unasked.

    def is_searched(self, model: ModelOptions) -> bool:
        is_automatic = (
            self.lambda1 is None
            or (self.lambda2 is None and model.k is not None)
            or (self.lambda3 is None and model.nuisance_penalty == "ridge" and model.h is not None)
        )
        lambdas = (self.lambda1, self.lambda2, self.lambda3)
        return is_automatic or any(len(values or ()) > 1 for values in lambdas)

    def is_cross_validated(self, model: ModelOptions) -> bool:
        return self.tune == "cv" and self.is_searched(model)


def read_model(
    *,
    family: FamilyLike = "gaussian",
    h: Features | None = None,
    k: Quadratic | None = None,
    penalty: PenaltyLike = "lasso",
    nuisance_penalty: PenaltyLike = "lasso",
    unpenalized: Names = (),
    penalty_factor: Factors | None = None,
    blocks: Blocks | None = None,
    standardize: bool = True,
    intercept: bool = True,
    missing: Missing = "raise",
    tol: float = 1e-7,
    random_state: Seed = 0,
    weight_type: WeightType | None = None,
) -> ModelOptions:
    if weight_type is not None:
        check_choice("weight_type", weight_type, get_args(WeightType))
    check_choice("missing", missing, get_args(Missing))
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol must lie strictly between 0 and 1, not {tol!r}.")
    is_ridge = nuisance_penalty == "ridge"
    return ModelOptions(
        family=read_family(family),
        h=h,
        k=k,
        penalty=read_penalty("penalty", penalty),
        nuisance_penalty=(
            "ridge" if is_ridge else read_penalty("nuisance_penalty", nuisance_penalty)
        ),
        unpenalized=() if unpenalized is None else unpenalized,
        penalty_factor=penalty_factor,
        blocks=blocks,
        standardize=check_flag("standardize", standardize),
        intercept=check_flag("intercept", intercept),
        drop_missing=missing == "drop",
        tol=float(tol),
        random_state=read_seed(random_state),
        weight_type=weight_type,
    )


def read_path_options(
    model: ModelOptions,
    lambda1: Grid | None,
    lambda2: TiedGrid | None,
    lambda3: TiedGrid | None,
    *,
    n_jobs: int | None,
    progress: Progress,
) -> TuningOptions:
    """The options of a path, on which no λ is chosen."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be None, a count, or -1 for all cores, not {n_jobs!r}.")
    check_choice("progress", progress, ("auto", True, False))
    options = TuningOptions(
        lambda1=_read_lambda("lambda1", lambda1),
        lambda2=_read_lambda("lambda2", lambda2),
        lambda3=_read_lambda("lambda3", lambda3),
        tune=None,
        cv=0,
        rule="min",
        relax=False,
        iterate=None,
        n_jobs=None if n_jobs is None else int(n_jobs),
        progress=progress,
    )
    if model.k is None and options.lambda2 not in (None, (0,)):
        raise InputError(
            'lambda2 weighs the matrix k, and none is given. Add one, such as k="cov".'
        )
    if options.lambda3 not in (None, (0,)):
        _require_h(model, "lambda3")
    return options


def read_tuning(
    model: ModelOptions,
    path: TuningOptions,
    raw: RawData,
    *,
    tune: Criterion,
    cv: Folds,
    rule: RuleLike | None,
    relax: bool | None,
    iterate: Iteration | None,
) -> TuningOptions:
    """The options of a path, with those that choose a point on it.

    A fit that models the latent effect is after the coefficients, so by default it is refitted,
    and its λ1 is chosen by the paired rule.
    """
    check_choice("tune", tune, get_args(Criterion))
    has_effects = any(each is not None and each is not False for each in (raw.absorb, raw.random))
    is_tuned = iterate is None and len(path.lambda1 or ()) != 1
    is_assisted = is_tuned and (model.h is not None or has_effects)
    relax = is_assisted if relax is None else check_flag("relax", relax)
    if rule is None:
        rule = "paired" if is_assisted and tune == "cv" else "1se"
    check_rule("rule", rule)
    has_grid = any(len(each or ()) > 1 for each in (path.lambda2, path.lambda3))
    if tune == "plugin" and (path.lambda1 or iterate or has_grid):
        raise InputError(
            'tune="plugin" computes λ1 and searches nothing. Drop lambda1 and iterate, and give '
            "lambda2 and lambda3 at most one value each."
        )
    if iterate is not None and model.nuisance_penalty == "ridge":
        raise InputError(
            'iterate needs a sparse penalty on η, and cannot be used with nuisance_penalty="ridge".'
        )
    if iterate is not None:
        iterate = iterate if isinstance(iterate, Iterate) else Iterate(iterate)
        _require_h(model, "iterate")
        if iterate.rule != "min" and tune != "cv":
            raise InputError(
                f'iterate={iterate.rule!r} needs the folds that tune={tune!r} lacks. Use "min".'
            )
    adds_random = is_assisted and not has_effects and raw.random is None
    return path._replace(
        tune=tune, cv=cv, rule=rule, relax=relax, iterate=iterate, adds_random=adds_random
    )


def _require_h(model: ModelOptions, what: str) -> None:
    if model.h is None:
        raise InputError(
            f"{what} acts on the features h, and none are given. Add h, or drop {what}."
        )


def check_rule(name: str, rule: object) -> None:
    if not callable(rule):
        check_choice(name, rule, RULES)


def _read_lambda(name: str, value: Any) -> Any:
    if value is None:
        return None
    values = np.ravel(np.array(value, dtype=object)).tolist()
    if not values:
        raise InputError(f"{name} is empty. Give at least one value, or None.")
    if name == "lambda1":
        if any(isinstance(each, Ratio) for each in values):
            raise InputError("lambda1 cannot be a Ratio: a Ratio ties lambda2 or lambda3 to it.")
        return tuple(sorted({check_number(name, each) for each in values}, reverse=True))
    return tuple(
        dict.fromkeys(v if isinstance(v, Ratio) else check_number(name, v) for v in values)
    )
