"""Radial bases against spatial confounding, and a penalty for covariates on a network."""

from collections.abc import Callable, Hashable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import dar


class Basis(NamedTuple):
    positions: np.ndarray
    coordinates: list[Hashable]
    centres: np.ndarray
    width: float


def summarize(
    design: dar.Design, *, coordinates: Any, count: int = 50, width: float | None = None
) -> Basis:
    """Gaussian radial bases of coordinates, against a confounder that is smooth in space.

    The `coordinates` are taken out of X, and must share one unit of distance. `count` centres are
    spread over the sites. `width` defaults to the median distance between neighbouring centres.
    """
    if not isinstance(count, Integral) or count < 2:
        raise dar.InputError(f"count must be a whole number of 2 or more, not {count!r}.")
    if width is not None and not (isinstance(width, Real) and 0 < width < np.inf):
        raise dar.InputError(f"width must be a positive distance, not {width!r}.")
    positions = design.positions(coordinates)
    sites = np.unique(design.take(positions)[design.weights > 0], axis=0)
    if len(sites) < 2:
        raise dar.InputError("coordinates must name columns that hold at least two places.")
    centres = _spread_out(sites, min(count, len(sites)))
    if width is None:
        width = float(np.median(np.sort(_distances(centres, centres), axis=1)[:, 1]))
    return Basis(positions, [design.columns[j] for j in positions], centres, width)


def transform(design: dar.Design, basis: Basis) -> pd.DataFrame:
    distances = _distances(design.take(basis.positions), basis.centres) / basis.width
    names = [f"place{k + 1}" for k in range(len(basis.centres))]
    return pd.DataFrame(np.exp(-(distances**2) / 2), columns=names)


def takes(basis: Basis) -> list[Hashable]:
    return basis.coordinates


def graph_laplacian(design: dar.Design, *, edges: Any) -> sparse.csr_array:
    """The Laplacian of a network of covariates, which pulls linked coefficients together.

    `edges` holds (column, column) or (column, column, weight), and β'Kβ is Σ weight·(βᵢ − βⱼ)².
    """
    listed = list(edges.itertuples(index=False) if isinstance(edges, pd.DataFrame) else edges)
    position = {name: j for j, name in enumerate(design.columns)}
    ends, weights = np.empty((len(listed), 2), int), np.ones(len(listed))
    for row, edge in enumerate(listed):
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) not in (2, 3):
            raise dar.InputError(f"An edge is two columns and perhaps a weight, not {edge!r}.")
        found = [[position[end]] if end in position else design.positions(end) for end in edge[:2]]
        if len(found[0]) != 1 or len(found[1]) != 1:
            raise dar.InputError(f"The edge {edge!r} names a categorical. Name one of its dummies.")
        if len(edge) == 3 and not (isinstance(edge[2], Real) and 0 <= edge[2] < np.inf):
            raise dar.InputError(f"The edge {edge!r} needs a finite weight of 0 or more.")
        ends[row], weights[row] = np.ravel(found), edge[2] if len(edge) == 3 else 1
    entries = np.outer(np.sqrt(weights), [1, -1]).ravel()
    where = np.repeat(np.arange(len(listed)), 2), ends.ravel()
    incidence = sparse.csr_array((entries, where), (len(listed), len(position)))
    return incidence.T @ incidence


def _spread_out(sites: np.ndarray, count: int) -> np.ndarray:
    """Each centre is the site farthest from those before it, so no seed is needed."""
    chosen = [int(_distances(sites, sites.mean(axis=0)[None]).argmin())]
    nearest = np.full(len(sites), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, _distances(sites, sites[chosen[-1:]])[:, 0])
        chosen.append(int(nearest.argmax()))
    return sites[chosen]


def _distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(points, centres)


@dar.hookimpl
def dar_feature_maps() -> dict[str, dar.FeatureMap]:
    return {"spatial_basis": dar.FeatureMap(summarize, transform, takes=takes)}


@dar.hookimpl
def dar_k_matrices() -> dict[str, Callable[..., Any]]:
    return {"graph_laplacian": graph_laplacian}
