"""Double machine learning (Chernozhukov et al., 2018), with folds of whole clusters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd
from scipy import sparse

from dar.api.fit import fit
from dar.arrays import Floats, Ints, Labels, Matrix
from dar.causal.overlap import CLIP, is_binary, overlap
from dar.causal.result import Findings
from dar.causal.roles import Roles
from dar.design.elimination import eliminate
from dar.design.model import Model
from dar.design.recipe import filled
from dar.errors import InputError, prefaced, warn
from dar.estimators.penalized.folds import make_folds
from dar.inference.clusters import read_clusters
from dar.inference.estimates import Request
from dar.inference.intervals import interval
from dar.inference.report import Report, errors_text, make_report
from dar.inference.subject import Subject
from dar.inputs.effects import Effect
from dar.inputs.types import Clustering, Folds
from dar.latent.terms import is_nested
from dar.moments import dense

Estimand: TypeAlias = Literal["coefficient", "ate", "att"]


class Learner(Protocol):
    """A scikit-learn regressor or classifier."""

    def fit(self, X: Matrix, y: Floats) -> object: ...
    def predict(self, X: Matrix) -> Floats: ...


@dataclass(frozen=True)
class CrossFitting:
    """Predicts each row from the other folds."""

    model: Model
    features: Matrix
    folds: list[tuple[Ints, Ints]]

    def predictions(
        self, learner: Learner | None, target: Floats, among: Floats | None = None
    ) -> Floats:
        """`among` is 1 for the rows to learn from, such as the controls, and 0 for the rest."""
        out, binary = np.empty(len(target)), is_binary(target)
        weights = self.model.problem.rows.outcome.weights * (1 if among is None else among)
        for train, test in self.folds:
            train = train[weights[train] > 0]
            if len(train) < 2 or (among is None and np.ptp(target[train]) == 0):
                raise InputError(
                    "Without one of the folds, y or the treatment is constant, or an arm is nearly "
                    'empty. Use more folds, or with one treated cluster method="debiased".'
                )
            if np.ptp(target[train]) == 0 or not self.features.shape[1]:
                out[test] = np.average(target[train], weights=weights[train])
            elif learner is None:
                out[test] = self._lasso(train, test, target, binary=binary)
            else:
                out[test] = self._learned(learner, train, test, target, binary=binary)
        if not np.isfinite(out).all():
            raise InputError(f"learner {learner!r} predicts NaN or infinite values.")
        return out

    def _lasso(self, train: Ints, test: Ints, target: Floats, *, binary: bool) -> Floats:
        units, weights = self.model.sample.units, self.model.problem.rows.outcome.weights
        count = len(train) if units is None else len(pd.unique(units[train]))
        with prefaced("A learner's lasso warns. "):
            return fit(
                self.features[train],
                target[train],
                family="binomial" if binary else "gaussian",
                groups=None if units is None or count < 2 else units[train],
                weights=weights[train],
                cv=min(max(count, 2), 5),
                rule="min",
                random_state=self.model.recipe.random_state,
                progress=False,
            ).predict(self.features[test])

    def _learned(
        self, learner: Learner, train: Ints, test: Ints, target: Floats, *, binary: bool
    ) -> Floats:
        from sklearn.base import clone, is_classifier

        if is_classifier(estimator := clone(learner)) and not binary:
            raise InputError(
                f"learner {learner!r} is a classifier, and its target is not binary. Give a "
                "regressor, or a pair: one learner for y, and one for the treatment."
            )
        if self.model.sample.weight_type is None:
            estimator.fit(self.features[train], target[train])
        else:
            weights = self.model.problem.rows.outcome.weights[train]
            try:
                estimator.fit(self.features[train], target[train], sample_weight=weights)
            except (TypeError, ValueError) as error:
                raise InputError(f"learner must take sample_weight, for weights: {error}") from None
        if is_classifier(estimator):
            return estimator.predict_proba(self.features[test])[:, 1]
        return np.ravel(estimator.predict(self.features[test]))


def dml(
    model: Model,
    roles: Roles,
    learner: Learner | Sequence[Learner | None] | None,
    estimand: Estimand,
    cv: Folds,
    cluster: Clustering | None,
    request: Request,
) -> Findings:
    for_outcome, for_treatment = _read_learners(learner)
    clusters = None if cluster is None else read_clusters(cluster, model)
    if clusters is not None:
        model = _with_folds_of(clusters[0], model)
    y, a, features = _variables(model, roles, estimand)
    crossed = CrossFitting(model, features, _partition(cv, model))
    expected = crossed.predictions(for_treatment, a)
    if estimand == "coefficient":
        regressor, response = a - expected, y - crossed.predictions(for_outcome, y)
    else:
        regressor = np.ones(len(a))
        response = _doubly_robust_scores(crossed, for_outcome, y, a, expected, estimand)
    weights = model.problem.rows.outcome.weights
    are_repeats = model.counts_repeats(model.sample.units)
    diagnostics, overlap_text = overlap(a, expected, weights, estimand, are_repeats=are_repeats)
    column = pd.DataFrame({roles.treatment: regressor}, model.sample.index)
    figures, errors, report = _slope(column, response, model, clusters, request)
    learners = f"{_name(for_outcome)} for y, and {_name(for_treatment)} for the treatment"
    facts = [
        ("Controls", f"all {features.shape[1]:,} other columns of X and H"),
        ("Learners", f"{learners}; {len(crossed.folds)} folds"),
        ("Errors", errors),
        ("Overlap", overlap_text),
    ]
    return Findings(figures, facts, diagnostics, report if estimand == "coefficient" else None)


def _doubly_robust_scores(
    crossed: CrossFitting,
    learner: Learner | None,
    y: Floats,
    a: Floats,
    propensity: Floats,
    estimand: Estimand,
) -> Floats:
    """Their mean is the augmented inverse-propensity estimate, and their spread gives its error."""
    chance, weights = propensity.clip(CLIP, 1 - CLIP), crossed.model.problem.rows.outcome.weights
    control = crossed.predictions(learner, y, 1 - a)
    if estimand == "ate":
        treated = crossed.predictions(learner, y, a)
        corrections = a * (y - treated) / chance - (1 - a) * (y - control) / (1 - chance)
        return treated - control + corrections
    gains = (a - chance) / (1 - chance) * (y - control)
    effect = weights @ gains / (weights @ a)
    return effect + (gains - effect * a) / np.average(a, weights=weights)


def _slope(
    column: pd.DataFrame,
    response: Floats,
    model: Model,
    clusters: list[Labels] | None,
    request: Request,
) -> tuple[dict[str, float], str, Report]:
    """Each estimate is a slope through the origin, which gives it every kind of error."""
    sample, problem = model.sample, model.problem
    # The effects are absorbed again, so that the error allows for the rows that they take.
    absorb = [
        Effect(term.codes, slopes=list(term.values.T[1:]))
        for term in problem.eliminated
        if term.codes is not None
    ]
    last = fit(
        column,
        response,
        groups=sample.groups if model.recipe.clusters.are_units else None,
        absorb=absorb or None,
        weights=None if sample.weight_type is None else problem.rows.outcome.weights,
        weight_type=model.options.weight_type,
        intercept=bool(absorb),
        standardize=False,
        lambda1=0,
    )
    subject = Subject(last, "treatment_effect", clusters)
    is_plain = request.errors == "auto" and not subject.units.are_clusters and not absorb
    report = make_report(
        subject, list(column), request._replace(errors="cr1") if is_plain else request
    )
    row = report.table.iloc[0]
    if not is_plain:
        return row.iloc[:5].to_dict(), errors_text(subject, report._variances), report
    # The method's usual figures have no small-sample terms.
    error = row["std_error"] / math.sqrt(subject.units.correction(1))
    figures = interval(row["estimate"], error, math.inf, request.level)
    return cast("dict[str, float]", figures), "heteroskedasticity-robust (HC0)", report


def _with_folds_of(clusters: Labels, model: Model) -> Model:
    """Folds keep the errors' clusters whole, unless they keep coarser ones whole already."""
    units = model.sample.units
    if units is not None and is_nested(pd.factorize(clusters)[0], pd.factorize(units)[0]):
        return model
    return replace(model, sample=replace(model.sample, units=clusters))


