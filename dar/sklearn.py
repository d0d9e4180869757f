"""`dar.fit` and `dar.select` as scikit-learn estimators."""

import copy
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

import dar
from dar.arrays import Bools, Floats
from dar.errors import warn
from dar.inputs.checks import check_flag
from dar.inputs.tables import unindexed
from dar.inputs.types import (
    Blocks,
    Criterion,
    Effects,
    Factors,
    FamilyLike,
    Features,
    Folds,
    Grid,
    Iteration,
    Names,
    PenaltyLike,
    Quadratic,
    RuleLike,
    Seed,
    TiedGrid,
    WeightType,
)
from dar.registry.losses import read_family, read_penalty
from dar.results.fit import solved, stripped
from dar.results.selection import selected_columns

__all__ = ["DARClassifier", "DARRegressor", "Selector"]


class _Reader(BaseEstimator):
    """How every estimator takes X and y."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, *, reset: bool) -> Any:
        """A table goes to dar whole, so that its names and categories are kept."""
        if hasattr(X, "columns"):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        X = validate_data(self, X, reset=reset, accept_sparse="csc", dtype=float)
        return sparse.csc_array(X) if sparse.issparse(X) else X

    def _outcome(self, y: Any) -> Any:
        if y is None:
            name = type(self).__name__
            raise dar.InputError(f"{name} requires y to be passed, but the target y is None.")
        return column_or_1d(y, warn=True)


@dataclass(kw_only=True, eq=False, repr=False)
class _Estimator(_Reader):
    h: Features | None = None
    k: Quadratic | None = None
    absorb: Effects | None = None
    random: Effects | None = None
    penalty: PenaltyLike = "lasso"
    nuisance_penalty: PenaltyLike = "lasso"
    lambda1: Grid | None = None
    lambda2: TiedGrid | None = None
    lambda3: TiedGrid | None = None
    unpenalized: Names = ()
    penalty_factor: Factors | None = None
    blocks: Blocks | None = None
    tune: Criterion = "cv"
    cv: Folds = 10
    rule: RuleLike | None = None
    relax: bool | None = None
    iterate: Iteration | None = None
    weight_type: WeightType | None = None
    standardize: bool = True
    intercept: bool = True
    tol: float = 1e-7
    random_state: Seed = 0
    n_jobs: int | None = None

    def __getstate__(self) -> dict[str, object]:
        """A pickle or a copy holds what a saved model does, and none of the training rows."""
        state = dict(super().__getstate__())
        return state | ({"fit_": stripped(self.fit_)} if "fit_" in state else {})

    def set_params(self, **params: Any) -> Self:
        """Also takes the options of a parameter, such as `penalty__gamma` or `h__screen`."""
        super().set_params(**{key: value for key, value in params.items() if "__" not in key})
        for key in (key for key in params if "__" in key):
            name, _, option = key.partition("__")
            setattr(self, name, _with_option(name, getattr(self, name, None), option, params[key]))
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, **more: Any) -> Self:
        options = self.get_params(deep=False) | more
        weights, groups = _by_position(sample_weight), _by_position(groups)
        if weights is None:
            del options["weight_type"]
        self.fit_ = dar.fit(X, y, weights=weights, groups=groups, progress=False, **options)
        recipe = solved(self.fit_).model.recipe
        if recipe.clusters.origin == "learned":
            warn(
                "The estimator got no groups, so it learned subgroups from X. A search passes "
                "groups on only with sklearn.set_config(enable_metadata_routing=True) and "
                'set_fit_request(groups=True). For subgroups, use h="subgroup_indicators".'
            )
        coef, coding = self.fit_.coef.to_dict(), recipe.schema.coding
        self.coef_ = np.array(
            [
                max((coef.get(name, 0.0) for name in coding.names_of(column)), key=abs)
                for column in recipe.schema.given
            ]
        )
        self.intercept_ = self.fit_.intercept
        return self

    def _predict(self, X: Any, groups: Any, kind: Literal["response", "link"]) -> Floats:
        check_is_fitted(self)
        return self.fit_.predict(self._read(X, reset=False), _by_position(groups), kind=kind)


@dataclass(kw_only=True, eq=False, repr=False)
class DARRegressor(RegressorMixin, _Estimator):
    """Design-assisted regression. Its parameters are those of `dar.fit`, Cox regression aside.

    `groups` goes to `fit`, `predict` and `score`, directly or by metadata routing.

    Attributes
    ----------
    fit_ : Fit
    coef_ : array
        β, in the order of X's columns, with 0 for one that is no covariate. A categorical has
        that of its largest dummy, and `fit_.coef` has them all.
    intercept_ : float

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=20)
    >>> model = dar.sklearn.DARRegressor(h="cluster_means").fit(data.X, data.y, groups=data.groups)
    >>> model.score(data.X, data.y, groups=data.groups) > 0.8
    True
    """

    family: FamilyLike = "gaussian"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            read_family(self.family).check_outcome(np.array([-1.0, 1.0]))
        except dar.InputError:
            tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit and tune. As everywhere in scikit-learn, rows are paired by position."""
        if read_family(self.family).outcome_kind == "survival":
            raise dar.InputError("family cannot be Cox here, since y is one column. Use dar.fit.")
        return self._fit(self._read(X, reset=True), self._outcome(y), sample_weight, groups)

    def predict(self, X: Any, groups: Any = None) -> Floats:
        """The predicted mean, or quantile."""
        return self._predict(X, groups, "response")

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """The coefficient of determination."""
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))


