"""The result of `dar.select`."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from dar.arrays import Bools
from dar.errors import ConvergenceWarning, DarWarning, listing, warn
from dar.estimators.posterior.chains import CHAINS, MOST_DRAWS
from dar.estimators.posterior.dense import DENSE
from dar.estimators.posterior.refit import leads_fit
from dar.estimators.posterior.summary import Posterior
from dar.results.describe import sample_facts
from dar.results.fit import Fit, make_fit
from dar.results.path import as_index, frozen
from dar.results.printing import Fact, Printed, Summary, render
from dar.runtime import running

_LARGE_SHARE = 0.1  # Of the dense part.
_MOST_MEMBERS = 4  # That the printout names.


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Printed):
    """Which covariates have effects, and how sure that is.

    A factor, or a block of `blocks`, is one covariate everywhere but in `coef`. It has several
    coefficients, so its `estimate` is NaN.

    Attributes
    ----------
    sets : DataFrame
        A row for each signal: its most probable covariate `lead`, the `members` of its credible
        set, the `probability` that they hold an effect, and their `purity`, which is the least
        absolute correlation with the lead. `estimate`, `lower` and `upper` are the lead's
        coefficient and its credible interval at `level`, given that it has the effect. `between`
        marks a signal that rests on a comparison between clusters, and `conditional` one that
        appears only given the other leads.
    inclusion : Series
        Each covariate's posterior probability of an effect.
    coef : Series
        The posterior means, in the covariates' units.
    converged : bool
        Whether the independent chains agree.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=30, p0=10)
    >>> found = dar.select(data.X, data.y, groups=data.groups)
    >>> found.selected == found.fit.selected == data.support
    True
    """

    sets: pd.DataFrame
    inclusion: pd.Series
    coef: pd.Series
    converged: bool
    _posterior: Posterior = field(repr=False)

    @property
    def selected(self) -> list[Hashable]:
        """The leads' names."""
        return self.sets["lead"].tolist()

    @cached_property
    def scan(self) -> pd.DataFrame:
        """Each covariate's `estimate`, `p_value` and Benjamini–Hochberg `q_value` on its own.

        The model has the parts, and no other candidate. One that is constant or absorbed has NaN.
        """
        from scipy.stats import false_discovery_control

        with running():
            estimates, p_values = self._posterior.scan()
        q_values, is_tested = p_values.copy(), self._posterior.is_tested
        q_values[is_tested] = false_discovery_control(p_values[is_tested])
        table = {"estimate": estimates, "p_value": p_values, "q_value": q_values}
        return pd.DataFrame(table, self.inclusion.index)

    @cached_property
    def parts(self) -> pd.DataFrame:
        """By part of the latent effect: its `share` of the variance that the signals leave, and
        its `evidence`, which is the fall in the log marginal likelihood without it."""
        shares = self._posterior.shares()
        with running():
            evidence = [self._posterior.evidence(part) for part in shares.index]
        return shares.to_frame().assign(evidence=np.array(evidence, float))

    @cached_property
    def fit(self) -> Fit:
        """The unpenalized fit of the leads, beside the parts. It predicts and saves."""
        with running():
            return make_fit(leads_fit(self._posterior))

    def summary(self) -> Summary:
        """The finding, as text that also shows in a notebook.

        Examples
        --------
        >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
        >>> print(dar.select(data.X, data.y, groups=data.groups).summary().splitlines()[0])
        Selection: gaussian, 200 rows, 20 covariates
        """
        found, count = self._posterior, len(self.inclusion)
        size = f"{found.model.sample.used:,} rows, {count:,} covariate{'s' * (count != 1)}"
        facts = [*sample_facts(found.model), *self._facts()]
        table = self.sets.drop(columns=["lead", "between", "conditional"])
        table = table.set_axis(as_index(self.selected)).assign(
            members=[_named(members) for members in self.sets["members"]],
            probability=self.sets["probability"].map(_probability).to_numpy(),
            purity=self.sets["purity"].map("{:.2f}".format).to_numpy(),
        )
        for name in ("estimate", "lower", "upper"):
            table[name] = table[name].map(lambda value: "" if np.isnan(value) else f"{value:.4g}")
        return render(f"Selection: {found.working.family.name}, {size}", facts, table)

    def _summary(self) -> Summary:
        return self.summary()

    def _facts(self) -> Iterator[Fact]:
        found, sets, shares = self._posterior, self.sets, self._posterior.shares()
        if len(shares):
            listed = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
            yield "Parts", f"{listed} of the variance that the signals leave"
        if found.working.rows.is_collapsed:
            yield "Compared", "between clusters, by their means, since y is constant within them"
        elif found.is_within:
            yield "Compared", "within clusters, so that what sets them apart cannot confound"
        elif found.working.rows.clusters is not None:
            yield "Compared", "within clusters and between them"
        if outliers := np.count_nonzero(found.outliers):
            yield "Outliers", f"{outliers:,} of the rows, which count for less than a quarter each"
        yield "Signals", self._finding()
        if sets["between"].any():
            yield (
                "Between",
                f"{listing(sets['lead'][sets['between']], 20)}: "
                + ("found by comparing clusters, so a trait of the clusters could confound"),
            )
        if sets["conditional"].any():
            leads = listing(sets["lead"][sets["conditional"]], 20)
            yield "Conditional", f"{leads}: found only given the other leads"
        if found.adds_dense_part and shares[DENSE] > _LARGE_SHARE:
            h = "None" if found.model.options.h is None else '"cluster_means"'
            yield (
                "Note",
                (
                    f"The dense part {DENSE!r} is large, and takes up small effects with the "
                    f"confounding. If many small effects are real, h={h} leaves it out."
                ),
            )
        for _, message in _troubles(found):
            yield "Warning", message

    def _finding(self) -> str:
        found, members = self._posterior, [m for each in self.sets["members"] for m in each]
        others = self.inclusion[~self.inclusion.index.isin(members)].nlargest(3)
        likely = ", ".join(f"{name} ({value:.2f})" for name, value in others.items() if value > 0.1)
        if len(self.sets):
            text = f"{len(self.sets)}, each with a {found.level * 100:g}% credible set and interval"
            return text + (f". Next, in no set: {likely}" if likely else "")
        chance = f"The probability of any effect is {_probability(found.any_effect)}"
        text = "too diffuse to place" if found.any_effect > 0.5 else "no signal was found"
        return f"{text}. {chance}" + (f", led by {likely}" if likely else "")


