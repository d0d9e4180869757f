"""Double machine learning (Chernozhukov et al., 2018), with folds of whole clusters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd
from scipy import sparse

from dar.api import fit
from dar.arrays import Floats, Ints, Matrix
from dar.causal.result import Findings
from dar.causal.roles import Roles
from dar.errors import InputError, prefaced, warn
from dar.inference.clusters import read_clusters
from dar.inference.estimates import Request
from dar.inference.intervals import interval
from dar.inference.report import errors_text, make_report
from dar.inference.subject import Subject
from dar.inputs.types import Clustering, Folds
from dar.model.elimination import eliminate
from dar.model.prepare import Prepared
from dar.model.recipe import filled
from dar.moments import dense
from dar.tuning.folds import make_folds

Estimand: TypeAlias = Literal["coefficient", "ate", "att"]
# Propensities are kept this far from 0 and 1.
_CLIP = 0.01


class Learner(Protocol):
    """A scikit-learn regressor or classifier."""

    def fit(self, X: Matrix, y: Floats) -> object: ...
    def predict(self, X: Matrix) -> Floats: ...


@dataclass(frozen=True)
class CrossFitting:
    prepared: Prepared
    features: Matrix
    folds: list[tuple[Ints, Ints]]

    def predictions(
        self, learner: Learner | None, target: Floats, among: Floats | None = None
    ) -> Floats:
        """Each row's, from the rows of the other folds that are `among` some."""
        out, is_binary = np.empty(len(target)), _is_binary(target)
        weights = self.prepared.problem.rows.outcome.weights * (1 if among is None else among)
        for train, test in self.folds:
            train = train[weights[train] > 0]
            if len(train) < 2 or (among is None and np.ptp(target[train]) == 0):
                raise InputError("A fold leaves too few treated or control rows. Use more folds.")
            if np.ptp(target[train]) == 0 or not self.features.shape[1]:
                out[test] = np.average(target[train], weights=weights[train])
            elif learner is None:
                out[test] = self._lasso(train, test, target, is_binary=is_binary)
            else:
                out[test] = self._learned(learner, train, test, target, is_binary=is_binary)
        if not np.isfinite(out).all():
            raise InputError(f"learner {learner!r} predicts NaN or infinite values.")
        return out

    def _lasso(self, train: Ints, test: Ints, target: Floats, *, is_binary: bool) -> Floats:
        units, weights = self.prepared.sample.units, self.prepared.problem.rows.outcome.weights
        count = len(train) if units is None else len(pd.unique(units[train]))
        with prefaced("A learner's lasso warns. "):
            return fit(
                self.features[train],
                target[train],
                family="binomial" if is_binary else "gaussian",
                groups=None if units is None or count < 2 else units[train],
                weights=weights[train],
                cv=min(max(count, 2), 5),
                rule="min",
                random_state=self.prepared.recipe.random_state,
                progress=False,
            ).predict(self.features[test])

    def _learned(
        self, learner: Learner, train: Ints, test: Ints, target: Floats, *, is_binary: bool
    ) -> Floats:
        from sklearn.base import clone, is_classifier

        if is_classifier(model := clone(learner)) and not is_binary:
            raise InputError(
                f"learner {learner!r} is a classifier, and its target is not binary. Give a "
                "regressor, or a pair: one learner for y, and one for the treatment."
            )
        if self.prepared.sample.weight_type is None:
            model.fit(self.features[train], target[train])
        else:
            weights = self.prepared.problem.rows.outcome.weights[train]
            try:
                model.fit(self.features[train], target[train], sample_weight=weights)
            except (TypeError, ValueError) as error:
                raise InputError(f"learner must take sample_weight, for weights: {error}") from None
        if is_classifier(model):
            return model.predict_proba(self.features[test])[:, 1]
        return np.ravel(model.predict(self.features[test]))


