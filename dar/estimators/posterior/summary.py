"""What the draws say, in the user's names and units."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import special

from dar.arrays import Bools, Floats, Ints
from dar.design.model import Model
from dar.estimators.posterior.chains import Draws, typical_draw
from dar.estimators.posterior.dense import DENSE
from dar.estimators.posterior.parts import (
    Features,
    Parts,
    evidence,
    variance_of,
    with_freed_parts,
)
from dar.estimators.posterior.rounds import Round
from dar.estimators.posterior.rows import Candidates, Rows
from dar.estimators.posterior.scan import scan
from dar.estimators.posterior.sets import DUPLICATE, canonical_correlations, credible_sets
from dar.estimators.posterior.whitened import orthonormalizing
from dar.estimators.posterior.widening import variance_ratios
from dar.estimators.posterior.working import Working, may_overdisperse
from dar.latent.terms import Fixed

_OVERDISPERSION = "overdispersion"
_SET_COLUMNS = (
    dict.fromkeys(["lead", "members"], object)
    | dict.fromkeys(["probability", "purity", "estimate", "lower", "upper"], float)
    | dict.fromkeys(["between", "conditional"], bool)
)


@dataclass(frozen=True)
class Posterior:
    model: Model
    covariates: Candidates  # All that were offered, also those that nothing is left of.
    sets: pd.DataFrame
    inclusion: Floats
    coef: Floats
    level: float
    any_effect: float  # The probability that some covariate has one.
    error: float  # The largest Monte Carlo error of an inclusion probability.
    converged: bool
    is_capped: bool  # Whether a limit on the columns, sampled or with effects, was reached.
    is_within: bool
    too_large: list[Hashable]  # The parts that were left out for their size.
    adds_dense_part: bool  # Whether it is a part that the model lacks.
    sampled: Working  # As the draws were made from it.
    is_tested: Bools  # Which covariates something is left of.
    overstated: Floats  # For each of those.
    working: Working  # With the parts as they were weighed.
    blocks: Sequence[Features]
    features: Ints  # Those of H that a fit of the leads needs beside them.

    @property
    def outliers(self) -> Bools:
        """The rows that lie twice as far out as a row may before it loses weight."""
        return self.working.trust < 0.25

    def scan(self) -> Floats:
        """The covariates' estimates on their own, and their p-values."""
        own, units = self.covariates.only(self.is_tested), _units(self.model, self.sampled.rows)
        found = np.full((2, len(self.covariates)), np.nan)
        found[:, self.is_tested] = scan(self.sampled, own, self.overstated)
        found[0, self.is_tested] /= units[own.columns[own.starts[:-1]]]
        return found

    def shares(self) -> pd.Series:
        """Each part's share of the variance of a row, where the rest is noise."""
        working, rows = self._whole, self.working.rows
        found = dict[Hashable, float]()
        for term in (term for term in working.terms if not isinstance(term, Fixed)):
            found[term.name] = found.get(term.name, 0) + variance_of(term, rows.outcome.weights)
        found |= {block.name: 0.0 for block in self.blocks if block.name not in found}
        if may_overdisperse(rows):
            found[_OVERDISPERSION] = working.overdispersion
        variances = pd.Series(found, dtype=float, name="share").rename_axis("part")
        return variances / (variances.sum() + rows.copies.sum() / working.information()[0].sum())

    def evidence(self, part: Hashable) -> float:
        if part == _OVERDISPERSION:
            return _overdispersion_evidence(self.working)
        return evidence(self._whole, [part])

    @cached_property
    def _whole(self) -> Working:
        return with_freed_parts(self.working, self.blocks)


