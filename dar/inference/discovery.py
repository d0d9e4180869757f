"""`discover`: a list of covariates with a controlled false discovery rate."""

from numbers import Real

import numpy as np
import pandas as pd

from dar.arrays import Floats, Ints
from dar.errors import InputError
from dar.inference.estimates import Estimate, Request, check_request, estimate_terms
from dar.inference.intervals import interval_table, warn_of_failures
from dar.inference.joint import wald_test
from dar.inference.selection import Controls
from dar.inference.subject import Setting, Subject
from dar.inputs.types import Clustering
from dar.results.fit import Fit
from dar.runtime import running

# Covariates with a larger squared correlation are near copies, which the data cannot tell apart.
_NEAR_COPY = 0.8


def discover(fit: Fit, fdr: float = 0.1, *, cluster: Clustering | None = None) -> pd.DataFrame:
    """Test every covariate, and mark those that stand at a false discovery rate.

    The p-values are those of `dar.infer`, and the list is Benjamini and Hochberg's. Near copies,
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
        subject, request = Subject(fit, "discover", cluster), Request(far_tail=True)
        check_request(subject, request)
        p, covariates = subject.problem.p, subject.source.covariates
        in_block = np.isin(
            np.full(p, -1) if covariates.groups is None else covariates.groups,
            list(covariates.group_names),
        )
        leaders, slopes, selectors = np.arange(p), np.ones(p), dict[Setting, Controls]()
        settings = [subject.setting_of(term) for term in range(p)]
        for setting in dict.fromkeys(settings):
            selectors[setting] = controls = Controls(setting, p)
            own = np.flatnonzero(np.equal(settings, setting) & setting.is_usable[:p] & ~in_block)  # type: ignore[call-overload]
            leaders[own], slopes[own] = _near_copies(controls, own)
        copies = {
            int(k): own[own != k] for k, own in pd.Series(leaders).groupby(leaders).indices.items()
        }
        results = estimate_terms(
            subject,
            list(copies),
            request._replace(keeps_parts=bool(in_block.any())),
            copies,
            selectors,
        )
    warn_of_failures(subject, results, must_succeed=False)
    tested, scale = (
        interval_table(subject, results, 0.95).set_axis(list(results)),
        covariates.scaling.scale,
    )
    estimate = (
        tested["estimate"].to_numpy()[np.searchsorted(list(results), leaders)]
        * slopes
        * scale[leaders]
        / scale
    )
    p_value, group = tested["p_value"].copy(), fit.coef.index[leaders].to_numpy(object, copy=True)
    for code, name in covariates.group_names.items():
        columns = np.flatnonzero(covariates.groups == code)
        found = [each for j in columns if isinstance(each := results[j], Estimate)]
        joint = wald_test(found, np.eye(len(found)), np.zeros(len(found))) if found else None
        p_value = p_value.drop(columns[1:])
        p_value[columns[0]], leaders[columns] = joint[3] if joint else np.nan, columns[0]
        for j in columns:
            group[j] = name
    q_value = pd.Series(_q_values(p_value.to_numpy()), p_value.index)[leaders].to_numpy()
    table = {
        "estimate": estimate,
        "p_value": p_value[leaders].to_numpy(),
        "q_value": q_value,
        "discovered": q_value <= fdr,
        "group": group,
    }
    return pd.DataFrame(table, fit.coef.index.rename("term"))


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
    order, out = (
        np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))],
        np.full(len(p_values), np.nan),
    )
    out[order] = np.minimum.accumulate(
        (p_values[order] * len(order) / np.arange(1, len(order) + 1))[::-1]
    )[::-1]
    return np.minimum(out, 1.0)
