"""`treatment_effect`: the effect of one treatment, by any of several methods."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from dar.api.fit import fit
from dar.causal import confounders
from dar.causal.dml import Estimand, dml
from dar.causal.learners import Learner, read_learners
from dar.causal.proximal import proximal
from dar.causal.result import FIGURES, Findings, TreatmentEffect
from dar.causal.roles import Roles, read_roles, sparing_the_treatment, with_treated_arm_last
from dar.design import confounder_scores
from dar.design.build import build_model
from dar.design.model import Model
from dar.design.nuisance import read_h
from dar.design.options import Ratio, read_model, read_path_options
from dar.errors import InputError, listing
from dar.estimators.penalized.tune import chosen
from dar.inference.clusters import with_clusters_named
from dar.inference.controls import affordable_controls
from dar.inference.double_selection import default_h, double_selection
from dar.inference.estimates import Request, check_level, check_request
from dar.inference.printout import controls_text, errors_text
from dar.inference.subject import Subject
from dar.inputs.checks import check_choice
from dar.inputs.columns import as_list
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
_COMPARISONS = {
    "within": "within clusters",
    "between": "between clusters, so open to confounding by their effects",
    "both": "within and between clusters",
}


def treatment_effect(
    X: Table,
    y: ColumnOrName,
    *,
    treatment: Hashable,
    z: Names = (),
    w: Names = (),
    method: Method | None = None,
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
    method : str, optional
        By default "proximal" with both `z` and `w`, which selects controls and instruments `w` by
        `z`, and else "debiased", the double selection of `dar.regress`. "dml" is double machine
        learning. "ols" and "p2sls" select nothing, and need fewer columns than rows. "raw_proxy",
        "proximal_control", "proximal_g" and "proximal_g_post" are the paper's estimators, and have
        no interval.
    estimand : {"coefficient", "ate", "att"}
        For "dml": the partially linear coefficient, or for a binary treatment the average effect,
        or the average effect on the treated.
    learner : scikit-learn estimator, or a pair of them, optional
        For "dml", by default a lasso with any curves that the data show. A pair is for y and for
        the treatment.
    cv : int, fold ids, splitter or (train, test) pairs, optional
        The folds of "dml", by default five of whole clusters.
    h : optional
        Further nuisance features, as in `dar.fit`. A map is not applied to the treatment unless its
        options name it, or it summarizes clusters or missingness.
    groups : labels or column name, optional
        Clusters. "debiased", "proximal" and "dml" compare rows within them, unless `absorb` or `h`
        is given or the treatment is constant there. `cluster` sets the errors alone.
    iterate : {"min", "1se"} or Iterate, optional
        For "raw_proxy" and "proximal_control", as in `dar.fit`.
    rule : {"min", "1se"}, optional
        For the paper's estimators, by default "min".
    level : float, default 0.95
    cluster, errors
        As in `dar.infer`. `cluster` can also name any column of X, which is then no covariate.
    absorb, weights, weight_type, missing, random_state, n_jobs, progress
        As in `dar.fit`.

    Returns
    -------
    TreatmentEffect

    Examples
    --------
    >>> data = dar.simulate.causal(n=1000, p=20, proxies=2)
    >>> effect = dar.treatment_effect(data.X, data.y, treatment="a", z=data.z, w=data.w)
    >>> print(f"{effect.estimate:.2f} ± {effect.std_error:.2f}")
    0.99 ± 0.08
    """
    if method is None:
        has_both = all(own is not None and len(as_list(own)) for own in (z, w))
        method = "proximal" if has_both else "debiased"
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
    roles = read_roles(raw, treatment, z, w, method)
    if estimand == "att" and roles.treatment not in (roles.source, treatment):
        raw = with_treated_arm_last(raw, roles)
        roles = read_roles(raw, treatment, z, w, method)
    options: dict[str, Any] = {
        "h": sparing_the_treatment(h, roles),
        "missing": missing,
        "random_state": random_state,
        "weight_type": weight_type,
    }
    read_path_options(read_model(), None, None, None, n_jobs=n_jobs, progress=progress)
    about = roles.treatment, method, level, _note(roles, method)
    facts: tuple[Fact, ...]
    if method in _SHRUNKEN:
        options |= {"rule": rule or "min", "iterate": iterate, "n_jobs": n_jobs}
        with running(n_jobs):
            fitted = _shrunken(raw, roles, method, options | {"progress": progress})
        controls = f"{len(set(fitted.selected) - {roles.treatment})} covariates, by the lasso"
        facts = *_design_facts(solved(fitted).model, roles, estimand), ("Controls", controls)
        return TreatmentEffect(*about, facts, float(fitted.coef[roles.treatment]), _fit=fitted)
    request, means = Request(errors, level), default_h(raw) if h is None else None
    with running(n_jobs):
        model = _model(raw, roles, method, options, means)
        subject = Subject(model, "treatment_effect", cluster, one_way=errors not in ("auto", "cr1"))
        place = _checked_place(subject, roles, method, request)
        if method == "dml":
            learners, folds = read_learners(learner), 5 if cv is None else cv
            is_within = bool((means or subject.compares_within) and subject.varies_within[place])
            found = dml(subject, raw, roles, learners, estimand, folds, request, within=is_within)
        elif method in ("proximal", "p2sls"):
            found = proximal(
                subject, place, (roles.z, roles.w), request, is_plain=method == "p2sls"
            )
        else:
            report = double_selection(model, [roles.treatment], request, subject.caller, cluster)
            found = Findings(report, [("Controls", controls_text(report))], {})
    report = found.report
    facts = *_design_facts(model, roles, estimand), *found.facts
    if "Compared" not in dict(facts) and (compared := report.table["compared"].item()):
        facts += (("Compared", _COMPARISONS[compared]),)
    figures: dict[str, Any] = report.table[FIGURES].iloc[0].to_dict()
    return TreatmentEffect(
        *about,
        (*facts, ("Errors", errors_text(report._subject, report._variances))),
        **figures,
        estimand=estimand,
        diagnostics=pd.Series(found.diagnostics, dtype=float),
        _report=report,
    )