def summarized(
    model: Model, offered: Candidates, parts: Parts, last: Round, draws: Draws, level: float
) -> Posterior:
    screen, regression, problem = last.screen, last.regression, model.problem
    screened, sampled, rows = screen.candidates, regression.candidates, last.working.rows
    inclusion = special.expit(screen.log_odds)
    coef = np.zeros(len(problem.names))
    coef[screened.columns] = inclusion[screened.owners] * screen.estimates
    is_left_out = (inclusion[~screen.is_sampled] > 0.5).any()
    inclusion[screen.is_sampled] = draws.has_effect.mean(axis=0)
    coef[sampled.columns] = draws.coef.mean(axis=0) @ regression.basis

    overstated = np.ones(len(screened))
    overstated[screen.is_sampled] = np.maximum.reduceat(regression.overstated, sampled.starts[:-1])
    sets = _sets(model, last, draws, level)

    covariates, is_covariate = offered.only(~offered.is_feature), ~screened.is_feature
    is_known = covariates.holding(screened.columns)
    by_covariate = np.zeros(len(covariates))
    by_covariate[is_known] = inclusion[is_covariate]

    typical = sampled.only(typical_draw(draws.has_effect) & ~sampled.is_feature).columns
    working = replace(last.working, chosen=typical).reweighed(last.working.terms)
    leads = covariates.named(sets["lead"])
    features = sampled.only(sampled.is_feature & (inclusion[screen.is_sampled] > 0.5)).columns
    own = parts.means[leads.columns[working.is_within[leads.columns]]]
    sizes = np.diff(draws.coef.indptr)
    is_full = regression.most < len(sampled.columns) and np.mean(sizes >= regression.most) > 0.05
    return Posterior(
        model=model,
        covariates=covariates,
        sets=sets,
        inclusion=by_covariate,
        coef=(coef / _units(model, rows))[: problem.p],
        level=level,
        any_effect=float(draws.has_effect[:, ~sampled.is_feature].any(axis=1).mean()),
        error=draws.error,
        converged=draws.converged,
        is_capped=bool(is_left_out or is_full),
        is_within=bool(working.is_within.any() or rows.absorbs_clusters),
        too_large=parts.too_large,
        adds_dense_part=DENSE in {t.name for t in working.terms} - {t.name for t in rows.terms},
        sampled=last.working,
        is_tested=is_known,
        overstated=overstated[is_covariate],
        working=working,
        blocks=parts.blocks,
        features=np.union1d(features, own[own >= 0]),
    )


def _units(model: Model, rows: Rows) -> Floats:
    """What divides each standardized coefficient, to give the one that is reported."""
    return model.problem.scaling.scale * rows.incidental_bias


def _sets(model: Model, last: Round, draws: Draws, level: float) -> pd.DataFrame:
    regression, rows = last.regression, last.working.rows
    sampled, gram, weights = regression.candidates, regression.target.gram, rows.outcome.weights
    starts, is_covariate = sampled.starts, ~sampled.is_feature
    raw = rows.columns.take(sampled.columns)
    raw = (raw - (raw @ weights)[:, None] / weights.sum()) * np.sqrt(weights)
    raw = orthonormalizing(raw, starts) @ raw

    @cache
    def correlations(c: int) -> tuple[Floats, Floats]:
        """As the columns were given, and beside the parts."""
        own = slice(starts[c], starts[c + 1])
        given = canonical_correlations(raw[own] @ raw.T, starts, c)
        return given, canonical_correlations(gram[own, :-1], starts, c)

    def closeness(c: int) -> Floats:
        return np.maximum(*correlations(c)) * is_covariate

    found, records = credible_sets(draws.has_effect & is_covariate, closeness, level), []
    leads = sampled.columns[starts[[each.members[0] for each in found]]]
    for (members, probability), ratio in zip(
        found, variance_ratios(last.whitened, leads), strict=True
    ):
        lead, first = members[0], starts[members[0]]
        twins = members[correlations(lead)[1][members] > DUPLICATE]
        estimate = error = np.nan
        if (sampled.widths[twins] == 1).all():
            values = draws.coef[:, starts[twins]] @ np.sign(gram[first, starts[twins]])
            unit = regression.basis[first, first] / _units(model, rows)[sampled.columns[first]]
            values = unit * values[values != 0]
            estimate = values.mean()
            # The likelihood ratio has already allowed for a part of that ratio.
            widening = regression.widening[first] * max(ratio / regression.overstated[first], 1)
            error = values.std() * np.sqrt(widening)
        margin = error * special.ndtri((1 + level) / 2)
        own = sampled.columns_of(lead)
        others = [sampled.columns_of(each.members[0]) for each in found if each.members[0] != lead]
        records.append(
            (
                sampled.names[lead],
                [sampled.names[c] for c in members],
                probability,
                correlations(lead)[0][members].min(),
                estimate,
                estimate - margin,
                estimate + margin,
                rows.is_collapsed or regression.between[first : starts[lead + 1]].mean() > 0.5,
                _is_conditional(last, own, others),
            )
        )
    return pd.DataFrame(records, columns=list(_SET_COLUMNS)).astype(_SET_COLUMNS)


def _is_conditional(last: Round, own: Ints, others: Sequence[Ints]) -> bool:
    """Whether the set does not stand out alone, and has far more evidence given the other leads."""
    gain, count = last.regression.gain, np.count_nonzero(~last.screen.candidates.is_feature)
    if not others or special.chdtrc(len(own), alone := gain(own, np.empty(0, int))) < 0.05 / count:
        return False
    return alone < gain(own, np.concatenate(others)) / 2


def _overdispersion_evidence(working: Working) -> float:
    if not working.overdispersion:
        return 0.0
    own, used = working.information()[0], working.weights > 0
    plain = replace(working, weights=working.trust * np.maximum(own, working.floor))
    without = plain.weighed(working.terms, is_known=True).deviance
    change = np.log(plain.weights[used] / working.weights[used]) @ working.rows.copies[used]
    return max(without - change - working.deviance, 0) / 2
