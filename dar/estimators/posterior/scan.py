"""Each covariate's test on its own, beside the parts."""

import numpy as np
from scipy import special

from dar.arrays import Floats, Ints
from dar.estimators.posterior.inflation import Inflation, sandwich
from dar.estimators.posterior.rows import Candidates
from dar.estimators.posterior.whitened import Whitened, basis_of
from dar.estimators.posterior.working import Working
from dar.runtime import map_pieces, raise_if_cancelled


def scan(working: Working, candidates: Candidates, overstated: Floats) -> tuple[Floats, Floats]:
    """The standardized estimates and the p-values. A block has no estimate.

    `overstated` is the least that divides each candidate's statistic.
    """
    whitened, columns, units = Whitened(working), candidates.columns, working.rows.units
    y, first, widths = whitened.y, candidates.starts[:-1], candidates.widths

    def measure(strip: Ints) -> Floats:
        raise_if_cancelled()
        values = whitened.take(strip, among=len(columns))
        lengths = np.maximum(np.linalg.norm(values, axis=1), 1e-150)
        values /= lengths[:, None]
        return np.vstack([lengths, values @ y, *sandwich(values, y, units)])

    whitened.take(columns[:1], among=len(columns))  # Threads then share what this forms.
    entries = len(columns) * len(y)
    strips = np.array_split(columns, min(entries // 2**19, len(columns) // 8) + 1)
    lengths, scores, robust, freedom = np.hstack(map_pieces(measure, strips, entries))
    explained, ranks = scores[first] ** 2, np.ones(len(first))
    for c in np.flatnonzero(widths > 1).tolist():
        own = basis_of(whitened.take(candidates.columns_of(c)), 1e-12 * working.weights.sum())
        explained[c], ranks[c] = np.sum((own @ y) ** 2), max(len(own), 1)
    df, variances = np.full(len(first), 1e7), np.full(len(first), working.known_variance)
    if working.family.has_dispersion:
        df = np.maximum(whitened.df - ranks, 1)
        variances = np.maximum(y @ y - explained, 1e-11 * y @ y) / df
    ratios = np.add.reduceat(robust, first) / widths / variances
    inflation = Inflation(ratios, np.add.reduceat(freedom, first))
    statistics = explained / ranks / variances
    p_values = np.maximum(
        inflation.average(lambda factor: special.fdtrc(ranks, df, statistics / factor)),
        special.fdtrc(ranks, df, statistics / overstated),
    )
    return np.where(widths == 1, (scores / lengths)[first], np.nan), np.minimum(p_values, 1)
