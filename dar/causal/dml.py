"""Double machine learning (Chernozhukov et al., 2018), with folds of whole clusters."""

import math
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import logit

from dar.arrays import Floats
from dar.causal.cross_fitting import CrossFitting, cross_fitting
from dar.causal.learners import Learner
from dar.causal.overlap import clipped, is_binary, overlap
from dar.causal.result import Findings
from dar.causal.roles import Roles
from dar.errors import InputError
from dar.inference.equations import EstimatingEquations
from dar.inference.estimates import Estimate, Request, estimate
from dar.inference.report import report_of
from dar.inference.subject import Subject
from dar.inputs.dataset import RawData
from dar.inputs.types import Folds
from dar.linalg.elimination import Whitening

Estimand: TypeAlias = Literal["coefficient", "ate", "att"]


def dml(
    subject: Subject,
    raw: RawData,
    roles: Roles,
    learners: list[Learner | None],
    estimand: Estimand,
    cv: Folds,
    request: Request,
    *,
    within: bool,
) -> Findings:
    """`learners` are for y and for the treatment. `within` compares rows within the groups."""
    setting = subject.within if within and estimand == "coefficient" else subject.whole
    if setting.fixed and estimand != "coefficient":
        raise InputError(f'absorb needs estimand="coefficient", not {estimand!r}.')
    y, a, crossed = cross_fitting(setting, raw, roles, cv)
    facts = [("Controls", f"all {len(crossed.names):,} other columns of X and H")]
    facts += [("Compared", "within clusters")] if within else []
    if estimand == "coefficient":
        left, response = (
            crossed.residuals(*pair) for pair in zip(learners[::-1], (a, y), strict=True)
        )
        a = crossed.within(a[:, None])[:, 0]
        expected, weights = a - left, crossed.weights
        coef = (weights * left) @ response / (weights @ left**2)
        equations = _linear(coef, left, weights, response - coef * left)
    else:
        if not is_binary(a):
            raise InputError(
                f"estimand={estimand!r} needs a treatment of 0 and 1, or of two labels."
            )
        if within:
            subject, crossed = _among_mixed_clusters(subject, crossed, a)
            setting, count = subject.whole, len(np.unique(crossed.units.codes[crossed.weights > 0]))
            facts[-1] = "Compared", f"within the {count:,} clusters that have both arms"
        expected = crossed.predictions(learners[1], a)
        equations = _doubly_robust(crossed, learners[0], y, a, expected, estimand, request)
    are_repeats = subject.model.sample.weight_type == "frequency"
    diagnostics, text = overlap(a, expected, crossed.weights, estimand, are_repeats=are_repeats)
    place = subject.problem.names.index(roles.treatment)
    found = estimate(setting, equations, [place], np.empty(0, np.int64), request)[place]
    is_plain = request.errors == "auto" and not subject.units.are_clusters and not setting.fixed
    if is_plain and isinstance(found, Estimate) and not found.variance.is_adjusted:
        # The method's usual figures have no small-sample terms.
        value, kind = found.variance.value / subject.units.correction(1), "hc0"
        found = found._replace(
            variance=found.variance._replace(value=value, degrees_of_freedom=math.inf, kind=kind)
        )
    after = " after dar's lasso" * bool(setting.fixed)
    names = ["dar's lasso" if each is None else type(each).__name__ + after for each in learners]
    facts += [
        ("Learners", "{} for y, and {} for the treatment".format(*names)),
        ("Folds", str(len(crossed.tests))),
        ("Overlap", text),
    ]
    return Findings(report_of(subject, {place: found}, request), facts, diagnostics)


def _linear(coef: float, design: Floats, weights: Floats, residuals: Floats) -> EstimatingEquations:
    return EstimatingEquations.linear(np.array([coef]), design[:, None], weights, residuals)


def _doubly_robust(
    crossed: CrossFitting,
    learner: Learner | None,
    y: Floats,
    a: Floats,
    propensity: Floats,
    estimand: Estimand,
    request: Request,
) -> EstimatingEquations:
    """Augmented inverse-propensity weighting."""
    weights = crossed.weights
    chance, control = clipped(propensity, a, weights), crossed.predictions(learner, y, 1 - a)
    if estimand == "ate":
        treated = crossed.predictions(learner, y, a)
        inverse, concerned = (a - chance) / (chance * (1 - chance)), np.ones(len(a))
        gains = treated - control + inverse * (y - np.where(a == 1, treated, control))
    else:
        inverse, concerned = (a - chance) / (1 - chance), a
        gains = inverse * (y - control)
    effect = weights @ gains / (weights @ concerned)
    scores = (gains - effect * concerned) / np.average(concerned, weights=weights)
    # The same scores, as those of a difference between the arms' means. That shows the default
    # errors where an arm has only a few rows or clusters.
    design = a - np.average(a, weights=weights) if request.errors == "auto" else np.ones(len(a))
    return _linear(
        effect, design, weights, scores / design * np.average(design**2, weights=weights)
    )


def _among_mixed_clusters(
    subject: Subject, crossed: CrossFitting, a: Floats
) -> tuple[Subject, CrossFitting]:
    """Given a cluster's means and its share of treated (Arkhangelsky and Imbens, 2024).

    A cluster with one arm says nothing of the effect, so it gets no weight.
    """
    model, codes = subject.model, pd.factorize(subject.model.sample.groups)[0]
    weights, X = crossed.weights, crossed.X
    share = (np.bincount(codes, weights * a) / (np.bincount(codes, weights) + 1e-300))[codes]
    demeaning = Whitening([term.block() for term in subject.within.fixed], weights)
    means = X - replace(crossed, demeaning=demeaning).within(X)
    weights = weights * ((share > 1e-12) & (share < 1 - 1e-12))
    rows = model.problem.rows
    problem = replace(
        model.problem, sample=replace(rows, outcome=rows.outcome._replace(weights=weights))
    )
    crossed = crossed.beside(means, [f"mean({name})" for name in crossed.names])
    crossed = crossed.beside(logit(share.clip(1e-6, 1 - 1e-6))[:, None], ["logit(share treated)"])
    subject = Subject(replace(model, problem=problem), subject.caller, subject.labels or False)
    return subject, replace(crossed, weights=weights)
