"""The result of `dar.fit`."""

import copy
import os
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.design.effects import all_coefficients
from dar.design.options import check_rule
from dar.errors import InputError, listing, warn
from dar.estimators.likelihood import intraclass_correlations, log_likelihood, variance_intervals
from dar.estimators.penalized.estimate import Tuning
from dar.estimators.penalized.tables import fold_scores, tuning_table
from dar.estimators.penalized.tune import chosen, solved_at
from dar.estimators.solved import Solved, check_not_instrumented
from dar.families.base import BaseFamily
from dar.inputs.checks import check_choice, check_level, check_number
from dar.inputs.dataset import RawData
from dar.inputs.formulas import Formula
from dar.inputs.types import Column, ColumnOrName, Effects, Features, RuleLike, Table
from dar.latent.components import variance_table
from dar.results.describe import Description, absorbed_covariates, describe_fit
from dar.results.fitted import FittedModel, fitted_model, residuals
from dar.results.path import Path, as_index, frozen, make_path
from dar.results.printing import Summary
from dar.results.storage.archive import naming_damage
from dar.results.storage.privacy import anonymous, condensed
from dar.results.storage.schema import RESULTS, load_model, save_model
from dar.runtime import running


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. It is immutable, and holds a standardized copy of the data.

    A pickle carries it between processes of one version of dar. `save` keeps it for good.

    Attributes
    ----------
    coef, nuisance_coef : Series
        β and η in the user's units, by column name.
    intercept : float
    lambda1, lambda2, lambda3 : float
        The penalties of this fit.
    kkt : float
        The worst violation of the optimality conditions over all columns, relative to λ1, or to
        the null model's gradient when λ1 is 0.
    family : object
        The loss, with any parameter that was estimated.
    folds : array, tuple or None
        The fold of each fitted row, or the (train, test) pairs if the folds do not partition the
        rows. Either can be passed as `cv` again.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=30, p0=10)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> fit.selected
    ['x0', 'x5', 'x10', 'x11', 'x15', 'x16']
    """

    coef: pd.Series
    nuisance_coef: pd.Series
    intercept: float
    lambda1: float
    lambda2: float
    lambda3: float
    kkt: float
    family: BaseFamily
    folds: Any
    _fitted: FittedModel = field(repr=False)
    _solved: Solved | None = field(repr=False)  # None in a fit that was loaded.
    _saved: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def selected(self) -> list[Hashable]:
        """The names of the covariates with β ≠ 0."""
        return self.coef.index[self.coef != 0].tolist()

    @property
    def effects(self) -> dict[Hashable, pd.Series | pd.DataFrame]:
        """By factor, each level's absorbed or random effect. With slopes it is a DataFrame.

        Absorbed effects are centred, and a level that separates the outcome has an infinite one.
        """
        tables = {effect.name: effect.table.copy() for effect in self._fitted.effects}
        return {
            name: t if t.shape[1] > 1 else t.iloc[:, 0].rename("effect")
            for name, t in tables.items()
        }

    @property
    def variances(self) -> pd.Series:
        """The estimated variance components, ending with any dispersion as `"residual"`."""
        if self._solved is None:
            return self._kept("variances")
        return variance_table(self._source.components)[0]

    @property
    def correlations(self) -> pd.Series:
        """Those of each random factor's intercept and slopes, by pairs of the variances' names."""
        if self._solved is None:
            return self._kept("correlations")
        found = {(a, b): value for a, b, value in variance_table(self._source.components)[1]}
        return pd.Series(found, dtype=float, name="correlation")

    @property
    def icc(self) -> pd.Series:
        """Each random factor's share of the variance that the covariates leave.

        Outside least squares it is on the scale of the linear predictor.
        """
        if self._solved is None:
            return self._kept("icc")
        return intraclass_correlations(self._source)

    @cached_property
    def loglik(self) -> float | None:
        """The log-likelihood, with any random effects integrated out, as lme4 gives it.

        A linear mixed model's is the restricted one, and Cox's the partial one. It is None for the
        quantile loss and for Dask input.
        """
        if self._solved is None:
            return self._kept("loglik")
        with running():
            return log_likelihood(self._source)

    def variance_intervals(self, *, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood intervals for the variances and their correlations.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        DataFrame
            The `estimate`, `lower` and `upper` of each.

        Examples
        --------
        >>> data = dar.simulate.clustered("independent", m=50, p=20, p0=0)
        >>> fit = dar.fit(data.X, data.y, random=data.groups, lambda1=0)
        >>> fit.variance_intervals().index.tolist()
        ['groups', 'residual']
        """
        with running():
            return variance_intervals(self._source, check_level(level))

    @cached_property
    def latent(self) -> pd.Series:
        """The fitted latent effect Hη of each row. For Dask input it is a lazy Dask array."""
        model, coef = self._source.model, self._source.coef
        problem = model.problem
        shift = self.nuisance_coef.to_numpy()[: problem.q] @ problem.scaling.center[problem.p : -1]
        sample = model.sample.summed or problem.sample
        latent = sample.combine(coef.within(problem.p, problem.intercept_column)) + shift
        if any(block.is_ridge for block in model.recipe.blocks):
            (whole,) = all_coefficients(problem, model.sample.set_aside, [coef])
            latent += whole.ridge_by_row
        if not isinstance(latent, np.ndarray):
            return latent
        return pd.Series(frozen(latent), model.sample.index, name="latent", copy=False)

    @cached_property
    def residuals(self) -> pd.Series:
        """y less its fitted mean, with Hη and the effects. Cox fits have martingale residuals."""
        model = self._source.model
        values = residuals(model, self._source.coef)
        return pd.Series(frozen(values), model.sample.index, name="residual", copy=False)

    @cached_property
    def path(self) -> Path:
        """The penalized fits along λ1, at the chosen λ2 and λ3."""
        with running():
            return make_path(self._tuning.tuned, self._tuning.curve)

    @property
    def cv(self) -> pd.DataFrame | None:
        """The tuning curve, with a row for each point searched, or None if nothing was tuned.

        Its columns are `lambda1`, `lambda2`, `lambda3`, `score`, `std_error`, `n_selected` and
        `n_nuisance`. An information criterion has `df` in place of `std_error`.
        """
        if self._solved is None:
            return self._kept("cv")
        tuning = self._solved.tuning
        return tuning_table(tuning.tuned) if tuning and tuning.tuned.is_scored else None

    @property
    def fold_scores(self) -> pd.DataFrame | None:
        """Each fold's held-out error, with the rows of `cv`, or None without cross-validation."""
        if self._solved is None:
            return self._kept("fold_scores")
        tuning = self._solved.tuning
        if tuning and tuning.tuned.is_scored and tuning.tuned.options.tune == "cv":
            return fold_scores(tuning.tuned.curves)
        return None

    @property
    def rounds(self) -> pd.DataFrame | None:
        """With `iterate`, each round's `lambda1`, `n_selected` and mean squared `change` of Û."""
        if self._solved is None:
            return self._kept("rounds")
        rounds = self._solved.tuning and self._solved.tuning.tuned.rounds
        return pd.DataFrame(rounds).set_index("round") if rounds else None

    def at(self, where: RuleLike | float) -> "Fit":
        """The fit under another rule, or solved exactly at another λ1.

        Parameters
        ----------
        where : {"paired", "1se", "min"}, function or float
            A function is as for `rule` in `dar.fit`. For a number, λ2 and λ3 stay as they were
            chosen: fixed, or tied to λ1.

        Returns
        -------
        Fit

        Examples
        --------
        >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
        >>> fit = dar.fit(data.X, data.y)
        >>> fit.at("min").lambda1 <= fit.lambda1, fit.at(0.05).lambda1
        (True, 0.05)
        """
        tuned = self._tuning.tuned
        if not (isinstance(where, str) or callable(where)):
            with running():
                return make_fit(
                    solved_at(tuned, self._tuning.curve, check_number("at's λ1", where), None)
                )
        check_rule("at's rule", where)
        if not tuned.is_scored:
            raise InputError(
                f"at({where!r}) needs a tuning curve, and every λ was fixed or computed. "
                'Fit with tune="cv".'
            )
        if where in ("1se", "paired") and tuned.options.tune != "cv":
            raise InputError(
                f"at({where!r}) needs standard errors, which {tuned.options.tune} lacks."
            )
        with running():
            return make_fit(chosen(tuned, where))

    def predict(
        self,
        X: Table,
        groups: ColumnOrName | None = None,
        offset: ColumnOrName | float | None = None,
        kind: Literal["response", "link", "structural"] = "response",
        *,
        h: Features | None = None,
        absorb: Effects | None = None,
        random: Effects | None = None,
    ) -> Floats:
        """Predictions for new rows.

        Parameters
        ----------
        X : table or array
            A table is matched by column name. A category that the fit never saw is refused.
        groups : labels or column name, optional
            A known label uses its stored summary, and a new one the new rows that carry it. With
            no labels, the prediction is averaged over the clusters.
        offset : array, number or column name, optional
            Needed if the fit had one.
        kind : {"response", "link", "structural"}
            The mean (for Cox, the relative hazard), the linear predictor, or that with Hη held at
            its mean and without the effects of `absorb` and `random`.
        h : matrix or list of matrices, optional
            The new rows of whatever was given to `dar.fit` as a ready matrix.
        absorb, random : optional
            The new rows' factors, if the fit's were neither named columns nor `groups`. A known
            level gets its own effect, and a new one none. A random factor that is not given is
            averaged over.

        Returns
        -------
        array

        Examples
        --------
        >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
        >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
        >>> fit.predict(data.X[:8], groups=data.groups[:8]).shape
        (8,)
        """
        check_choice("kind", kind, ("response", "link", "structural"))
        raw = RawData(X, groups=groups, offset=offset, absorb=absorb, random=random)
        return self._fitted.predict(raw, h, kind)

    def features(
        self, X: Table, groups: ColumnOrName | None = None, *, h: Features | None = None
    ) -> pd.DataFrame:
        """The nuisance features H of some rows, with the names of `nuisance_coef`.

        Parameters
        ----------
        X, groups, h
            As in `predict`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
        >>> dar.fit(data.X, data.y, h=dar.feature_map("pca", count=2)).features(data.X).shape
        (200, 2)
        """
        return self._fitted.features(RawData(X, groups=groups), h)

    def survival(
        self,
        X: Table,
        *,
        times: Column | None = None,
        groups: ColumnOrName | None = None,
        offset: ColumnOrName | float | None = None,
        strata: ColumnOrName | None = None,
        h: Features | None = None,
        absorb: Effects | None = None,
        random: Effects | None = None,
    ) -> pd.DataFrame:
        """Survival curves of a Cox fit, for new rows whose covariates stay as they are.

        Parameters
        ----------
        X, groups, offset, h, absorb, random
            As in `predict`.
        times : sequence of float, optional
            By default, the fitted event times.
        strata : labels or column name, optional
            Needed if the fit had strata.

        Returns
        -------
        DataFrame
            P(T > t), with a row for each row of X and a column for each time. It is NaN past the
            end of the follow-up of the row's stratum.

        Examples
        --------
        >>> data = dar.simulate.clustered(m=50, p=20, p0=5, family="cox")
        >>> dar.fit(data.X, data.y, family="cox").survival(data.X[:3], times=[0.5, 1]).shape
        (3, 2)
        """
        raw = RawData(X, groups=groups, offset=offset, strata=strata, absorb=absorb, random=random)
        return self._fitted.survival(raw, h, times)

    def save(self, path: str | os.PathLike[str], *, clusters: bool = True) -> None:
        """Write one file, which `dar.load` opens in this and every later release.

        It holds no pickle and no training rows. So the loaded fit predicts and prints, but has no
        `path`, `latent`, `folds` or `at`, and cannot be used for inference.

        Parameters
        ----------
        path : str or Path
        clusters : bool, default True
            False leaves out every cluster's label and effect, for a model that is to be shared.

        Examples
        --------
        >>> import tempfile
        >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
        >>> fit = dar.fit(data.X, data.y)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/model.dar")
        ...     dar.load(f"{folder}/model.dar").coef.equals(fit.coef)
        True
        """
        check_choice("clusters", clusters, (True, False))
        kept = stripped(self, clusters=clusters)
        save_model(_checked_path(path), kept._fitted, kept._saved)

    def summary(self) -> Summary:
        """What was fitted and every selected coefficient, as text that also shows in a notebook.

        Examples
        --------
        >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
        >>> print(dar.fit(data.X, data.y).summary().splitlines()[0])
        Penalized regression: gaussian, 200 rows, 20 covariates
        """
        return self._description.summary(most=None)

    def __repr__(self) -> str:
        return str(self._description.summary(most=12))

    def _repr_html_(self) -> str:
        return self._description.summary(most=25).html

    @cached_property
    def _description(self) -> Description:
        if self._solved is None:
            return Description(*self._saved["description"])
        with running():
            return describe_fit(self._source, self._fitted)

    @property
    def _source(self) -> Solved:
        if self._solved is None:
            raise InputError(
                "This needs the training rows, and a loaded fit has none. Fit the model again."
            )
        return self._solved

    @property
    def _tuning(self) -> Tuning:
        check_not_instrumented(self._source)
        if (tuning := self._source.tuning) is None:
            raise InputError("This needs a path of penalties, and this fit has none. Use dar.fit.")
        return tuning

    def _kept(self, name: str) -> Any:
        return copy.deepcopy(self._saved[name])


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Fit
        Any plugin whose map or family it used must be installed or registered.

    Examples
    --------
    >>> import tempfile
    >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dar.fit(data.X, data.y).save(f"{folder}/model.dar")
    ...     dar.load(f"{folder}/model.dar").predict(data.X).shape
    (200,)
    """
    fitted, saved = load_model(_checked_path(path))
    with naming_damage(path):
        figures = {name: saved[name] for name in ("lambda1", "lambda2", "lambda3", "kkt")}
        return _fit_of(fitted, **figures, folds=None, _solved=None, _saved=saved)


def new_cluster_predictions(
    fit: Fit, X: Table, groups: ColumnOrName | None
) -> tuple[Floats, Floats]:
    """The mean and the linear predictor, for rows that share no cluster with the fitted ones."""
    fitted = fit._fitted
    raw = RawData(X, groups=None if fitted.recipe.clusters.origin == "learned" else groups)
    # No new cluster has an absorbed effect, which therefore needs no warning.
    effects = tuple(
        replace(effect, table=effect.table[:0]) if schema.is_groups else effect
        for effect in fitted.effects
        for schema in fitted.recipe.schema.factors
        if schema.name == effect.name
    )
    fitted = replace(fitted, effects=effects)
    return fitted.predict(raw, None, "response"), fitted.predict(raw, None, "link")


def stripped(fit: Fit, *, clusters: bool = True) -> Fit:
    """The fit as a file would hold it, without the training rows. Nothing need be registered."""
    model = fit._solved.model if fit._solved else None
    fitted = condensed(fit._fitted, model)
    saved = {name: getattr(fit, name) for name in RESULTS}
    saved["description"] = tuple(fit._description)
    if fit._solved and _tests_a_lone_row(fit.folds):
        saved["fold_scores"] = None
    fitted = fitted if clusters else anonymous(fitted, model)
    return replace(fit, folds=None, _fitted=fitted, _solved=None, _saved=saved)


def _tests_a_lone_row(folds: Any) -> bool:
    """Such a fold's score is that row's own residual."""
    if isinstance(folds, np.ndarray):
        return bool((np.unique(folds, return_counts=True)[1] == 1).any())
    return isinstance(folds, tuple) and any(len(test) == 1 for _, test in folds)


def with_formula(fit: Fit, formula: Formula) -> Fit:
    """The same fit, for tables that the formula has yet to turn into its columns."""
    source, recipe = fit._source, fit._fitted.recipe
    recipe = replace(recipe, schema=replace(recipe.schema, formula=formula))
    source = replace(source, model=replace(source.model, recipe=recipe))
    if tuning := source.tuning:
        tuned = replace(tuning.tuned, model=replace(tuning.tuned.model, recipe=recipe))
        source = replace(source, tuning=tuning._replace(tuned=tuned))
    return replace(fit, _fitted=replace(fit._fitted, recipe=recipe), _solved=source)


def solved(fit: Fit) -> Solved:
    """The problem and the solution behind a fit. It is the one way in for the rest of dar."""
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be a result of dar.fit, not a {type(fit).__name__}.")
    return fit._source


def tuning_of(fit: Fit) -> Tuning:
    """The curves behind a penalized fit."""
    solved(fit)
    return fit._tuning


def make_fit(source: Solved) -> Fit:
    _warn_if_free_but_absorbed(source)
    return _fit_of(
        fitted_model(source.model, source.coef),
        **source.lambdas._asdict(),
        kkt=source.kkt,
        folds=source.tuning and source.tuning.tuned.folds,
        _solved=source,
    )


def _warn_if_free_but_absorbed(source: Solved) -> None:
    given, absorbed = source.model.problem, absorbed_covariates(source)
    if lost := [name for name in absorbed if given.factor[given.names.index(name)] == 0]:
        warn(
            f"X's unpenalized column {listing(lost)} is constant within the absorbed levels, "
            "so it has no β. Use random in place of absorb, or drop it."
        )


def _fit_of(fitted: FittedModel, **others: Any) -> Fit:
    names, nuisance_names = as_index(fitted.recipe.names), as_index(fitted.recipe.nuisance_names)
    beta, eta = np.split(frozen(fitted.slopes), [len(names)])
    return Fit(
        coef=pd.Series(beta, names, name="coef", copy=False),
        nuisance_coef=pd.Series(eta, nuisance_names, name="nuisance_coef", copy=False),
        intercept=fitted.intercept,
        family=fitted.family,
        _fitted=fitted,
        **others,
    )


def _checked_path(path: str | os.PathLike[str]) -> str | os.PathLike[str]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {path!r}.")
    return path
