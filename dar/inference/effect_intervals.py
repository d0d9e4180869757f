"""The uncertainty of each level's effect, given the coefficients and the other factors' effects."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from dar.design.effects import all_coefficients
from dar.families.base import is_least_squares
from dar.latent.terms import FactorTerm, Random, of_kind
from dar.linalg.elimination import Block
from dar.results.fit import Fit, solved


def effect_errors(fit: Fit, factor: Hashable) -> pd.DataFrame:
    """A row for each level. With one random factor they are lme4's conditional deviations."""
    source = solved(fit)
    whitened, problem, aside = source.problem, source.model.problem, source.model.sample.set_aside
    term = next(each for each in of_kind(problem.eliminated, FactorTerm) if each.name == factor)
    outcome = problem.rows.outcome
    if aside:
        outcome = outcome._replace(weights=aside.weights)
    predictor = problem.rows.predictor(source.coef)
    predictor += next(all_coefficients(problem, aside, [source.coef])).by_row
    with np.errstate(all="ignore"):
        information = fit.family.make_loss(outcome).row_information(predictor)
    information = information * outcome.weights.sum()
    noise = term.dispersion
    if is_least_squares(fit.family):
        squares = outcome.weights @ (outcome.y - predictor) ** 2
        df = outcome.weights.sum() - whitened.rows.absorbed_rank - len(source.coef.support)
        noise = fit.variances.get("residual", squares / max(df, 1))
    grams = Block(term.values @ term.root, term.codes, True).level_grams(information)
    grams += np.eye(len(term.columns)) * isinstance(term, Random)
    mixing = term.to_user_units @ term.root
    variances = np.einsum("ij,gjk,ik->gi", mixing, np.linalg.pinv(grams, hermitian=True), mixing)
    return pd.DataFrame(np.sqrt(noise * variances), term.levels, list(term.columns))
