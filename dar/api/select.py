"""`select`: which covariates matter, with probabilities and credible sets."""

from functools import partial
from typing import Literal

from dar.design.build import build_model
from dar.design.options import read_model, read_path_options
from dar.errors import InputError
from dar.estimators.posterior.chains import FIRST_DRAWS
from dar.estimators.posterior.estimate import posterior
from dar.inputs.checks import check_level
from dar.inputs.dataset import RawData
from dar.inputs.tables import is_dask
from dar.inputs.types import (
    Blocks,
    ColumnOrName,
    Effects,
    FamilyLike,
    Features,
    Missing,
    Names,
    Progress,
    Seed,
    Table,
    WeightType,
)
from dar.progress import progress_bar
from dar.registry.lookup import feature_map
from dar.results.selection import Selection, make_selection
from dar.runtime import interruptibly, running


def select(
    X: Table,
    y: ColumnOrName,
    *,
    family: FamilyLike = "gaussian",
    groups: ColumnOrName | None = None,
    h: Features | Literal["auto"] | None = "auto",
    absorb: Effects | None = None,
    random: Effects | None = None,
    unpenalized: Names | None = None,
    weights: ColumnOrName | float | None = None,
    weight_type: WeightType | None = None,
    offset: ColumnOrName | float | None = None,
    strata: ColumnOrName | None = None,
    blocks: Blocks | None = None,
    missing: Missing = "raise",
    level: float = 0.9,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress | None = None,
) -> Selection:
    """Find which covariates matter, with a probability for each and a credible set for each signal.

    The latent effect is a sum of random parts, which the marginal likelihood weighs. Beside them,
    the posterior of the sparse effects is sampled. The arguments are those of `dar.fit`, but for
    these.

    Parameters
    ----------
    family : str or object, default "gaussian"
        Any with a smooth loss, which leaves out "quantile".
    groups : labels or column name, optional
        Clusters. Each gets a random intercept, unless it is absorbed.
    h : "auto", None, or as in `dar.fit`
        Each map or matrix becomes a part. "auto" is the cluster means, given `groups`, and the
        dense part "kinship" where the evidence for it is strong.
    unpenalized : names or positions, optional
        Covariates that are always in the model, and are not reported.
    blocks : labels or dict, optional
        Covariates that are one candidate. The dummies of a factor are one in any case.
    level : float, default 0.9
        The least probability that a set holds an effect, and that of the intervals.
    random_state : int, default 0
        Seeds the chains and the maps.
    n_jobs : int, optional
        Threads for the four chains and for large data. The result does not depend on it.
    progress : bool, optional
        By default a bar shows for long work, in a terminal or a notebook.

    Returns
    -------
    Selection

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=30, p0=10)
    >>> dar.select(data.X, data.y, groups=data.groups).selected
    ['x0', 'x5', 'x10', 'x11', 'x15', 'x16']
    """
    level = check_level(level)
    if is_dask(X):
        raise InputError("select needs X in memory, and it is a Dask collection. Call .compute().")
    if is_automatic := isinstance(h, str) and h == "auto":
        h = None if groups is None else feature_map("cluster_means", screen=None)
    options = read_model(
        family=family,
        h=h,
        unpenalized=() if unpenalized is None else unpenalized,
        blocks=blocks,
        missing=missing,
        random_state=random_state,
        weight_type=weight_type,
    )
    progress = "auto" if progress is None else progress
    n_jobs = read_path_options(options, None, None, None, n_jobs=n_jobs, progress=progress).n_jobs
    raw = RawData(X, y, groups, weights, offset, strata, absorb, random)
    with running(n_jobs), progress_bar(progress, FIRST_DRAWS, "Sampling") as advance:
        model = build_model(raw, options, weighs_features=True)[0]
        sample = partial(posterior, model, tries_dense=is_automatic, level=level, advance=advance)
        found = interruptibly(sample)
    return make_selection(found)
