"""The `instruments` of `regress`: the endogenous terms, and the columns that instrument them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dar.arrays import Labels
from dar.design.model import Model
from dar.errors import InputError, listing, suggestion
from dar.families.base import BaseFamily, is_least_squares
from dar.inference.double_selection import default_h
from dar.inference.estimates import Request
from dar.inference.instruments.report import instrumented_report, standardized
from dar.inference.intervals import positions
from dar.inference.report import Report
from dar.inference.subject import Subject
from dar.inputs.columns import as_list
from dar.inputs.dataset import RawData, missing_values_error
from dar.inputs.formula_text import checked_terms, left_out_of_dot, read_terms, with_names_quoted
from dar.inputs.formulas import (
    Formula,
    gaps_in,
    require_columns,
    variables_of,
    with_index_as_columns,
)
from dar.inputs.model_frame import ModelFrame, Specification, model_frame
from dar.inputs.tables import Coding
from dar.inputs.types import Clustering, Names

Instruments: TypeAlias = Mapping[str, str | Names]


class Instrumentation(NamedTuple):
    frame: ModelFrame
    endogenous: list[Hashable]  # Columns of the frame.
    columns: pd.DataFrame  # In the rows that are fitted.


def read_instruments(
    instruments: Instruments,
    wanted: Specification,
    raw: RawData,
    cluster_names: Sequence[str],
    cluster_labels: Sequence[Labels],
    *,
    drop: bool,
) -> Instrumentation:
    """The arguments after the first are those of `model_frame`."""
    if not isinstance(instruments, Mapping) or not instruments:
        raise InputError(
            "instruments must be a dict from each endogenous term to its instruments, such as "
            f'{{"d": "z1 + z2"}}, not {instruments!r}.'
        )
    table, outcome = raw.X, " + ".join(f"I({each})" for each in _quoted(wanted.outcomes, raw.X))
    takes_all = isinstance(wanted.select, str) and left_out_of_dot(wanted.select) is not None

    def frame_of(names: Sequence[Hashable], labels: Sequence[Labels]) -> ModelFrame:
        return model_frame(
            wanted, raw, [*cluster_names, *map(str, names)], [*cluster_labels, *labels], drop=drop
        )

    def unused() -> list[Hashable]:
        if takes_all:
            raise InputError("select and instruments cannot both be a dot. List one of them.")
        frame = frame_of((), ())
        taken = {
            *frame.raw.X,
            *frame.formula.variables,
            *variables_of(outcome, table),
            *cluster_names,
        }
        return [name for name in table.columns if name not in taken]

    text, plain = _terms_and_columns(instruments, table, unused)
    bare = [f.column for f in read_terms(text).factors.values() if f.column is not None]
    require_columns([n for n in bare if n not in table.index.names], table, "instruments")
    variables = list(dict.fromkeys([*variables_of(text, table), *plain]))
    if parts := [name for name in variables if name in variables_of(outcome, table)]:
        raise InputError(f"instruments names {listing(parts)}, which is part of the outcome.")
    table = with_index_as_columns(table, variables)
    gaps = gaps_in(table[variables])
    if not drop and (reports := [f"{name!r} ({n})" for name, n in gaps.sum().items() if n]):
        raise missing_values_error(reports, is_any_complete=True)
    # A dot in select leaves out the instruments, but not what they merely interact with.
    alone = [
        own[0]
        for term in read_terms(text).labels
        if len(own := variables_of(_quoted([term], table)[0], table)) == 1
    ]
    frame = frame_of([*alone, *plain] * takes_all, [np.where(gaps.any(axis=1), np.nan, 0)])
    rows = table[frame.raw.X[frame.reported].notna().all(axis=1).to_numpy()]
    columns = Formula.learn(text, rows, wanted.context)[1]
    if plain := [name for name in plain if name not in columns]:
        coding = Coding.learn(rows[plain], "instruments")
        values = pd.DataFrame(
            coding.apply(rows[plain], "instruments"), rows.index, list(coding.names)
        )
        columns = pd.concat([columns, values], axis=1)
    if twice := [n for n in (*columns, *plain) if n in frame.reported or n in frame.candidates]:
        raise InputError(
            f"{listing(dict.fromkeys(twice))} is an instrument, and in the formula or select too. "
            "An instrument must not act on y, and exogenous terms instrument themselves."
        )
    if len(infinite := columns.columns[~np.isfinite(columns).all()]):
        raise InputError(
            f"The instrument {infinite[0]!r} holds an infinite value. Fix or drop that row."
        )
    return Instrumentation(frame, _endogenous(instruments, frame, table, variables), columns)


def check_options(family: BaseFamily, options: Mapping[str, object]) -> None:
    """`options` are those of `regress` that two-stage least squares cannot take."""
    if not is_least_squares(family):
        raise InputError(
            f"instruments gives two-stage least squares, which the {family.name} family has not. "
            "Leave family out for a linear model, of a binary outcome too."
        )
    if given := [name for name, own in options.items() if own is not None and own is not False]:
        raise InputError(
            f"{given[0]} cannot be used with instruments. Give controls in the formula or in "
            "select, and the clusters' effects as absorb."
        )


def instrumented(
    given: Instrumentation,
    build: Callable[[RawData], Model],
    cluster: Clustering | None,
    request: Request,
    *,
    may_compare_within: bool,
) -> Report:
    """Groups may be absorbed if the endogenous terms and some instrument vary within them."""
    frame, endogenous, columns = given
    is_one_way = request.errors not in ("auto", "cr1")
    subject = Subject(build(frame.raw), "regress", cluster, one_way=is_one_way)
    if may_compare_within and frame.candidates and default_h(frame.raw):
        varies = (standardized(subject.within, columns)[0] ** 2).mean(axis=1) > 1e-9
        if varies.any() and subject.varies_within[positions(subject, endogenous)].all():
            model = build(frame.raw._replace(absorb=True))
            subject = Subject(model, "regress", cluster, one_way=is_one_way)
    return instrumented_report(subject, frame.reported, endogenous, columns, request)


def _quoted(texts: list[str], table: pd.DataFrame) -> list[str]:
    return [f"`{t}`" if t in table.columns else with_names_quoted(t, table.columns) for t in texts]


def _terms_and_columns(
    instruments: Instruments, table: pd.DataFrame, unused: Callable[[], list[Hashable]]
) -> tuple[str, list[Hashable]]:
    """All the instruments, since each term's first stage has all: as a formula, and by name."""
    texts, names = ["1"], list[Hashable]()
    for value in instruments.values():
        if not isinstance(value, str) or value in table.columns:
            require_columns(own := as_list(value), table, "instruments")
            names += own
        elif (left_out := left_out_of_dot(value)) is not None:
            require_columns(left_out, table, "instruments")
            names += [name for name in unused() if name not in left_out]
        else:
            texts.append(f"({checked_terms(value.strip(), table.columns, 'instruments')})")
    if not names and not read_terms(" + ".join(texts)).labels:
        raise InputError("instruments names no instrument. Give at least one for each term.")
    return " + ".join(texts), list(dict.fromkeys(names))


def _endogenous(
    instruments: Instruments, frame: ModelFrame, table: pd.DataFrame, variables: list[Hashable]
) -> list[Hashable]:
    """A term that is made from an endogenous variable is endogenous too, and must be named so."""
    owners, uses = frame.formula.owners, frame.formula.uses
    reported = {frozenset(owners[name].split(":")): owners[name] for name in frame.reported}
    terms = []
    for key in instruments:
        for label in read_terms(_quoted([str(key)], table)[0]).labels:
            if (term := reported.get(frozenset(label.split(":")))) is None:
                raise InputError(
                    f"instruments has the key {label!r}, which is no term of the formula. "
                    + suggestion(label, reported.values())
                )
            terms.append(term)
    tainted = {uses[term][0] for term in terms if len(uses[term]) == 1}
    if own := [name for name in variables if name in tainted]:
        raise InputError(f"{listing(own)} is endogenous, so no instrument can be made from it.")
    if own := [term for term, names in uses.items() if term not in terms and tainted & set(names)]:
        raise InputError(
            f"The term {listing(own)} is made from an endogenous variable, so it needs instruments "
            'too, as in instruments={"d": "z", "d:x": "z:x"}.'
        )
    return [name for name in frame.reported if owners[name] in terms]
