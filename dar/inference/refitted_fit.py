"""The model behind a report's table, and how well it fits."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dar.arrays import Ints
from dar.estimators.likelihood import log_likelihood
from dar.inference.refit import exact_coefficients, refit
from dar.inference.subject import Subject
from dar.latent.terms import packed_roots
from dar.linalg.vectors import SparseVector
from dar.results.fit import Fit, make_fit, solved


def refitted_fit(
    subject: Subject, estimates: Mapping[int, float], columns: Ints, *, is_instrumented: bool
) -> Fit:
    """The fit whose terms have these estimates, with the other columns refitted around them."""
    terms = np.array(list(estimates), np.int64)
    values = np.array(list(estimates.values())) * subject.problem.scaling.scale[terms]
    is_own_refit = subject.is_unpenalized and not is_instrumented
    if is_own_refit and np.allclose(subject.whole.start[terms], values, 1e-5, 1e-9):
        return subject.fit or make_fit(subject.solved)
    setting = subject.whole.holding(SparseVector(terms, values))
    others = np.setdiff1d(np.union1d(subject.with_means(columns), setting.free), terms)
    source = refit(setting, others[setting.is_usable[others]], one_step=subject.is_piecewise)
    coef = np.zeros(len(subject.problem.names))
    coef[terms], coef[source.columns] = values, source.coef
    if subject.is_piecewise and len(source.coef):
        coef[source.columns] = exact_coefficients(setting, source, setting.rows.outcome.weights)
    kkt = 0.0
    if not subject.is_piecewise and len(source.coef):
        gradients = (
            setting.loss.gradient(each) for each in (source.predictor, setting.rows.offset)
        )
        left, start = (np.abs(source.values @ each).max() for each in gradients)
        kkt = left / max(start, setting.outcome_size**0.5)
    found = replace(
        subject.solved,
        coef=SparseVector(np.arange(len(coef)), coef).trimmed(),
        lambdas=subject.solved.lambdas._replace(lambda2=0.0),
        kkt=float(kkt),
        is_instrumented=is_instrumented,
    )
    return make_fit(found)


def fit_statistics(subject: Subject, fit: Fit, *, has_likelihood: bool) -> dict[str, float]:
    """The events, R² and the likelihood's criteria, as far as the model has them."""
    source, found = solved(fit), {}
    (y, weights, _), kind = subject.source.rows.outcome, subject.family.outcome_kind
    if kind != "number":
        counts = weights if subject.whole.sampling.are_counts else weights > 0
        found["events"] = float(counts @ (y[:, 2] if kind == "survival" else y))
    setting = subject.whole
    if setting.is_linear and len(setting.fixed) == len(subject.source.eliminated):
        within = setting.rows.outcome.y
        squares = weights @ (within - setting.rows.combine(source.coef)) ** 2
        centre = np.average(y, weights=weights) * subject.source.shift_is_free
        found["r2"] = 1 - squares / (weights @ (y - centre) ** 2)
        if setting.fixed:
            found["within_r2"] = 1 - squares / (weights @ within**2)
    if not has_likelihood or (loglik := log_likelihood(source)) is None:
        return found
    family = subject.model.options.family
    count = len(source.coef.trimmed().support) + setting.absorbed_rank + family.has_dispersion
    count += len(packed_roots(subject.source.eliminated))
    count += len(subject.family.shape) * family.has_unknown_parameters
    size = found["events"] if kind == "survival" else subject.units.rows
    criteria = {"aic": 2 * count - 2 * loglik, "bic": np.log(size) * count - 2 * loglik}
    return found | {"loglik": loglik} | criteria