def _check_meaningful(method: Method, **is_given: bool) -> None:
    for name, methods in _METHODS_BY_ARGUMENT.items():
        if is_given[name] and method not in methods:
            raise InputError(
                f"{name} has no meaning for method={method!r}, only for {listing(methods, 6)}."
            )


def _model(
    raw: RawData, roles: Roles, method: Method, options: dict[str, Any], means: str | None
) -> Model:
    """That of a method with an interval. `means` is the map that compares within clusters."""
    rows, proxies, parts = roles.X.shape[0], roles.z + roles.w, options["h"]
    free, is_unpenalized = [roles.treatment, *proxies], method in ("ols", "p2sls")
    if is_unpenalized and len(roles.names) + 1 >= rows and options["weight_type"] != "frequency":
        raise InputError(
            f"X has {len(roles.names)} columns for {rows} rows. "
            'Use method="debiased" or "proximal", which select among the columns.'
        )
    # Where every covariate is a control, the scores would add nothing to the proxies.
    count = len(roles.baseline)
    if method == "debiased" and proxies and affordable_controls(count, rows) < count:
        parts = [feature_map(confounders.MAP, proxies=proxies, baseline=roles.baseline), *parts]
        free.append(confounder_scores.NAME)
    parts = [*parts, *read_h(means if method in ("debiased", "proximal") else None)]
    options = options | {"h": parts or None, "unpenalized": free}
    model = build_model(raw, read_model(**options), is_unpenalized=is_unpenalized)[0]
    if not is_unpenalized:
        return model
    factor = np.where(np.isfinite(model.problem.factor), 0.0, np.inf)
    return replace(model, problem=model.problem.with_factor(factor))


def _checked_place(subject: Subject, roles: Roles, method: Method, request: Request) -> int:
    """The treatment's column."""
    check_request(subject, request)
    if request.errors == "wild" and method == "proximal":
        raise InputError(
            'errors="wild" is not for method="proximal", whose interval inverts a test of its own. '
            'Use errors="auto", or method="p2sls".'
        )
    names = subject.problem.covariates.columns
    needed = [roles.treatment, *(roles.z + roles.w) * (method in ("proximal", "p2sls"))]
    if lost := [name for name in needed if name not in names]:
        raise InputError(f"h takes {listing(lost)} out of X. Leave it out of that map.")
    if not subject.setting_of(place := names.index(roles.treatment)).is_usable[place]:
        raise InputError(
            f"treatment {roles.treatment!r} does not vary among the rows in use, or beside h, or "
            "within the levels of absorb. If it was assigned by cluster, give those as cluster, "
            "not as absorb."
        )
    return place


def _shrunken(raw: RawData, roles: Roles, method: Method, options: dict[str, Any]) -> Fit:
    """The paper's estimators."""
    free = [roles.treatment]
    if method == "raw_proxy":
        parts = [feature_map("proxies", columns=roles.z + roles.w)]
    else:
        parts = [feature_map("proximal_control", treatment=free, z=roles.z, w=roles.w)]
    if method.startswith("proximal_g"):
        options["lambda3"] = Ratio(1.0)
    elif len(roles.baseline) > 2:
        parts.append(feature_map("sparse_pca", columns=roles.baseline))
    options["h"] = [*parts, *options["h"]]
    fitted = fit(**raw._replace(random=False)._asdict(), unpenalized=free, relax=False, **options)
    if roles.treatment not in fitted.coef.index:
        raise InputError(f"h takes {roles.treatment!r} out of X. Leave it out of that map.")
    if method != "proximal_g_post":
        return fitted
    tuned = tuning_of(fitted).tuned  # λ is tuned for the lasso, and only its set is refitted.
    return make_fit(
        chosen(replace(tuned, options=tuned.options._replace(relax=True)), options["rule"])
    )


def _design_facts(model: Model, roles: Roles, estimand: Estimand) -> Iterator[Fact]:
    yield "Estimand", _ESTIMANDS[estimand]
    yield "Rows", f"{model.sample.used:,}"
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
