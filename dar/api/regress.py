"""`regress`: from a formula and a table to a report."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from dar.api.fit import fit
from dar.api.instruments import Instruments, check_options, instrumented, read_instruments
from dar.design.build import build_model
from dar.design.model import Model
from dar.design.nuisance import read_h
from dar.design.options import read_model, read_path_options
from dar.errors import InputError
from dar.families import BaseFamily
from dar.inference.clusters import clusters_in
from dar.inference.double_selection import default_h, double_selection
from dar.inference.estimates import Request
from dar.inference.report import Report
from dar.inputs.checks import check_choice
from dar.inputs.columns import as_list
from dar.inputs.dataset import RawData
from dar.inputs.formula_text import split_formula
from dar.inputs.formulas import Formula
from dar.inputs.model_frame import ModelFrame, Specification, model_frame
from dar.inputs.tables import as_table
from dar.inputs.types import (
    Blocks,
    Clustering,
    ColumnOrName,
    Criterion,
    Effects,
    Errors,
    Factors,
    FamilyLike,
    Features,
    Folds,
    Grid,
    Iteration,
    Missing,
    Names,
    PenaltyLike,
    Progress,
    Quadratic,
    RuleLike,
    Seed,
    Table,
    TiedGrid,
    WeightType,
)
from dar.latent.components import warn_if_singular
from dar.registry.losses import read_family
from dar.results.fit import Fit, with_formula
from dar.runtime import running


def regress(
    formula: str,
    data: Table,
    *,
    select: str | Names | None = None,
    instruments: Instruments | None = None,
    family: FamilyLike | None = None,
    groups: ColumnOrName | None = None,
    absorb: Effects | None = None,
    random: Effects | None = None,
    weights: ColumnOrName | float | None = None,
    weight_type: WeightType | None = None,
    offset: ColumnOrName | float | None = None,
    strata: ColumnOrName | None = None,
    missing: Missing = "raise",
    level: float = 0.95,
    cluster: Clustering | None = None,
    errors: Errors = "auto",
    draws: int = 200,
    h: Features | Literal["auto"] | None = "auto",
    unpenalized: Names = (),
    penalty_factor: Factors | None = None,
    blocks: Blocks | None = None,
    intercept: bool | None = None,
    standardize: bool = True,
    tol: float = 1e-7,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
    tune: Criterion | None = None,
    cv: Folds | None = None,
    rule: RuleLike | None = None,
    relax: bool | None = None,
    iterate: Iteration | None = None,
    k: Quadratic | None = None,
    penalty: PenaltyLike | None = None,
    nuisance_penalty: PenaltyLike | None = None,
    lambda1: Grid | None = None,
    lambda2: TiedGrid | None = None,
    lambda3: TiedGrid | None = None,
) -> Report:
    """Estimate the terms of a formula, with controls that are selected from some candidates.

    Parameters
    ----------
    formula : str
        Such as `"np.log(wage) ~ union + bs(age, df=4)"`, in the syntax of formulaic, or
        `"Surv(time, event) ~ arm"`. Its terms are reported, and never penalized.
    data : table
    select : str or list of names, optional
        The candidate controls: formula terms, column names, `"."` for all other columns, or
        `". - a - b"` for all but some.
    instruments : dict, optional
        For two-stage least squares, each endogenous term of the formula with its instruments, as
        in `{"d": "z1 + z2"}`. They take the forms of `select`. More than 20 are selected from, or
        with `select` more than 5.
    family : str or object, optional
        By default "cox" for a `Surv` outcome, and else "gaussian".
    groups, absorb, random, weights, weight_type, offset, strata : optional
        As in `dar.fit`.
    missing : {"raise", "drop"}
        "drop" leaves out a row that lacks any input.
    level, cluster, errors, draws
        As in `dar.infer`. `cluster` can also name any column of `data`.
    h : optional
        As in `dar.fit`. "auto" is "cluster_means" if there are `select` and `groups` and no
        `absorb`, so that terms are compared within clusters. None pools the rows.
    unpenalized : names
        Candidates that are always controls.
    penalty_factor, blocks, intercept, standardize, tol, random_state, n_jobs, progress
        As in `dar.fit`. By default the formula says whether there is an intercept.
    tune, cv, rule, relax, iterate, k, penalty, nuisance_penalty, lambda1, lambda2, lambda3
        With any of these, the selection of controls starts from that `dar.fit`, whose path the
        report's `fit` keeps.

    Returns
    -------
    Report
        Its `fit` predicts from tables like `data`.

    Examples
    --------
    >>> made = dar.simulate.clustered(m=100, p=50)
    >>> data = made.X.assign(y=made.y, site=made.groups)
    >>> report = dar.regress("y ~ x15 + x1", data, select=".", groups="site")
    >>> report.table["p_value"].lt(0.01).to_dict()
    {'x15': True, 'x1': False}
    """
    from formulaic.utils.context import capture_context

    outcomes, terms = split_formula(formula)
    check_choice("missing", missing, ("raise", "drop"))
    family = _read_family(family, is_survival=len(outcomes) > 1)
    raw = RawData(_read_data(data), None, groups, weights, offset, strata, absorb, random)
    if (absorb is not None and absorb is not False) or not family.has_intercept:
        terms += " + 1"  # The level is free anyway, so each categorical needs its reference.
    cluster_names, clusters = clusters_in(raw.X, cluster)
    wanted = Specification(outcomes, terms, select, capture_context(1), family.outcome_kind)
    labels = [each for each in clusters if not isinstance(each, str)]
    arguments, drop, iv = (wanted, raw, cluster_names, labels), missing == "drop", None
    if instruments is not None:
        iv = read_instruments(instruments, *arguments, drop=drop)
    frame = iv.frame if iv else model_frame(*arguments, drop=drop)

    if is_auto := isinstance(h, str) and h == "auto":
        h = default_h(raw) if frame.candidates and frame.reported and not iv else None
    if any(getattr(part, "handles_missing", False) for part in read_h(h)):
        raise InputError(
            "h models the missing values, and a formula needs complete rows. "
            "Call dar.fit with that h, and then dar.report."
        )
    options: dict[str, Any] = _penalties(frame, unpenalized, penalty_factor, blocks) | {
        "family": family,
        "h": h,
        "intercept": frame.has_intercept if intercept is None else intercept,
        "standardize": standardize,
        "missing": missing,
        "tol": tol,
        "random_state": random_state,
        "weight_type": weight_type,
    }
    searched: dict[str, Any] = {"tune": tune, "cv": cv, "rule": rule, "iterate": iterate}
    searched |= {"lambda1": lambda1, "lambda2": lambda2, "lambda3": lambda3}
    shaping: dict[str, Any] = {
        "relax": relax,
        "k": k,
        "penalty": penalty,
        "nuisance_penalty": nuisance_penalty,
    }
    given = {name: own for name, own in (searched | shaping).items() if own is not None}
    request, cluster = Request(errors, level, draws), clusters or cluster

    def build(raw: RawData) -> Model:
        checked = read_model(**options)
        read_path_options(checked, None, None, None, n_jobs=n_jobs, progress=progress)
        return _with_formula(build_model(raw, checked)[0], frame.formula)

    if iv:
        check_options(family, given | {"h": h, "random": random})
        with running(n_jobs):
            report = instrumented(iv, build, cluster, request, may_compare_within=is_auto)
        return replace(report, _outcome=_outcome_name(outcomes), _rows=frame.rows)
    source: Fit | None = None
    if given:
        if not frame.candidates and h is None and k is None:
            given = {"lambda1": 0.0} | given
        elif not given.keys() & searched:
            given["tune"] = "plugin"
        raw = frame.raw._replace(random=False if random is None else frame.raw.random)
        source = fit(**raw._asdict(), **options, **given, n_jobs=n_jobs, progress=progress)
        source = with_formula(source, frame.formula)
    with running(n_jobs):
        start = source or build(frame.raw)
        report = double_selection(start, frame.reported, request, "regress", cluster)
    if source is None and not frame.candidates:
        warn_if_singular(report._subject.solved.components)
    return replace(report, _outcome=_outcome_name(outcomes), _rows=frame.rows)


def _with_formula(model: Model, formula: Formula) -> Model:
    schema = replace(model.recipe.schema, formula=formula)
    return replace(model, recipe=replace(model.recipe, schema=schema))


def _read_family(family: FamilyLike | None, *, is_survival: bool) -> BaseFamily:
    found = read_family(family or ("cox" if is_survival else "gaussian"))
    if (found.outcome_kind == "survival") != is_survival:
        raise InputError('family="cox" goes with an outcome Surv(time, event), and no other does.')
    return found


def _read_data(data: Table) -> pd.DataFrame:
    if not isinstance(table := as_table(data, "data"), pd.DataFrame):
        raise InputError("data must be a table with named columns, such as a DataFrame.")
    if not len(table):
        raise InputError("data has no rows.")
    return table


def _penalties(
    frame: ModelFrame, free: Names | None, factors: Factors | None, blocks: Blocks | None
) -> dict[str, Any]:
    """The options that say how each column is penalized, with the user's own merged in."""
    own = [c for name in as_list(() if free is None else free) for c in _columns_of(name, frame)]
    if factors is not None and not isinstance(factors, Mapping | pd.Series):
        raise InputError("penalty_factor must be a dict by name here, since X is made for you.")
    if frame.slopes_only:
        factors = dict.fromkeys(frame.slopes_only, np.inf) | (
            {} if factors is None else dict(factors)
        )
    if isinstance(blocks, str) and blocks == "terms":
        owners = frame.formula.owners
        terms = [*owners.values(), *(name for name in frame.candidates if name not in owners)]
        blocks = {term: _columns_of(term, frame) for term in dict.fromkeys(terms)}
    return {"unpenalized": [*frame.reported, *own], "penalty_factor": factors, "blocks": blocks}


def _columns_of(term: Hashable, frame: ModelFrame) -> list[Hashable]:
    """Those of a formula's term. Any other name is left for `fit` to look up."""
    return [name for name, owner in frame.formula.owners.items() if owner == term] or [term]


def _outcome_name(outcomes: list[str]) -> str:
    return outcomes[0] if len(outcomes) == 1 else f"Surv({', '.join(outcomes)})"
