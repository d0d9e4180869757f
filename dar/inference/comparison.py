"""`distortion`: the fit beside the same one without H and K."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dar.errors import InputError, listing
from dar.inference.score_test import score_test
from dar.inference.subject import Subject
from dar.linalg.columns import Columns, DenseColumns, StackedColumns
from dar.model.prepare import Prepared
from dar.moments import mean_and_spread
from dar.results.fit import Fit, make_fit, solved
from dar.results.printing import Printed, Summary, render
from dar.runtime import running
from dar.tuning.folds import make_folds
from dar.tuning.tune import tune

_MOST_SHOWN = 15


@dataclass(frozen=True, eq=False, repr=False)
class Distortion(Printed):
    """What H changed, and whether it was needed. `dar.distortion` gives one.

    Attributes
    ----------
    fit, plain : Fit
        The design-assisted fit, and the one without H and K.
    latent_share : float
        var(Hη) / (var(Xβ) + var(Hη)).
    p_value : float
        Of the test of η = 0. It comes from 1,999 sign flips, so it is never below 0.0005.
    strongest : str
        The feature of H with the largest score.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=50)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> dar.distortion(fit).table.columns.tolist()
    ['plain', 'design_assisted', 'change']
    """

    fit: Fit
    plain: Fit
    latent_share: float
    p_value: float
    strongest: Hashable

    @property
    def dropped(self) -> list[Hashable]:
        """The covariates that only the plain fit selects."""
        return self.table.query("change == 'dropped'").index.tolist()

    @property
    def added(self) -> list[Hashable]:
        """The covariates that only the design-assisted fit selects."""
        return self.table.query("change == 'added'").index.tolist()

    @property
    def table(self) -> pd.DataFrame:
        """Both coefficients of whatever either fit selects, and the `change` that H made."""
        plain, assisted = self.plain.coef, self.fit.coef
        change = np.select([plain == 0, assisted == 0], ["added", "dropped"], "kept")
        table = pd.DataFrame({"plain": plain, "design_assisted": assisted, "change": change})
        return table[(plain != 0) | (assisted != 0)]

    def _summary(self) -> Summary:
        def counted(names: list[Hashable]) -> str:
            return f"{len(names)}: {listing(names)}" if names else "none"

        table, note = self.table, ""
        if len(table) > _MOST_SHOWN:
            note = f"… and {len(table) - _MOST_SHOWN} smaller ones. See .table."
            scale = pd.Series(
                solved(self.plain).prepared.problem.covariates.scaling.spread, self.plain.coef.index
            )
            size = table[["plain", "design_assisted"]].abs().max(axis=1) * scale[table.index]
            table = table.iloc[np.sort(np.argsort(-size.to_numpy())[:_MOST_SHOWN])]
        verdict = "H matters" if self.p_value <= 0.05 else "no sign that H matters"
        facts = [
            (
                "Test of η = 0",
                f"p = {self.p_value:.2g}; the strongest feature is {self.strongest}",
            ),
            ("Latent share", f"{self.latent_share:.0%} of the predictor's variance"),
            ("Selected", f"{len(self.plain.selected)} without H, {len(self.fit.selected)} with it"),
            ("Dropped", counted(self.dropped)),
            ("Added", counted(self.added)),
        ]
        return render(f"Distortion: {verdict}, at the 5% level", facts, table, note)


def distortion(fit: Fit) -> Distortion:
    """Did I need H? The plain fit beside the design-assisted one, and a test of η = 0.

    The plain fit has the same covariates, penalty, folds and rule, and no H or K. The test allows
    for clusters, and for more features than rows.

    Parameters
    ----------
    fit : Fit
        One with an `h`.

    Returns
    -------
    Distortion

    Examples
    --------
    >>> data = dar.simulate.clustered("endogenous", m=100, p=50)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> dar.distortion(fit).p_value < 0.01
    True
    """
    with running():
        subject = Subject(fit, "distortion")
        if not subject.problem.q:
            raise InputError(
                "fit has no features H to test: it had no h, or its map screened out every one."
            )
        test, tuned = score_test(subject), subject.solved.tuned
        prepared = _without_design(tuned.prepared)
        tuning = tuned.options._replace(lambda2=None, lambda3=None, iterate=None)
        if subject.solved.rule is None:
            tuning = tuning._replace(lambda1=(fit.lambda1,))
        plain = tune(prepared, tuning, lambda: make_folds(fit.folds, prepared, None))
        latent = fit.latent.to_numpy()
        parts = np.column_stack(
            [subject.rows.combine(subject.solved.estimate.coef) - latent, latent]
        )
        variances = mean_and_spread(parts, subject.rows.outcome.weights)[1] ** 2
        return Distortion(
            fit=fit,
            plain=make_fit(plain, subject.solved.rule or "min"),
            latent_share=float(variances[1] / (variances.sum() or 1.0)),
            p_value=test.p_value,
            strongest=fit.nuisance_coef.index[test.strongest - subject.problem.p],
        )


def _without_design(prepared: Prepared) -> Prepared:
    problem, recipe, whole = prepared.problem, prepared.recipe, prepared.problem.rows.columns
    columns: Columns
    if isinstance(whole, StackedColumns):
        columns = StackedColumns([whole.blocks[0], whole.blocks[-1]])
    else:
        columns = DenseColumns(whole.take(np.append(np.arange(problem.p), whole.width - 1)))
    terms = replace(problem.covariates, quadratic=None), problem.terms[-1]
    return replace(
        prepared,
        problem=replace(problem, sample=replace(problem.rows, columns=columns), terms=terms),
        recipe=replace(
            recipe, blocks=(), nuisance_names=(), schema=replace(recipe.schema, ready=())
        ),
        k_name=None,
    )
