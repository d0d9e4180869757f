"""`treatment_effect`: the effect of one treatment, by any of several methods."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from dar.api.fit import fit
from dar.causal import confounders
from dar.causal.dml import Estimand, Learner, dml
from dar.causal.instruments import Partialled
from dar.causal.proximal import p2sls, proximal
from dar.causal.result import Findings, TreatmentEffect
from dar.causal.roles import Roles, read_roles, sparing_the_treatment
from dar.design import confounder_scores
from dar.design.build import build_model
from dar.design.model import Model
from dar.design.options import Ratio, read_model
from dar.errors import InputError, listing
from dar.estimators.penalized.tune import chosen
from dar.inference.clusters import with_clusters_named
from dar.inference.estimates import Request, check_request
from dar.inference.intervals import check_level
from dar.inference.report import errors_text, make_report
from dar.inference.selection import Controls, affordable_controls
from dar.inference.subject import Subject
from dar.inputs.checks import check_choice
from dar.inputs.dataset import RawData
from dar.inputs.types import (
    Clustering,
    ColumnOrName,
    Effects,
    Errors,
    Features,
    Folds,
    Iteration,
    Missing,
    Names,
    Progress,
    Rule,
    Seed,
    Table,
    WeightType,
)
from dar.registry.lookup import feature_map
from dar.results.describe import sample_facts
from dar.results.fit import Fit, make_fit, solved, tuning_of
from dar.results.printing import Fact
from dar.runtime import running

Method: TypeAlias = Literal[
    "debiased",
    "proximal",
    "dml",
    "ols",
    "p2sls",
    "raw_proxy",
    "proximal_control",
    "proximal_g",
    "proximal_g_post",
]
_SHRUNKEN = ("raw_proxy", "proximal_control", "proximal_g", "proximal_g_post")
_WITH_INTERVALS = ("debiased", "proximal", "dml", "ols", "p2sls")
# The methods for which each of these arguments has a meaning.
_METHODS_BY_ARGUMENT = {
    "iterate": ("raw_proxy", "proximal_control"),
    "rule": ("debiased", "proximal", *_SHRUNKEN),
    "learner": ("dml",),
    "estimand": ("dml",),
    "cv": ("dml",),
    "errors": _WITH_INTERVALS,
    "cluster": _WITH_INTERVALS,
}
_ESTIMANDS = {
    "coefficient": "the coefficient of the treatment: one effect, taken to be the same for all",
    "ate": "the average treatment effect",
    "att": "the average effect on the treated",
}


def treatment_effect(
    X: Table,
    y: ColumnOrName,
    *,
    treatment: Hashable,
    z: Names = (),
    w: Names = (),
    method: Method = "debiased",
    estimand: Estimand = "coefficient",
    learner: Learner | Sequence[Learner | None] | None = None,
    cv: Folds | None = None,
    h: Features | None = None,
    groups: ColumnOrName | None = None,
    absorb: Effects | None = None,
    cluster: Clustering | None = None,
    errors: Errors = "auto",
    weights: ColumnOrName | float | None = None,
    weight_type: WeightType | None = None,
    iterate: Iteration | None = None,
    rule: Rule | None = None,
    level: float = 0.95,
    missing: Missing = "raise",
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> TreatmentEffect:
    """The effect of a binary or continuous treatment on a numeric outcome.

    No method's interval covers confounding that the covariates and the proxies miss.

    Parameters
    ----------
    X : table or array
        The treatment, the proxies and the baseline covariates.
    y : column or column name
    treatment : column name
    z, w : column names
        Proxies of a hidden confounder. Those in `z` may act on the treatment, and those in `w` on
        y. `z` is not an instrument: it must be related to the confounder.
    method : str, default "debiased"
        "debiased" is double selection, which controls for any proxies. "proximal" selects controls
        and instruments `w` by `z`. "dml" is double machine learning. "ols" and "p2sls" select
        nothing, and need fewer columns than rows. "raw_proxy", "proximal_control", "proximal_g" and
        "proximal_g_post" are the paper's estimators, and have no interval.
    estimand : {"coefficient", "ate", "att"}
        For "dml": the partially linear coefficient, or for a binary treatment the average effect,
        or the average effect on the treated.
    learner : scikit-learn estimator, or a pair of them, optional
        For "dml", by default dar's own lasso. A pair is for y and for the treatment.
    cv : int, fold ids, splitter or (train, test) pairs, optional
        The folds of "dml", by default five of whole clusters.
    h : optional
        Further nuisance features, as in `dar.fit`. A map is not applied to the treatment unless its
        options name it, or it summarizes clusters or missingness.
    iterate : {"min", "1se"} or Iterate, optional
        For "raw_proxy" and "proximal_control", as in `dar.fit`.
    rule : {"min", "1se"}, optional
        By default "1se" for "debiased", and "min" for the paper's estimators.
    level : float, default 0.95
    cluster, errors
        As in `dar.infer`. `cluster` can also name any column of X, which is then no covariate.
    groups, absorb, weights, weight_type, missing, random_state, n_jobs, progress
        As in `dar.fit`.

    Returns
    -------
    TreatmentEffect

    Examples
    --------
    >>> data = dar.simulate.causal(n=400, p=50, proxies=5)
    >>> effect = dar.treatment_effect(data.X, data.y, treatment="a", z=data.z, w=data.w)
    >>> print(f"{effect.estimate:.2f} ± {effect.std_error:.2f}")
    1.26 ± 0.12
    """
    check_choice("method", method, get_args(Method))
    check_choice("estimand", estimand, get_args(Estimand))
    check_choice("errors", errors, get_args(Errors))
    check_level(level)
    _check_meaningful(
        method,
        iterate=iterate is not None,
        rule=rule is not None,
        learner=learner is not None,
        estimand=estimand != "coefficient",
        cv=cv is not None,
        errors=errors != "auto",
        cluster=cluster is not None,
    )
    raw, cluster = with_clusters_named(RawData(X, y, groups, weights, absorb=absorb), cluster)
    roles, request = read_roles(raw, treatment, z, w, method), Request(errors, level)
    options: dict[str, Any] = {
        "h": sparing_the_treatment(h, roles) or None,
        "missing": missing,
        "random_state": random_state,
        "weight_type": weight_type,
    }
    penalized = None
    with running(n_jobs):
        if method == "dml":
            model = build_model(raw, read_model(**options))[0]
            folds = 5 if cv is None else cv
            found = dml(model, roles, learner, estimand, folds, cluster, request)
        else:
            options |= {"n_jobs": n_jobs, "progress": progress}
            if method in ("ols", "p2sls"):
                fitted = _unpenalized(raw, roles, options)
            else:
                options["rule"] = rule or ("min" if method in _SHRUNKEN else "1se")
                options["iterate"] = iterate
                fitted = penalized = _penalized(raw, roles, method, options)
            model = solved(fitted).model
            found = _findings(fitted, roles, method, cluster, request)
    facts = (("Estimand", _ESTIMANDS[estimand]), *_design_facts(model, roles), *found.facts)
    return TreatmentEffect(
        roles.treatment,
        method,
        level,
        _note(roles, method),
        penalized,
        facts,
        **{name: float(value) for name, value in found.figures.items()},
        estimand=estimand,
        diagnostics=pd.Series(found.diagnostics, dtype=float),
        _report=found.report,
    )


def _check_meaningful(method: Method, **is_given: bool) -> None:
    for name, methods in _METHODS_BY_ARGUMENT.items():
        if is_given[name] and method not in methods:
            raise InputError(
                f"{name} has no meaning for method={method!r}, only for {listing(methods, 6)}."
            )


def _unpenalized(raw: RawData, roles: Roles, options: dict[str, Any]) -> Fit:
    fix = 'Use method="debiased" or "proximal", which select among the columns.'
    if len(roles.names) + 1 >= roles.X.shape[0] and raw.weights is None:
        raise InputError(f"X has {len(roles.names)} columns for {roles.X.shape[0]} rows. {fix}")
    options = options | {"lambda1": 0.0} | ({} if options["h"] is None else {"lambda3": 0.0})
    return fit(**raw._asdict(), **options)


def _penalized(raw: RawData, roles: Roles, method: str, options: dict[str, Any]) -> Fit:
    proxies, free = roles.z + roles.w, [roles.treatment]
    if method in ("debiased", "proximal", "raw_proxy"):
        parts = [feature_map("proxies", columns=proxies)] if proxies else []
    else:
        parts = [feature_map("proximal_control", treatment=free, z=roles.z, w=roles.w)]
    if method in ("debiased", "proximal"):
        free = free + proxies
        # Where every covariate is a control, the scores would add nothing to the proxies.
        count = len(free) + len(roles.baseline)
        must_select = affordable_controls(count, roles.X.shape[0]) < count
        if method == "debiased" and proxies and roles.baseline and must_select:
            parts.append(feature_map(confounders.MAP, proxies=proxies, baseline=roles.baseline))
            free.append(confounder_scores.NAME)
    elif method.startswith("proximal_g"):
        options["lambda3"] = Ratio(1.0)
    elif len(roles.baseline) > 2:
        parts.append(feature_map("sparse_pca", columns=roles.baseline))
    options["h"] = [*parts, *(options["h"] or ())] or None
    fitted = fit(**raw._asdict(), unpenalized=free, **options)
    if method != "proximal_g_post":
        return fitted
    tuned = tuning_of(fitted).tuned  # λ is tuned for the lasso, and only its set is refitted.
    return make_fit(
        chosen(replace(tuned, options=tuned.options._replace(relax=True)), options["rule"])
    )


def _findings(
    fitted: Fit, roles: Roles, method: Method, cluster: Clustering | None, request: Request
) -> Findings:
    if roles.treatment not in fitted.coef.index:
        raise InputError(f"h takes the treatment {roles.treatment!r} out of X.")
    if method in _SHRUNKEN:
        count = len(set(fitted.selected) - {roles.treatment})
        facts = [("Controls", f"{count} covariates, by the lasso")]
        return Findings({"estimate": fitted.coef[roles.treatment]}, facts)
    subject = Subject(fitted, "treatment_effect", cluster)
    if method in ("ols", "p2sls") and request.errors == "auto" and not subject.units.are_clusters:
        request = request._replace(errors="model")
    check_request(subject, request)
    names = subject.problem.names
    setting = subject.setting_of(place := names.index(roles.treatment))
    if not setting.is_usable[place]:
        raise InputError(
            f"treatment {roles.treatment!r} does not vary among the rows in use, or within the "
            "levels of absorb. If it was assigned by cluster, give those as cluster, not as absorb."
        )
    controls = Controls(setting, 1)
    if method in ("debiased", "ols"):
        report = make_report(subject, [roles.treatment], request)
        plain = "; so this is plain least squares" if controls.takes_all else ""
        facts = [
            ("Controls", report._controls_text() + plain),
            ("Errors", errors_text(subject, report._variances)),
        ]
        return Findings(report.table.iloc[0, :5].to_dict(), facts, report=report)
    if request.errors == "wild":
        raise InputError(f'errors="wild" is not for method={method!r}. Use "auto" or "jackknife".')
    z, w = (np.array([names.index(name) for name in each]) for each in (roles.z, roles.w))
    chosen = np.setdiff1d(controls.of(np.array([place])), [place, *z, *w])
    data = Partialled.of(setting, chosen, place, z, w)
    if method == "p2sls":
        return p2sls(data, request)
    return proximal(data, request, has_every_control=controls.takes_all)


def _design_facts(model: Model, roles: Roles) -> Iterator[Fact]:
    yield from sample_facts(model)
    if absorbed := [str(factor.name) for factor in model.recipe.schema.factors]:
        yield "Absorbed", " + ".join(absorbed)
    yield "H", " + ".join(f"{b.label} ({len(b.names):,})" for b in model.recipe.blocks) or "none"
    proxies = (
        f"{kind}: {listing(own, 3)}" for kind, own in (("z", roles.z), ("w", roles.w)) if own
    )
    yield "Proxies", "; ".join(proxies) or "none"


def _note(roles: Roles, method: Method) -> str:
    if method in ("proximal", "p2sls"):
        return (
            "The interval needs z to have no effect on y or w, and the treatment none on w. It "
            "does not cover confounding that the proxies miss."
        )
    note = "The interval does not cover confounding that the covariates and proxies miss."
    if method in _SHRUNKEN:
        note = 'No valid interval: the lasso biases this estimate. method="debiased" has one.'
    if roles.z and roles.w:
        note += '\nControlling for noisy proxies leaves some bias, which method="proximal" removes.'
    return note
