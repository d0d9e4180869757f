"""`discover`: a list of covariates with a controlled false discovery rate."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from dar.arrays import Bools, Floats, Ints
from dar.errors import InputError
from dar.inference.controls import Controls, adjustments_of
from dar.inference.estimates import COLLINEAR, Estimate, Request, check_request, refitted
from dar.inference.intervals import checked, table_of, warn_of_failures
from dar.inference.joint import all_are_zero
from dar.inference.setting import Setting
from dar.inference.subject import Subject
from dar.inputs.types import Clustering
from dar.results.fit import Fit
from dar.runtime import running

# Covariates with a larger squared correlation are near copies, which the data cannot tell apart.
_NEAR_COPY = 0.8


def discover(fit: Fit, fdr: float = 0.1, *, cluster: Clustering | None = None) -> pd.DataFrame:
    """Test every covariate, and mark those that stand at a false discovery rate.

    The estimates and errors are those of `dar.infer`, and the list is Benjamini and Hochberg's. It
    depends on tiny p-values, so all of them have Satterthwaite's degrees of freedom. Near copies,
    such as linked SNPs, are tested and discovered as one group, and so are the columns of a block.

    Parameters
    ----------
    fit : Fit
    fdr : float, default 0.1
        The expected share of false ones among the discovered groups.
    cluster : optional
        As in `dar.infer`.

    Returns
    -------
    DataFrame
        By covariate: `estimate`, `p_value`, `q_value`, `discovered` and `group`. A group of near
        copies is named after the one that stands for it in the test, and each has the estimate that
        it would have in that one's place.

    Examples
    --------
    >>> data = dar.simulate.clustered(m=100, p=50)
    >>> fit = dar.fit(data.X, data.y, h="cluster_means", groups=data.groups)
    >>> bool(dar.discover(fit)["discovered"][data.support].all())
    True
    """
    if not isinstance(fdr, Real) or not 0 < float(fdr) < 1:
        raise InputError(f"fdr must lie strictly between 0 and 1, such as 0.1, not {fdr!r}.")
    with running():
        subject = Subject(checked(fit), "discover", cluster)
        covariates = subject.source.covariates
        blocks = {
            name: np.flatnonzero(covariates.groups == code)
            for code, name in covariates.group_names.items()
        }
        in_block = np.zeros(subject.problem.p, bool)
        for columns in blocks.values():
            in_block[columns] = True
        request = Request(far_tail=True, keeps_parts=bool(blocks))
        check_request(subject, request)
        leaders, slopes, selectors = _group_near_copies(subject, ~in_block)
        members = pd.Series(leaders).groupby(leaders).indices
        copies = {int(leader): own[own != leader] for leader, own in members.items()}
        found = refitted(subject, adjustments_of(subject, list(copies), selectors, copies), request)
    results = {term: found.get(term, COLLINEAR) for term in copies}
    warn_of_failures(subject, results, must_succeed=False)

    tested = table_of(subject, results, 0.95, are_named=True).set_axis(list(results)).loc[leaders]
    scale = covariates.scaling.scale
    estimate = tested["estimate"].to_numpy() * slopes * scale[leaders] / scale
    p_value = tested["p_value"].to_numpy(copy=True)
    group = fit.coef.index[leaders].to_numpy(object, copy=True)
    for name, columns in blocks.items():
        p_value[columns], leaders[columns] = _block_p_value(results, columns), columns[0]
        for column in columns:  # One at a time, since a name may be a tuple.
            group[column] = name
    distinct, places = np.unique(leaders, return_inverse=True)
    q_value = _q_values(p_value[distinct])[places]
    table = {"estimate": estimate, "p_value": p_value, "q_value": q_value}
    table |= {"discovered": q_value <= fdr, "group": group}
    return pd.DataFrame(table, fit.coef.index.rename("term"))


def _block_p_value(results: Mapping[int, Estimate | str], columns: Ints) -> float:
    found = [each for column in columns if isinstance(each := results[column], Estimate)]
    joint = all_are_zero(found) if found else None
    return joint.p_value if joint else np.nan


def _group_near_copies(
    subject: Subject, may_join: Bools
) -> tuple[Ints, Floats, dict[Setting, Controls]]:
    """Each covariate's leader and slope, and the selectors, which hold the Gram matrices."""
    p = subject.problem.p
    leaders, slopes = np.arange(p), np.ones(p)
    selectors: dict[Setting, Controls] = {}
    settings = [subject.setting_of(term) for term in range(p)]
    for setting in dict.fromkeys(settings):
        selectors[setting] = Controls(setting, p)
        is_own = np.array([each is setting for each in settings])
        own = np.flatnonzero(is_own & setting.is_usable[:p] & may_join)
        leaders[own], slopes[own] = _near_copies(selectors[setting], own)
    return leaders, slopes, selectors


def _near_copies(controls: Controls, columns: Ints) -> tuple[Ints, Floats]:
    """Each column's leader, and its slope. Those with most copies lead, and y has no say."""
    links = []
    for strip in np.array_split(columns, len(columns) ** 2 // 2**21 + 1):
        links += [
            np.flatnonzero(row**2 > _NEAR_COPY) for row in controls.correlations(strip, columns)
        ]
    leaders, slopes = np.full(len(columns), -1), np.ones(len(columns))
    for place in np.argsort([-len(own) for own in links], kind="stable").tolist():
        if leaders[place] < 0:
            own = np.union1d(links[place][leaders[links[place]] < 0], [place])
            leaders[own] = place
            if len(own) > 1:
                slopes[own] = controls.slopes(int(columns[place]), columns[own])
    return columns[leaders], slopes


def _q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's (1995). A NaN is no test."""
    from scipy.stats import false_discovery_control

    q_values, is_test = np.full(len(p_values), np.nan), ~np.isnan(p_values)
    q_values[is_test] = false_discovery_control(p_values[is_test])
    return q_values
