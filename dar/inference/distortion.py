"""`distortion`: the fit beside the same one without H and K."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dar.design.effects import all_coefficients
from dar.design.model import Model, SampleInfo
from dar.design.samples import Rows
from dar.errors import InputError, listing
from dar.estimators.penalized.folds import make_folds
from dar.estimators.penalized.tune import chosen, tune
from dar.estimators.unpenalized import unpenalized
from dar.inference.intervals import checked
from dar.inference.score_test import effects_test, features_test
from dar.inference.subject import Subject
from dar.latent.terms import FactorTerm, Fixed, of_kind
from dar.linalg.columns import Columns, DenseColumns, StackedColumns
from dar.moments import mean_and_spread
from dar.results.fit import Fit, make_fit, solved
from dar.results.printing import Printed, Summary, render
from dar.runtime import running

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
    _tests_effects: bool = False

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
            spread = solved(self.plain).model.problem.covariates.scaling.spread
            scale = pd.Series(spread, self.plain.coef.index)
            size = table[["plain", "design_assisted"]].abs().max(axis=1) * scale[table.index]
            table = table.iloc[np.sort(np.argsort(-size.to_numpy())[:_MOST_SHOWN])]
        if self._tests_effects:
            test, noun, verdict = "Test of no effects", "factor", "the effects matter"
            counts = "{} without the effects, {} with them"
        else:
            test, noun, verdict = "Test of η = 0", "feature", "H matters"
            counts = "{} without H, {} with it"
        if self.p_value > 0.05:
            verdict = f"no sign that {verdict}"
        facts = [
            (test, f"p = {self.p_value:.2g}; the strongest {noun} is {self.strongest}"),
            ("Latent share", f"{self.latent_share:.0%} of the predictor's variance"),
            ("Selected", counts.format(len(self.plain.selected), len(self.fit.selected))),
            ("Dropped", counted(self.dropped)),
            ("Added", counted(self.added)),
        ]
        return render(f"Distortion: {verdict}, at the 5% level", facts, table, note)


def distortion(fit: Fit) -> Distortion:
    """Did I need H? The plain fit beside the design-assisted one, and a test of η = 0.

    The plain fit has the same covariates, penalty, folds and rule, and no H, K or effects. The test
    allows for clusters, and for more features than rows.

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
        subject = Subject(checked(fit), "distortion")
        source = subject.source
        has_features = bool(subject.whole.is_usable[source.p : -1].any())
        if not has_features and not source.eliminated:
            raise InputError(
                "fit has no features H and no effects to test: it had no h, absorb or random, or "
                "its map screened out every feature."
            )
        plain = _plain_fit(fit)
        if has_features:
            test = features_test(subject.whole)
        else:
            test = effects_test(Subject(plain, "distortion").whole, source.eliminated)
        tests_effects = not has_features and bool(of_kind(source.eliminated, FactorTerm))
        return Distortion(fit, plain, _latent_share(subject), *test, tests_effects)


def _plain_fit(fit: Fit) -> Fit:
    if (tuning := solved(fit).tuning) is None:  # The refit behind a report.
        model = _without_design(solved(fit).model)
        return make_fit(unpenalized(model, np.flatnonzero(fit.coef)))
    tuned, _, _, rule = tuning
    model = _without_design(tuned.model)
    options = tuned.options._replace(lambda2=None, lambda3=None, iterate=None)
    if rule is None:
        options = options._replace(lambda1=(fit.lambda1,))
    tuned = tune(model, options, lambda: make_folds(fit.folds, model, None))
    return make_fit(chosen(tuned, rule or "min"))


def _latent_share(subject: Subject) -> float:
    source, coef = subject.source, subject.coef
    structural = source.rows.combine(coef.within(0, source.p))
    effects = next(all_coefficients(source, None, [coef])).by_row
    latent = source.rows.combine(coef) - structural + effects
    parts = np.column_stack([structural, latent])
    variances = mean_and_spread(parts, source.rows.outcome.weights)[1] ** 2
    return float(variances[1] / (variances.sum() or 1.0))


def _without_design(model: Model) -> Model:
    problem, recipe = model.problem, model.recipe
    whole, outcome, aside = problem.rows.columns, problem.rows.outcome, model.sample.set_aside
    columns: Columns
    if isinstance(whole, StackedColumns):
        columns = StackedColumns([whole.blocks[0], whole.blocks[-1]])
    else:
        columns = DenseColumns(whole.take(np.append(np.arange(problem.p), whole.width - 1)))
    if aside:
        outcome = outcome._replace(weights=aside.weights)
    rows = replace(problem.rows, columns=columns, outcome=outcome)
    sample = replace(model.sample, set_aside=None)
    has_fixed_effects = any(isinstance(term, Fixed) for term in problem.eliminated)
    if has_fixed_effects and problem.family.is_partial_likelihood:
        rows, sample = _without_absorbed_strata(rows, sample)
    terms = replace(problem.covariates, quadratic=None), problem.terms[-1]
    schema = replace(recipe.schema, ready=(), factors=())
    return Model(
        replace(problem, sample=rows, terms=terms, eliminated=()),
        model.options._replace(h=None, k=None),
        replace(recipe, blocks=(), nuisance_names=(), schema=schema),
        sample,
        k_name=None,
    )


def _without_absorbed_strata(rows: Rows, sample: SampleInfo) -> tuple[Rows, SampleInfo]:
    """A Cox model's strata are absorbed levels, crossed with any strata that were given."""
    assert sample.strata is not None
    codes, labels = np.zeros(len(sample.strata), np.int64), None
    if sample.has_given_strata:
        given = pd.Index([pair[0] for pair in sample.strata], tupleize_cols=False)
        codes, labels = pd.factorize(given)
    outcome = rows.outcome._replace(strata=codes[rows.outcome.strata])
    return replace(rows, outcome=outcome), replace(sample, strata=labels)