def make_selection(found: Posterior) -> Selection:
    for category, message in _troubles(found):
        warn(message, category)
    return Selection(
        found.sets.copy(),
        pd.Series(frozen(found.inclusion), as_index(found.covariates.names), name="inclusion"),
        pd.Series(frozen(found.coef), as_index(found.model.recipe.names), name="coef"),
        found.converged,
        found,
    )


def selected_columns(selection: Selection, *, members: bool) -> Bools:
    """Which of X's columns, as it was given, are free, or behind the leads or else all members."""
    found, sets = selection._posterior, selection.sets
    own = found.covariates.named(chain(*sets["members"]) if members else sets["lead"])
    free = np.flatnonzero(found.model.problem.covariates.factor == 0)
    kept = set(found.model.recipe.owners[np.append(own.columns, free)])
    return np.array([name in kept for name in found.model.recipe.schema.given])


def _troubles(found: Posterior) -> Iterator[tuple[type[DarWarning], str]]:
    if not found.converged:
        yield (
            ConvergenceWarning,
            f"The {CHAINS} chains still disagree after {MOST_DRAWS:,} draws each, so a probability "
            f"may be off by {2 * found.error:.2f}. Drop columns that are sums of others, or join "
            "them with blocks.",
        )
    if found.is_capped:
        yield (
            ConvergenceWarning,
            "More covariates have effects than the sampler can hold, so some signals are missing. "
            "The effects are not sparse: use dar.fit.",
        )
    if found.too_large:
        yield (
            DarWarning,
            f"The part {listing(found.too_large)} is too large to weigh, and was left out. "
            'A narrower map, such as h="pca", can stand in for it.',
        )


def _named(members: list[Hashable]) -> str:
    rest = len(members) - _MOST_MEMBERS
    return ", ".join(map(str, members[:_MOST_MEMBERS])) + (f" and {rest} more" if rest > 0 else "")


def _probability(value: float) -> str:
    """No number of draws shows a certainty."""
    return ">0.99" if value > 0.99 else f"{value:.2f}"
