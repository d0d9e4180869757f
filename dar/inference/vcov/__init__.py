"""The kinds of standard error. Each is a function of clustered equations and a contrast."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from dar.arrays import Floats
from dar.inference.equations import EstimatingEquations
from dar.inference.vcov.auto import automatic
from dar.inference.vcov.base import Estimator, InvertedTest, Sampling, Variance
from dar.inference.vcov.bootstrap import bootstrap
from dar.inference.vcov.cr1 import cr1
from dar.inference.vcov.cr2 import cr2
from dar.inference.vcov.jackknife import jackknife
from dar.inference.vcov.leverage import Clustered
from dar.inference.vcov.model import model_based
from dar.inference.vcov.two_way import two_way
from dar.inputs.types import Errors

__all__ = ["Covariance", "Estimator", "InvertedTest", "Request", "Sampling", "Variance"]

# The wild bootstrap's statistic is CR1's.
_ONE_WAY = {"cr1": cr1, "wild": cr1, "cr2": cr2, "jackknife": jackknife}


class Request(NamedTuple):
    """What the caller wants to know of each term."""

    errors: Errors = "auto"
    level: float = 0.95
    draws: int = 200
    far_tail: bool = False  # Whether tiny p-values must be right, as among many tests.
    keeps_parts: bool = True  # Whether covariances between terms are wanted.


class Covariance:
    """The variance of any contrast of the terms in some equations."""

    def __init__(
        self,
        equations: EstimatingEquations,
        sampling: Sampling,
        estimator: Estimator,
        request: Request,
    ) -> None:
        self.equations, self.estimator, self.request = equations, estimator, request
        self.views = [Clustered(equations, sampling, estimator, by) for by in sampling.clusterings]

    def of(self, contrast: Floats) -> Variance:
        view, errors = self.views[0], self.request.errors
        if (draws := self.estimator.draws) is not None:
            found = bootstrap(view, contrast, draws)
        elif errors == "model":
            found = model_based(view, contrast)
        elif len(self.views) > 1:
            found = two_way(self.views, contrast, may_adjust=errors == "auto")
        elif errors == "auto":
            found = automatic(view, contrast, far_tail=self.request.far_tail)
        else:
            found = _ONE_WAY[errors](view, contrast)
        df = found.degrees_of_freedom
        if errors in ("auto", "model"):
            df = min(df, self.estimator.most_df(contrast, is_robust=errors == "auto"))
        return found._replace(
            value=self.estimator.corrected(found.value, contrast, view.direction(contrast)),
            degrees_of_freedom=df,
            effective_df=min(found.effective_df, df) if errors == "auto" else found.effective_df,
            kind="wild" if errors == "wild" else found.kind,
            clusters=tuple(v.units.count for v in self.views[:2] if v.units.are_clusters),
        )

    def canonical(self, contrasts: Floats) -> Floats:
        """The mixtures of some contrasts that do not depend on how those were written.

        Under the working model they are uncorrelated and have a variance of 1, and they run from
        the one that is spread over most units to the one that rests on fewest.
        """
        view = min(self.views[:2], key=lambda view: view.units.count)
        directions = np.array([view.direction(each) for each in contrasts])
        (row, cluster), codes = view.working_variances, view.units.codes
        sums = np.array([np.bincount(codes, view.root * each) for each in directions])
        roots = np.hstack([directions * np.sqrt(row * view.psi), sums * np.sqrt(cluster)])
        owners = np.append(codes, np.arange(sums.shape[1]))
        basis, triangle = np.linalg.qr(roots.T)
        shares = np.bincount(owners, (basis**2).sum(axis=1)) / np.maximum(view.units.copies, 1)
        squares = np.bincount(codes, view.residuals**2)
        shares *= 1 + 1e-4 * squares / squares.max()  # In a balanced design they would all tie.
        return np.linalg.solve(triangle, eigh(basis.T * shares[owners] @ basis)[1]).T