class DARClassifier(ClassifierMixin, _Estimator):
    """Design-assisted logistic regression, for two classes. Its parameters are those of `dar.fit`.

    `groups` goes to `fit`, the predictions and `score`, directly or by metadata routing.

    Attributes
    ----------
    fit_ : Fit
    classes_ : array
        The second is the event.
    coef_ : (1, p) array
    intercept_ : (1,) array

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=20, family="binomial")
    >>> dar.sklearn.DARClassifier().fit(data.X, data.y).predict_proba(data.X).shape
    (400, 2)
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit and tune. As everywhere in scikit-learn, rows are paired by position."""
        X, y = self._read(X, reset=True), self._outcome(y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise dar.InputError(
                f"Only binary classification is supported. y has {len(self.classes_)} classes: "
                "wrap the estimator in OneVsRestClassifier."
            )
        self._fit(X, codes, sample_weight, groups, family="binomial")
        self.coef_ = self.coef_[None]
        self.intercept_ = np.array([self.intercept_])  # type: ignore[assignment]
        return self

    def decision_function(self, X: Any, groups: Any = None) -> Floats:
        """The log odds of the second class."""
        return self._predict(X, groups, "link")

    def predict_proba(self, X: Any, groups: Any = None) -> Floats:
        """The probability of each class."""
        return special.expit(np.outer(self.decision_function(X, groups), [-1, 1]))

    def predict(self, X: Any, groups: Any = None) -> Any:
        """The likelier class."""
        is_event = self.decision_function(X, groups) > 0
        return self.classes_[is_event.astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """The accuracy."""
        return float(accuracy_score(y, self.predict(X, groups), sample_weight=sample_weight))


@dataclass(kw_only=True, eq=False, repr=False)
class Selector(SelectorMixin, _Reader):
    """A feature selector that keeps the leads of `dar.select`, whose parameters it has.

    With `members=True` it keeps every member of the credible sets. Unpenalized columns stay too.
    `groups` goes to `fit`, directly or by metadata routing.

    Attributes
    ----------
    selection_ : Selection
        It holds the training rows, so a pickle or a copy leaves it out.
    sets_ : DataFrame
    inclusion_ : Series
    support_ : bool array
        Which of X's columns are kept.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=20)
    >>> dar.sklearn.Selector().fit_transform(data.X, data.y, groups=data.groups).shape
    (400, 6)
    """

    family: FamilyLike = "gaussian"
    h: Features | None = "auto"
    absorb: Effects | None = None
    random: Effects | None = None
    unpenalized: Names | None = None
    blocks: Blocks | None = None
    weight_type: WeightType | None = None
    level: float = 0.9
    members: bool = False
    random_state: Seed = 0
    n_jobs: int | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> dict[str, object]:
        return {name: own for name, own in super().__getstate__().items() if name != "selection_"}

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Select. As everywhere in scikit-learn, rows are paired by position."""
        X, options = self._read(X, reset=True), self.get_params(deep=False)
        members = check_flag("members", options.pop("members"))
        is_survival = read_family(self.family).outcome_kind == "survival"
        y = _by_position(y) if is_survival else self._outcome(y)
        weights, groups = _by_position(sample_weight), _by_position(groups)
        if weights is None:
            del options["weight_type"]
        found = dar.select(X, y, weights=weights, groups=groups, progress=False, **options)
        self.selection_, self.sets_, self.inclusion_ = found, found.sets, found.inclusion
        self.support_ = selected_columns(found, members=members)
        return self

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self)
        return self.support_


def _with_option(name: str, value: Any, option: str, setting: object) -> object:
    """A new object, since those of dar are immutable and may be shared between estimators."""
    if name in ("h", "k") and (isinstance(value, str | dar.FeatureMap) or callable(value)):
        return (dar.feature_map if name == "h" else dar.k_matrix)(value, **{option: setting})
    if name in ("penalty", "nuisance_penalty", "family"):
        value = read_family(value) if name == "family" else read_penalty(name, value)
    if is_dataclass(value) and option in [each.name for each in fields(value)]:
        return replace(value, **{option: setting})  # type: ignore[type-var]
    if option in getattr(value, "__dict__", ()):
        setattr(value := copy.copy(value), option, setting)
        return value
    raise dar.InputError(f"{name}={value!r} has no option {option!r}.")


def _by_position(column: Any) -> Any:
    is_indexed = isinstance(column, pd.Series | pd.DataFrame)
    return unindexed(column.copy(deep=False)) if is_indexed else column