def _name(learner: Learner | None) -> str:
    return "dar's lasso" if learner is None else type(learner).__name__


def _read_learners(learner: Learner | Sequence[Learner | None] | None) -> Sequence[Learner | None]:
    pair = list(learner) if isinstance(learner, list | tuple) else [learner, learner]
    if len(pair) != 2 or not all(
        each is None
        or (hasattr(each, "fit") and hasattr(each, "get_params") and not isinstance(each, type))
        for each in pair
    ):
        raise InputError(
            "learner must be a scikit-learn estimator, such as RandomForestRegressor(), or a pair "
            f"of them for y and for the treatment, not {learner!r}."
        )
    return cast("list[Learner | None]", pair)


def _variables(model: Model, roles: Roles, estimand: Estimand) -> tuple[Floats, Floats, Matrix]:
    """y, the treatment and [X, H] in the user's units, and within any absorbed effects."""
    problem, recipe = model.problem, model.recipe
    if any(b.is_ridge or (b.feature_map and b.feature_map.uses_outcome) for b in recipe.blocks):
        raise InputError('method="dml" takes no h that is ridge-penalized or that uses y.')
    if roles.treatment not in recipe.names:
        raise InputError(f"h takes the treatment {roles.treatment!r} out of X.")
    place, scaling = recipe.names.index(roles.treatment), problem.scaling
    if problem.eliminated:
        if estimand != "coefficient":
            raise InputError(f'absorb needs estimand="coefficient", not {estimand!r}.')
        within = eliminate(problem)
        if not np.isfinite(within.factor[place]):
            raise InputError("The treatment is constant within the levels of absorb.")
        used = np.isfinite(within.factor[:-1]).nonzero()[0]
        values = within.rows.columns.take(used).T * scaling.scale[used]
        return within.rows.outcome.y, values[:, used == place][:, 0], values[:, used != place]
    X, h = roles.X[model.sample.positions], np.arange(problem.p, problem.intercept_column)
    if recipe.fill is not None:
        X = filled(X, recipe.fill)[0]
    a, X = dense(X[:, [recipe.kept[place]]])[:, 0], X[:, np.delete(recipe.kept, place)]
    if estimand != "coefficient" and not is_binary(a):
        raise InputError(f"estimand={estimand!r} needs a treatment of 0 and 1, or of two labels.")
    H = problem.rows.columns.take(h).T * scaling.scale[h] + scaling.center[h]
    features = sparse.hstack([X, H], "csr") if sparse.issparse(X) else np.hstack([X, H])
    assert model.sample.y is not None
    return model.sample.y, a, features


def _partition(cv: Folds, model: Model) -> list[tuple[Ints, Ints]]:
    reported = make_folds(cv, model, model.sample.given_index)[1]
    if not isinstance(reported, np.ndarray):
        raise InputError('cv must put every row into one test fold, for method="dml".')
    if (units := model.sample.units) is not None and not is_nested(
        pd.factorize(units)[0], pd.factorize(reported)[0]
    ):
        warn("cv splits clusters between folds, so a learner may have seen a row's own cluster.")
    tests = [reported == fold for fold in np.unique(reported)]
    return [(np.flatnonzero(~is_test), np.flatnonzero(is_test)) for is_test in tests]
