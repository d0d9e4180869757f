"""`distortion`: the fit beside the same one without H and K."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dar.errors import InputError, listing
from dar.inference.score_test import effects_test, features_test
from dar.inference.subject import Subject
from dar.linalg.columns import Columns, DenseColumns, StackedColumns
from dar.model.effects import all_coefficients
from dar.model.prepare import Prepared, SampleInfo
from dar.model.samples import Rows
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
        The design-assisted fit, and the one without H, K and effects.
    latent_share : float
        var(U) / (var(Xβ) + var(U)), for U = Hη plus any effects.
    p_value : float
        Of the test of η = 0, or with no sparse H of no effects. It comes from 1,999 draws,
        so it is never below 0.0005.
    strongest : str
        The feature of H, or the eliminated term, with the largest score.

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

    The plain fit has the same covariates, penalty, folds and rule, and no H, K or effects. The test
    allows
    for clusters, and for more features than rows.

    Parameters
    ----------
    fit : Fit
        One with `h`, `absorb` or `random`.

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
        tuned, source, setting = subject.solved.tuned, subject.source, subject.whole
        has_features = bool(setting.is_usable[source.p : -1].any())
        if not has_features and not source.eliminated:
            raise InputError(
                "fit has no features H and no effects to test: it had no h, absorb or random, "
                "or its "
                "map screened out every feature."
            )
        prepared = _without_design(tuned.prepared)
        options = tuned.options._replace(lambda2=None, lambda3=None, iterate=None)
        if subject.solved.rule is None:
            options = options._replace(lambda1=(fit.lambda1,))
        plain = make_fit(
            tune(prepared, options, lambda: make_folds(fit.folds, prepared, None)),
            subject.solved.rule or "min",
        )
        test = (
            features_test(setting)
            if has_features
            else effects_test(Subject(plain, "distortion").whole, source.eliminated)
        )
        structural = source.rows.combine(subject.coef.within(0, source.p))
        latent = (
            source.rows.combine(subject.coef)
            - structural
            + next(all_coefficients(source, None, [subject.coef])).by_row
        )
        variances = (
            mean_and_spread(np.column_stack([structural, latent]), source.rows.outcome.weights)[1]
            ** 2
        )
        return Distortion(fit, plain, float(variances[1] / (variances.sum() or 1.0)), *test)


def _without_design(prepared: Prepared) -> Prepared:
    problem, recipe = prepared.problem.source or prepared.problem, prepared.recipe
    whole, outcome, aside = problem.rows.columns, problem.rows.outcome, prepared.sample.set_aside
    columns: Columns
    if isinstance(whole, StackedColumns):
        columns = StackedColumns([whole.blocks[0], whole.blocks[-1]])
    else:
        columns = DenseColumns(whole.take(np.append(np.arange(problem.p), whole.width - 1)))
    rows = replace(
        problem.rows,
        columns=columns,
        outcome=outcome._replace(weights=aside.weights) if aside else outcome,
    )
    sample = replace(prepared.sample, set_aside=None)
    if not problem.family.has_intercept and any(
        term.kind == "fixed" for term in problem.eliminated
    ):
        rows, sample = _without_absorbed_strata(rows, sample)
    terms = replace(problem.covariates, quadratic=None), problem.terms[-1]
    return Prepared(
        replace(problem, sample=rows, terms=terms, eliminated=()),
        prepared.options._replace(h=None, k=None),
        replace(
            recipe,
            blocks=(),
            nuisance_names=(),
            schema=replace(recipe.schema, ready=(), factors=()),
        ),
        sample,
        k_name=None,
    )


def _without_absorbed_strata(rows: Rows, sample: SampleInfo) -> tuple[Rows, SampleInfo]:
    """A Cox model's strata are absorbed levels, crossed with any strata that were given."""
    assert sample.strata is not None
    codes, labels = np.zeros(len(sample.strata), np.int64), None
    if sample.has_given_strata:
        codes, labels = pd.factorize(
            pd.Index([pair[0] for pair in sample.strata], tupleize_cols=False)
        )
    return replace(rows, outcome=rows.outcome._replace(strata=codes[rows.outcome.strata])), replace(
        sample, strata=labels
    )
