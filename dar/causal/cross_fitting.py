"""Predictions of each row by a learner that saw only the other folds."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from dar.arrays import Bools, Floats, Matrix
from dar.causal.lasso import beside, curved_lasso
from dar.causal.learners import Learner, learned, named_columns
from dar.causal.roles import Roles
from dar.design.model import Model
from dar.design.recipe import filled
from dar.design.units import Units
from dar.errors import InputError, prefaced
from dar.estimators.penalized.folds import make_folds
from dar.inference.forward import orthonormal, residuals
from dar.inference.setting import Setting
from dar.inputs.dataset import RawData
from dar.inputs.tables import as_table
from dar.inputs.types import Folds
from dar.latent.terms import is_constant_within, is_nested
from dar.linalg.elimination import Whitening
from dar.moments import dense

_MOST_CHECKED = 500  # Columns, for whether they reproduce the treatment.
# A learner takes turns with fixed effects while it explains this share of what is left.
_MOST_TURNS, _LEAST_GAIN = 12, 0.005


@dataclass(frozen=True)
class CrossFitting:
    model: Model
    X: Matrix  # With H, in the user's units.
    names: list[Hashable]
    table: Matrix  # As the user gave it.
    weights: Floats
    units: Units
    tests: list[Bools]
    demeaning: Whitening | None

    def within(self, columns: Matrix) -> Matrix:
        """Without any fixed effects."""
        if self.demeaning is None or not columns.shape[1]:
            return columns
        rows = np.ascontiguousarray(dense(columns).T)
        left = self.demeaning.times(rows)
        return left.T * (
            left**2 @ self.weights > 1e-20 * rows**2 @ self.weights
        )  # Or only rounding.

    def beside(self, columns: Matrix, names: list[Hashable]) -> "CrossFitting":
        return replace(self, X=beside(self.X, columns), names=self.names + names)

    def residuals(self, learner: Learner | None, target: Floats) -> Floats:
        """Of the target and its predictions, both without any fixed effects."""
        if self.demeaning is None:
            return target - self.predictions(learner, target)
        own = self.within(target[:, None])[:, 0]
        start = self.predictions(None, own)
        if learner is None:
            return own - start
        # A learner cannot take effects out of its own curves, and barely sees the curve of a column
        # that is persistent within levels. So it starts from the lasso, which can, and learns the
        # rest in turn from the columns' values, which curves need, and from their changes.
        left, is_classifier = self.within(self.X), hasattr(learner, "predict_proba")
        changes = replace(self, X=np.where(left.any(axis=0), left, dense(self.X)))
        found = self.within(start[:, None]).T
        rest = residuals(own, orthonormal(found, self.weights), self.weights)
        for turn in range(1 if is_classifier else _MOST_TURNS):
            source, before = changes if turn == 1 else self, self.weights @ rest**2
            new = source.predictions(learner, target if is_classifier else rest)
            found = np.vstack([found, self.within(new[:, None]).T])
            rest = residuals(own, orthonormal(found, self.weights), self.weights)
            if turn > 1 and self.weights @ rest**2 >= (1 - _LEAST_GAIN) * before:
                break
        return rest

    def predictions(
        self, learner: Learner | None, target: Floats, among: Floats | None = None
    ) -> Floats:
        """`among` is 1 for the rows to learn from, such as the controls, and 0 for the rest."""
        out, seed = np.empty((2, len(target))), self.model.recipe.random_state
        usable = self.weights * (1 if among is None else among)
        X = self.X if learner is None else self._table_for(learner)
        for test in self.tests:
            weights = usable * ~test
            train = weights > 0
            if train.sum() < 2 or (among is None and np.ptp(target[train]) == 0):
                raise InputError(
                    "Without one of the folds, y or the treatment is constant, or an arm is nearly "
                    'empty. Use more folds, or with one treated cluster method="debiased".'
                )
            if np.ptp(target[train]) == 0 or not self.names:
                out[:, test] = np.average(target, weights=weights)
            elif learner is None:
                with prefaced("A learner's lasso warns. "):
                    out[:, test] = curved_lasso(X, target, weights, self.units, self.within, seed)[
                        :, test
                    ]
            else:
                own = weights[train] if self.model.sample.weight_type else None
                out[:, test] = learned(learner, X[train], target[train], own, X[test], seed)
        if not np.isfinite(out).all():
            raise InputError(f"learner {learner!r} predicts NaN or infinite values.")
        # The curves count as far as they improve the held-out predictions (Ahrens et al., 2025).
        plain, change = out[0], out[1] - out[0]
        share = (usable * change) @ (target - plain) / (usable @ change**2 + 1e-300)
        return plain + np.clip(share, 0, 1) * change

    def _table_for(self, learner: Learner) -> Matrix:
        """With names if the user's had them. A categorical that the learner names stays uncoded."""
        coding = self.model.recipe.schema.coding
        if not coding.named or sparse.issparse(self.X):
            return self.X
        found = pd.DataFrame(self.X, columns=list(map(str, self.names)))
        for name in sorted(named_columns(learner) & set(coding.levels) & set(self.table), key=str):
            found = found.drop(columns=coding.names_of(name), errors="ignore")
            found[name] = self.table[name].array[self.model.sample.positions]
        return found


