"""`treatment_effect`: one coefficient, under confounding that only proxies measure."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dar.api import fit
from dar.errors import InputError, listing
from dar.inference import confounders
from dar.inference.classical import two_stage
from dar.inference.intervals import check_level, infer, interval
from dar.inference.selection import affordable_controls
from dar.inputs.columns import as_list
from dar.inputs.dataset import RawData, read_dataset
from dar.inputs.options import Ratio, check_choice, read_model
from dar.inputs.types import (
    Column,
    ColumnOrName,
    Features,
    Iteration,
    Missing,
    Names,
    Progress,
    Rule,
    Seed,
    Table,
)
from dar.model import nuisance
from dar.model.penalty_factors import resolve
from dar.model.prepare import Prepared, prepare
from dar.registry.lookup import feature_map
from dar.results.describe import sample_facts
from dar.results.fit import Fit, make_fit, solved
from dar.results.printing import Printed, Summary, render
from dar.runtime import running

_CONTROLLED = "The interval does not cover confounding that the covariates and proxies miss."
_SHRUNK = 'No valid interval: the lasso biases this estimate. method="debiased" has one.'
_NOTES = {
    "debiased": _CONTROLLED,
    "raw_proxy": _SHRUNK,
    "proximal_control": _SHRUNK,
    "proximal_g": _SHRUNK,
    "proximal_g_post": _SHRUNK,
    "p2sls": "The interval needs z to have no effect on y or w, and the treatment none on w. "
    "It does not cover confounding that the proxies miss.",
    "ols": _CONTROLLED,
}


@dataclass(frozen=True, eq=False, repr=False)
class TreatmentEffect(Printed):
    """The result of `dar.treatment_effect`.

    Attributes
    ----------
    estimate : float
        The change in y for one unit of the treatment.
    std_error, lower, upper, p_value : float or None
        None for a method with no valid interval.
    level : float
    treatment, method : str
    note : str
        What the interval assumes, or why there is none.
    fit : Fit or None
        The penalized fit behind the estimate. The classical methods have none.

    Examples
    --------
    >>> data = dar.simulate.causal(n=400, p=20, proxies=2)
    >>> dar.treatment_effect(data.X, data.y, treatment="a", z=data.z, w=data.w).method
    'debiased'
    """

    treatment: Hashable
    method: str
    level: float
    note: str
    fit: Fit | None
    _facts: tuple[tuple[str, str], ...]
    estimate: float
    std_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None

    def _summary(self) -> Summary:
        facts = [("Estimate", f"{self.estimate:.5g}")]
        if self.std_error is not None:
            facts += [
                ("Standard error", f"{self.std_error:.3g}"),
                (f"{100 * self.level:g}% interval", f"{self.lower:.4g} to {self.upper:.4g}"),
                ("p-value", f"{self.p_value:.2g}"),
            ]
        facts += self._facts
        return render(f"Effect of {self.treatment} ({self.method})", facts, note=self.note)


class Roles(NamedTuple):
    """The coded columns of X, by name."""

    treatment: Hashable
    z: list[Hashable]
    w: list[Hashable]
    baseline: list[Hashable]
    rows: int


def treatment_effect(
    X: Table,
    y: Column,
    *,
    treatment: Hashable,
    z: Names = (),
    w: Names = (),
    method: str = "debiased",
    h: Features | None = None,
    groups: ColumnOrName | None = None,
    weights: ColumnOrName | float | None = None,
    iterate: Iteration | None = None,
    rule: Rule | None = None,
    level: float = 0.95,
    missing: Missing = "raise",
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> TreatmentEffect:
    """The effect of a binary or continuous treatment on a numeric outcome, in a linear model.

    No method's interval covers confounding that the covariates and the proxies miss.

    Parameters
    ----------
    X : table or array
        The treatment, the proxies and the baseline covariates.
    y : column
    treatment : column name
    z, w : column names
        The treatment-inducing and the outcome-inducing proxies of the hidden confounder.
    method : str, default "debiased"
        "debiased" is double selection, with the proxies and their shared factors unpenalized.
        "raw_proxy", "proximal_control", "proximal_g" and "proximal_g_post" are the paper's
        estimators, and have no interval. "p2sls" and "ols" need fewer columns than rows.
    h : optional
        Further nuisance features, as in `dar.fit`.
    iterate : {"min", "1se"} or Iterate, optional
        For "raw_proxy" and "proximal_control", as in `dar.fit`.
    rule : {"min", "1se"}, optional
        By default "1se" for "debiased", and "min" for the paper's estimators.
    level : float, default 0.95
    groups, weights, missing, random_state, n_jobs, progress
        As in `dar.fit`. With groups, errors are cluster-robust.

    Returns
    -------
    TreatmentEffect

    Examples
    --------
    >>> data = dar.simulate.causal(n=400, p=50, proxies=5)
    >>> effect = dar.treatment_effect(data.X, data.y, treatment="a", z=data.z, w=data.w)
    >>> print(f"{effect.estimate:.2f} ± {effect.std_error:.2f}")
    1.25 ± 0.12
    """
    check_choice("method", method, tuple(_NOTES))
    check_level(level)
    if iterate is not None and method not in ("raw_proxy", "proximal_control"):
        raise InputError(f'iterate has no meaning for method={method!r}. Use method="raw_proxy".')
    if rule is not None and method in ("ols", "p2sls"):
        raise InputError(f"rule has no meaning for method={method!r}, which tunes nothing.")
    raw = RawData(X, y, groups, weights)
    roles = _read_roles(raw, treatment, z, w, method)
    options: dict[str, Any] = {"h": h, "missing": missing, "random_state": random_state}
    fitted = None
    if method in ("ols", "p2sls"):
        prepared = prepare(
            raw, read_model(h=h, missing=missing, random_state=random_state), is_unpenalized=True
        )[0]
        figures = _classical(prepared, roles, method, level)
    else:
        rule = rule or ("1se" if method == "debiased" else "min")
        options |= {"iterate": iterate, "rule": rule, "n_jobs": n_jobs, "progress": progress}
        fitted = _penalized(raw, roles, method, options)
        prepared, figures = solved(fitted).prepared, {"estimate": fitted.coef[roles.treatment]}
        if method == "debiased":
            figures = infer(fitted, [roles.treatment], level).drop(columns="p_adjusted").iloc[0]
    numbers = {name: float(value) for name, value in figures.items()}
    facts = tuple(sample_facts(prepared))
    return TreatmentEffect(roles.treatment, method, level, _NOTES[method], fitted, facts, **numbers)


def _read_roles(raw: RawData, treatment: Any, z: Any, w: Any, method: str) -> Roles:
    data, schema = read_dataset(raw, "number", [])
    names = schema.coding.names

    def named(columns: Any, what: str) -> list[Hashable]:
        columns = () if columns is None else columns
        return [name for each in as_list(columns) for name in resolve(each, schema, names, what)]

    treated, z, w = named(treatment, "treatment"), named(z, "z"), named(w, "w")
    if len(treated) != 1:
        raise InputError(
            f"treatment must be one column of numbers or of two levels, but it is {len(treated)} "
            f"({listing(treated)}). Compare two levels at a time."
        )
    taken = [*treated, *z, *w]
    if twice := [name for name in dict.fromkeys(taken) if taken.count(name) > 1]:
        raise InputError(f"treatment, z and w name {listing(twice)} twice. Give it one role.")
    values = data.X[:, [names.index(treated[0])]]
    if values.max() == values.min():
        raise InputError(f"treatment {treated[0]!r} is the same in every row, so it has no effect.")
    if method not in ("debiased", "ols", "raw_proxy") and not (z and w):
        raise InputError(f"method={method!r} needs proxies of both kinds. Name some in z and in w.")
    if method == "raw_proxy" and not z + w:
        raise InputError('method="raw_proxy" needs proxies. Name some in z or w.')
    if method == "p2sls" and len(z) < len(w):
        raise InputError(f"p2sls needs as many columns in z as in w, not {len(z)} and {len(w)}.")
    return Roles(treated[0], z, w, [name for name in names if name not in taken], len(data))


def _penalized(raw: RawData, roles: Roles, method: str, options: dict[str, Any]) -> Fit:
    proxies, free = roles.z + roles.w, [roles.treatment]
    if method in ("debiased", "raw_proxy"):
        parts = [feature_map("proxies", columns=proxies)] if proxies else []
    else:
        parts = [feature_map("proximal_control", treatment=free, z=roles.z, w=roles.w)]
    if method == "debiased":
        free = free + proxies
        # Where every covariate is a control, the scores would add nothing to the proxies.
        if (
            proxies
            and roles.baseline
            and affordable_controls(count := len(free + roles.baseline), roles.rows) < count
        ):
            parts.append(feature_map(confounders.MAP, proxies=proxies, baseline=roles.baseline))
            free.append(confounders.NAME)
    elif method.startswith("proximal_g"):
        options["lambda3"] = Ratio(1.0)
    elif len(roles.baseline) > 2:
        parts.append(feature_map("sparse_pca", columns=roles.baseline))
    options["h"] = [*parts, *nuisance.read_h(options["h"])] or None
    fitted = fit(**raw._asdict(), unpenalized=free, **options)
    if method != "proximal_g_post":
        return fitted
    with running():  # λ is tuned for the lasso, and only the chosen set is refitted.
        tuned = solved(fitted).tuned
        return make_fit(replace(tuned, options=tuned.options._replace(relax=True)), options["rule"])


def _classical(prepared: Prepared, roles: Roles, method: str, level: float) -> Any:
    position = {name: j for j, name in enumerate(prepared.recipe.names)}
    wanted = [roles.treatment, *(roles.z + roles.w if method == "p2sls" else ())]
    if taken := [name for name in wanted if name not in position]:
        raise InputError(f"h takes {listing(taken)} out of X, where method={method!r} needs it.")
    treatment, *others = (position[name] for name in wanted)
    z, w = np.split(np.array(others, dtype=int), [len(roles.z)])
    return interval(*two_stage(prepared, treatment, z, w), level)