def dml(
    prepared: Prepared,
    roles: Roles,
    learner: Learner | Sequence[Learner | None] | None,
    estimand: Estimand,
    cv: Folds,
    cluster: Clustering | None,
    request: Request,
) -> Findings:
    for_outcome, for_treatment = _read_learners(learner)
    y, a, features = _variables(prepared, roles, estimand)
    crossed = CrossFitting(prepared, features, _partition(cv, prepared))
    weights, expected = prepared.problem.rows.outcome.weights, crossed.predictions(for_treatment, a)
    if estimand == "coefficient":
        regressor, response = a - expected, y - crossed.predictions(for_outcome, y)
    else:
        chance, control = (
            expected.clip(_CLIP, 1 - _CLIP),
            crossed.predictions(for_outcome, y, 1 - a),
        )
        if estimand == "ate":
            treated = crossed.predictions(for_outcome, y, a)
            response = treated + a * (y - treated) / chance - control
            response -= (1 - a) * (y - control) / (1 - chance)
        else:
            gains = (a - chance) / (1 - chance) * (y - control)
            effect = weights @ gains / (weights @ a)
            response = effect + (gains - effect * a) / np.average(a, weights=weights)
        regressor = np.ones(len(a))
    diagnostics, overlap = _overlap(a, expected, weights, estimand)

    # Each estimate is a slope through the origin, which gives it every kind of error.
    sample = prepared.sample
    last = fit(
        pd.DataFrame({roles.treatment: regressor}, sample.index),
        response,
        groups=sample.units,
        weights=None if sample.weight_type is None else weights,
        weight_type=prepared.options.weight_type,
        intercept=False,
        standardize=False,
        lambda1=0,
    )
    subject = Subject(
        last, "treatment_effect", None if cluster is None else read_clusters(cluster, prepared)
    )
    is_plain = request.errors == "auto" and not subject.units.are_clusters
    report = make_report(
        subject, [roles.treatment], request._replace(errors="cr1") if is_plain else request
    )
    row = report.table.iloc[0]
    figures, errors = row.iloc[:5].to_dict(), errors_text(subject, report._variances)
    if is_plain:  # The usual figures have no small-sample terms.
        error = row["std_error"] / math.sqrt(subject.units.correction(1))
        figures, errors = dict(interval(row["estimate"], error, math.inf, request.level)), "robust"
    names = (
        "dar's lasso" if each is None else type(each).__name__
        for each in (for_outcome, for_treatment)
    )
    facts = [
        ("Controls", f"all {features.shape[1]:,} other columns of X and H"),
        (
            "Learners",
            "{} for y, and {} for the treatment".format(*names) + f"; {len(crossed.folds)} folds",
        ),
        ("Errors", errors),
        ("Overlap", overlap),
    ]
    return Findings(figures, facts, diagnostics, report if estimand == "coefficient" else None)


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


def _variables(
    prepared: Prepared, roles: Roles, estimand: Estimand
) -> tuple[Floats, Floats, Matrix]:
    """y, the treatment and [X, H] in the user's units, and within any absorbed effects."""
    problem, recipe = prepared.problem, prepared.recipe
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
    X, h = roles.X[prepared.sample.positions], np.arange(problem.p, problem.intercept_column)
    if recipe.fill is not None:
        X = filled(X, recipe.fill)[0]
    a, X = dense(X[:, [recipe.kept[place]]])[:, 0], X[:, np.delete(recipe.kept, place)]
    if estimand != "coefficient" and not _is_binary(a):
        raise InputError(f"estimand={estimand!r} needs a treatment of 0 and 1, or of two labels.")
    H = problem.rows.columns.take(h).T * scaling.scale[h] + scaling.center[h]
    features = sparse.hstack([X, H], "csr") if sparse.issparse(X) else np.hstack([X, H])
    assert prepared.sample.y is not None
    return prepared.sample.y, a, features


def _partition(cv: Folds, prepared: Prepared) -> list[tuple[Ints, Ints]]:
    reported = make_folds(cv, prepared, prepared.sample.given_index)[1]
    if not isinstance(reported, np.ndarray):
        raise InputError('cv must put every row into one test fold, for method="dml".')
    pairs = [
        (np.flatnonzero(reported != k), np.flatnonzero(reported == k)) for k in np.unique(reported)
    ]
    if (units := prepared.sample.units) is not None and (
        pd.Series(reported).groupby(pd.factorize(units)[0]).nunique().max() > 1
    ):
        warn(
            "cv splits clusters between folds, so a learner may have seen the cluster it predicts."
        )
    return pairs


def _overlap(
    a: Floats, expected: Floats, weights: Floats, estimand: Estimand
) -> tuple[dict[str, float], str]:
    shares = weights / weights.sum()
    left = shares @ (a - expected) ** 2 / (shares @ (a - shares @ a) ** 2)
    found, text = (
        {"unexplained_share": left},
        f"{left:.0%} of the treatment's variance is unexplained",
    )
    is_poor = left < 0.05
    if _is_binary(a):
        chance = expected.clip(_CLIP, 1 - _CLIP)
        low, high = (float(each(expected[weights > 0].clip(0, 1))) for each in (np.min, np.max))
        # For the effect on the treated, only a treated row with no like control does harm.
        lacking = (expected > 0.95) | ((expected < 0.05) & (estimand != "att"))
        share = float(np.average(lacking, weights=weights * (a if estimand == "att" else 1)))
        balancing = weights * (1 - a) * (chance if estimand == "att" else 1) / (1 - chance)
        effective = balancing.sum() ** 2 / (balancing**2 @ (1 / np.maximum(weights, 1)))
        found |= {"least_propensity": low, "greatest_propensity": high}
        found |= {"extreme_share": share, "effective_controls": effective}
        whose = "treated rows" if estimand == "att" else "rows"
        text = (
            f"propensities from {low:.2g} to {high:.2g}; {share:.0%} of the {whose} have few like "
            f"them in the other arm, and the controls count as {effective:,.0f}"
        )
        is_poor |= share > (0.5 if estimand == "coefficient" else 0.1)
        is_poor |= estimand == "att" and effective < 0.1 * min(weights @ a, weights @ (1 - a))
    if is_poor:
        fix = (
            ""
            if estimand == "att"
            else ' estimand="att" needs like controls for the treated alone.'
        )
        warn(f"Overlap is poor: {text}. The estimate leans on extrapolation.{fix * _is_binary(a)}")
    return found, text


def _is_binary(values: Floats) -> bool:
    return bool(np.isin(values, (0, 1)).all())
