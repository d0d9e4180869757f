"""What passes from every estimator to every kind of standard error."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from dar.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class EstimatingEquations:
    """The equations Σᵢ ψᵢ(θ) = 0 that some terms' estimates solve, with the controls taken out.

    To first order, the estimates' error is `bread @ scores.sum(axis=0)`. Rows are in the order of
    the fitted ones, and have lost their absorbed effects. `Report.equations` gives one.

    Attributes
    ----------
    coef : array (terms,)
    bread : array (terms, terms)
        The inverse of −Σ ∂ψᵢ/∂θ.
    scores : array (rows, terms)
        The ψᵢ.
    design : array (rows, terms)
        The terms' columns in the working least-squares problem, less their fit on the controls.
    weights, residuals : array (rows,)
        Those of the working problem. If terms had refits of their own, each has a column.
    controls : array (rows, controls)
        The other columns of the working problem. It has none if terms had refits of their own.
    clusters : int array (rows,) or None
        Each row's cluster, numbered in the sorted order of the labels. Of two ways, the first.

    Examples
    --------
    >>> made = dar.simulate.clustered(m=40, p=20)
    >>> report = dar.regress("y ~ x0 + x1", made.X.assign(y=made.y), groups=made.groups)
    >>> report.equations.influence.shape
    (40, 2)
    """

    coef: Floats
    bread: Floats
    scores: Floats
    design: Floats
    weights: Floats
    residuals: Floats
    controls: Floats
    clusters: Ints | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if (values := getattr(self, field.name)) is not None:
                view = np.asarray(values).view()
                view.flags.writeable = False
                object.__setattr__(self, field.name, view)

    def __repr__(self) -> str:
        return f"<EstimatingEquations of {len(self.coef)} terms on {len(self.scores):,} rows>"

    @cached_property
    def influence(self) -> Floats:
        """Each cluster's share of each term's error, or without clusters each row's.

        `influence.T @ influence` is the sandwich covariance, with no small-sample factor.
        """
        by_row = self.scores @ self.bread.T
        if self.clusters is None:
            return by_row
        sums = np.zeros((self.clusters.max() + 1, len(self.coef)))
        np.add.at(sums, self.clusters, by_row)
        return sums

    @classmethod
    def linear(
        cls,
        coef: Floats,
        design: Floats,
        weights: Floats,
        residuals: Floats,
        controls: Floats | None = None,
    ) -> "EstimatingEquations":
        """Those of least squares, or with first-stage fits as the design, of two stages.

        Examples
        --------
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> mean = dar.EstimatingEquations.linear([3.0], np.ones((3, 1)), np.ones(3), y - 3)
        >>> (3 * mean.influence).ravel().round().tolist()
        [-2.0, -1.0, 3.0]
        """
        controls = np.empty((len(design), 0)) if controls is None else controls
        if controls.shape[1]:
            root = np.sqrt(weights)[:, None]
            unit = controls / (np.linalg.norm(controls * root, axis=0) + 1e-300)
            design = design - unit @ np.linalg.lstsq(unit * root, design * root, rcond=1e-9)[0]
        weighted = design * weights[:, None]
        bread = np.linalg.inv(weighted.T @ design)
        return cls(coef, bread, weighted * residuals[:, None], design, weights, residuals, controls)


def stacked(parts: Sequence[tuple[EstimatingEquations, int]], rows: int) -> EstimatingEquations:
    """One system for some terms, each given by the equations that hold it and its place there."""
    systems = list(dict.fromkeys(system for system, _ in parts))
    if not systems:
        none, zeros = np.empty((rows, 0)), np.zeros(rows)
        return EstimatingEquations(np.empty(0), np.empty((0, 0)), none, none, zeros, zeros, none)
    starts = dict(zip(systems, np.cumsum([0] + [len(s.coef) for s in systems]), strict=False))
    order = [starts[system] + place for system, place in parts]

    def joined(name: str) -> Floats:
        return np.concatenate([getattr(system, name) for system in systems], axis=-1)[..., order]

    def by_term(name: str) -> Floats:
        columns = [getattr(system, name) for system, _ in parts]
        return columns[0] if len(systems) == 1 else np.column_stack(columns)

    return EstimatingEquations(
        joined("coef"),
        block_diag(*(system.bread for system in systems))[np.ix_(order, order)],
        joined("scores"),
        joined("design"),
        by_term("weights"),
        by_term("residuals"),
        systems[0].controls if len(systems) == 1 else np.empty((rows, 0)),
    )
