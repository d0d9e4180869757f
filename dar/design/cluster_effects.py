"""The effects that a fit gives its clusters without being asked."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from dar.arrays import Bools, Labels
from dar.design.elimination import factor_terms
from dar.design.model import Model
from dar.design.options import ModelOptions
from dar.errors import InputError, listing
from dar.families.base import BaseFamily, Outcome
from dar.inputs.dataset import Dataset, RawData, Schema
from dar.inputs.effects import Factor, FactorSchema
from dar.latent.family import check_terms
from dar.latent.terms import is_nested
from dar.moments import mean_and_spread


def with_cluster_effect(
    data: Dataset, schema: Schema, labels: Labels, option: str
) -> tuple[Dataset, Schema]:
    """As `random=True` or `absorb=True` gives them, beside any other factors."""
    codes = pd.factorize(labels)[0]
    if any(np.array_equal(pd.factorize(each.labels)[0], codes) for each in data.factors):
        return data, schema
    column = schema.taken.get("groups")
    name = "groups" if column is None else column
    factor = Factor(labels, np.empty((len(labels), 0)))
    own = FactorSchema(name, option, column, True, (), True)
    return (
        replace(data, factors=(*data.factors, factor)),
        replace(schema, factors=(*schema.factors[: len(data.factors)], own)),
    )


def can_estimate(data: Dataset, schema: Schema, family: BaseFamily, outcome: Outcome) -> bool:
    """Whether the family and the outcome allow these effects."""
    try:
        check_terms(family, factor_terms(data, schema, family, outcome), outcome)
    except InputError:
        return False
    return True


def slope_covariates(data: Dataset, schema: Schema) -> Bools:
    """Which columns of X have a random slope, under whatever name, centre or scale."""
    pairs = zip(schema.factors, data.factors, strict=True)
    slopes = [factor.slopes for own, factor in pairs if own.option == "random"]
    values = np.hstack([np.empty((len(data), 0)), *slopes])
    if not values.shape[1]:
        return np.zeros(data.X.shape[1], bool)
    shares = data.counts / data.counts.sum()
    mean, spread = mean_and_spread(values, shares)
    covariances = np.abs(data.X.T @ ((values - mean) * shares[:, None]))
    limits = np.outer(mean_and_spread(data.X, shares)[1], spread)
    return ((limits > 0) & (covariances > (1 - 1e-8) * limits)).any(axis=1)


def absorbing_dummies(model: Model, raw: RawData) -> tuple[RawData, ModelOptions] | None:
    """The arguments with any unpenalized dummies of the clusters absorbed, or None if none are.

    A fold cannot fit the dummies of the clusters that it holds out, whose errors would then swamp
    all others.
    """
    problem, recipe = model.problem, model.recipe
    free = np.flatnonzero(problem.covariates.factor == 0)
    if model.sample.units is None or len(free) < 2:
        return None
    used = problem.rows.outcome.weights > 0
    units = pd.factorize(model.sample.units[used])[0]
    if 2 * len(free) <= units.max() + 1:
        return None
    # Each row gets the last column that marks it, among those that mark rows of one cluster alone.
    marks = np.full(len(units), -1)
    for j in free:
        values = problem.rows.columns.take(np.array([j]))[0, used]
        is_on = values > values.min()
        if is_on.any() and np.ptp(values[is_on]) == 0 and np.ptp(units[is_on]) == 0:
            marks[is_on] = j
    if 2 * len(np.unique(units[marks >= 0])) <= units.max() + 1:
        return None
    dummies, coding = np.unique(marks[marks >= 0]), recipe.schema.coding
    sources = set(coding.owners[recipe.kept[dummies]])
    factors: dict[Hashable, float] = {
        name: own for name, own in zip(problem.names[:-1], problem.factor, strict=False) if own != 1
    }
    by: object = True
    if len(sources) == 1:  # A categorical, whose column then serves predictions too.
        (by,) = sources
        factors = {name: own for name, own in factors.items() if name not in coding.names_of(by)}
    elif is_nested(marks + 1, units) and is_nested(units, marks + 1):
        factors |= {problem.names[j]: np.inf for j in dummies}
    else:
        by = None
    has_others = any(each is not None and each is not False for each in (raw.absorb, raw.random))
    if by is None or has_others:
        raise InputError(
            f"The unpenalized columns {listing(problem.names[j] for j in dummies)} are dummies of "
            "the clusters that the folds hold out, so no fold can fit them. Drop them, and pass "
            "their factor in absorb."
        )
    options = model.options._replace(unpenalized=(), penalty_factor=factors)
    return raw._replace(absorb=by), options