def cross_fitting(
    setting: Setting, raw: RawData, roles: Roles, cv: Folds
) -> tuple[Floats, Floats, CrossFitting]:
    """y, the treatment, and the learners' columns and folds."""
    subject, model = setting.subject, setting.subject.model
    problem, recipe, sample = model.problem, model.recipe, model.sample
    if any(b.is_ridge or (b.feature_map and b.feature_map.uses_outcome) for b in recipe.blocks):
        raise InputError('method="dml" takes no h that is ridge-penalized or that uses y.')
    X, h = roles.X[sample.positions], np.arange(problem.p, problem.intercept_column)
    X = (X if recipe.fill is None else filled(X, recipe.fill)[0])[:, recipe.kept]
    X = beside(
        X, problem.rows.columns.take(h).T * problem.scaling.scale[h] + problem.scaling.center[h]
    )
    place = problem.names.index(roles.treatment)
    a, others = dense(X[:, [place]])[:, 0], np.delete(np.arange(X.shape[1]), place)
    _refuse_if_reproduced(setting, place, roles)
    # Folds keep the errors' clusters whole, unless they keep coarser ones whole already.
    labels, weights = sample.units, problem.rows.outcome.weights
    if subject.labels and (
        labels is None or not is_nested(subject.clusterings[0].codes, pd.factorize(labels)[0])
    ):
        labels = subject.labels[0]
    units = Units.of(labels, weights, repeated=False)
    folds = make_folds(
        cv, replace(model, sample=replace(sample, units=labels)), sample.given_index
    )[1]
    if not isinstance(folds, np.ndarray):
        raise InputError('cv must put every row into one test fold, for method="dml".')
    if not is_nested(units.codes, pd.factorize(folds)[0]):
        raise InputError(
            "cv splits clusters between folds, so a learner would see the cluster that it "
            "predicts. Give a count, or folds of whole clusters such as GroupKFold's."
        )
    blocks, names = [term.block() for term in setting.fixed], [problem.names[j] for j in others]
    parts = weights, units, [folds == fold for fold in np.unique(folds)]
    demeaning, table = Whitening(blocks, weights) if blocks else None, as_table(raw.X, "X")
    assert sample.y is not None
    return sample.y, a, CrossFitting(model, X[:, others], names, table, *parts, demeaning)


def _refuse_if_reproduced(setting: Setting, place: int, roles: Roles) -> None:
    """By the columns nearest to it, which are too few to do so by chance."""
    columns, weights, units = setting.rows.columns, setting.loss.weights, setting.subject.units
    a, others = columns.take(np.array([place]))[0], np.flatnonzero(setting.is_usable[:-1])
    others = others[others != place]
    rows = units.count if is_constant_within(a, units.codes) else units.rows - setting.absorbed_rank
    nearest = others[np.argsort(-np.abs(columns.correlate(others, weights * a)))]
    given = columns.take(np.append(nearest[: int(min(rows / 2, _MOST_CHECKED))], columns.width - 1))
    if weights @ residuals(a, orthonormal(given, weights), weights) ** 2 < 1e-9 * weights @ a**2:
        raise InputError(
            f"The other columns of X reproduce the treatment {roles.treatment!r}, so it has no "
            "effect of its own. Leave out its copies, or the other dummies of its categorical."
        )
