"""The user's variables, and the columns that a formula or a categorical makes of them."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from dar.errors import InputError, listing
from dar.inference.subject import Subject
from dar.inputs.tables import as_table
from dar.inputs.types import Table

Rows: TypeAlias = Table | Mapping[Hashable, object]


class Variables:
    """`rows` has the fitted rows of the formula's variables, if there is a formula."""

    def __init__(self, subject: Subject, rows: pd.DataFrame | None) -> None:
        self.model, self.uses, schema = subject.model, subject.uses, subject.model.recipe.schema
        self.coding, self.formula = schema.coding, schema.formula
        if self.formula and rows is None:
            raise InputError("This needs the formula's rows. Call it on the report of dar.regress.")
        self.rows = pd.DataFrame(index=range(self.model.sample.used)) if rows is None else rows
        self.names = subject.source.covariates.columns

    def levels(self, variable: Hashable) -> list[Hashable] | None:
        """The reference comes first. A variable of 0 and 1 has those as its levels."""
        if self.formula and (levels := self.formula.levels_of(variable)):
            return levels
        if variable in self.coding.levels:
            return list(self.coding.levels[variable])
        found = self.values(variable).drop_duplicates().sort_values().tolist()
        is_text = self.formula and self.formula.variables.get(variable) == "labels"
        return found if is_text or found == [0, 1] else None

    def values(self, variable: Hashable) -> pd.Series:
        if variable in self.rows:
            return self.rows[variable]
        problem = self.model.problem
        own = np.array([j for j, uses in enumerate(self.uses) if variable in uses])
        scaling = problem.scaling
        values = problem.rows.columns.take(own).T * scaling.scale[own] + scaling.center[own]
        if variable in self.coding.levels:
            codes = values.round() @ np.arange(1, len(own) + 1)
            return pd.Series(pd.Index(self.coding.levels[variable])[codes.astype(int)])
        is_whole = np.abs(values - values.round()).max() < 1e-9
        return pd.Series(values[:, 0].round() if is_whole else values[:, 0])

    def typical(self, variable: Hashable) -> Hashable:
        """The median, or the commonest level."""
        values = self.values(variable)
        return values.mode().iloc[0] if self.levels(variable) else values.median()

    def columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """The columns of X that this table's variables make, labelled by their positions."""
        found = []
        if self.formula and self.formula.owners:
            found.append(self.formula.expand(table)[list(self.formula.owners)])
        made = self.formula.owners if self.formula else {}
        if plain := tuple(n for n in self.coding.sources if n in table.columns and n not in made):
            levels = {name: own for name, own in self.coding.levels.items() if name in plain}
            coding = replace(self.coding, sources=plain, levels=levels, named=True)
            found.append(pd.DataFrame(coding.apply(table, "rows"), table.index, coding.names))
        joined = pd.concat([table[[]], *found], axis=1)
        if joined.isna().any(axis=None):
            raise InputError("rows and reference must have no missing values.")
        places = pd.Index(self.names, tupleize_cols=False).get_indexer(joined.columns)
        return joined.set_axis(places, axis=1).loc[:, places >= 0]

    def changed(self, variable: Hashable, values: object) -> pd.DataFrame:
        """The columns of the fitted rows, had they these values of a variable."""
        table = self.rows.copy()
        table[variable] = values
        found = self.columns(table)
        return found[[j for j in found if variable in self.uses[j]]]

    def differences(self, rows: Rows, reference: Rows) -> pd.DataFrame:
        """Each row's columns less the reference's. A variable that both lack is held fixed."""
        first, second = _read(rows, "rows"), _read(reference, "reference")
        if len(second) not in (1, len(first)):
            raise InputError(f"reference must have one row or {len(first)}, not {len(second)}.")
        known = {name for uses in self.uses for name in uses}
        if not (given := known & {*first.columns, *second.columns}):
            raise InputError(f"rows has none of the model's variables, {listing(known)}.")
        second = second.iloc[np.arange(len(first)) % len(second)].set_axis(first.index)
        for name in given:  # What only one of them names is the same in both.
            first[name], second[name] = (
                first.get(name, second.get(name)),
                second.get(name, first.get(name)),
            )
        varying = {
            name for name in given if (first[name].to_numpy() != second[name].to_numpy()).any()
        }
        if needed := {n for uses in self.uses if varying & set(uses) for n in uses} - given:
            raise InputError(
                f"The contrast depends on {listing(needed)}, by an interaction. Give it in rows."
            )
        for name in set(self.rows.columns) - given:
            first[name] = second[name] = self.typical(name)
        index = first.index
        found = [self.columns(each.reset_index(drop=True)) for each in (first, second)]
        return (found[0] - found[1]).set_axis(index)


def _read(rows: Rows, what: str) -> pd.DataFrame:
    if isinstance(rows, pd.Series):
        rows = rows.to_dict()
    if isinstance(rows, Mapping):
        has_lists = any(pd.api.types.is_list_like(each) for each in rows.values())
        try:
            rows = pd.DataFrame(dict(rows) if has_lists else [rows])
        except ValueError as error:
            raise InputError(f"{what} must give each variable as many values: {error}.") from None
    if not isinstance(table := as_table(rows, what), pd.DataFrame) or not len(table):
        raise InputError(f"{what} must be a table with named columns and a row, or a dict.")
    return table.copy()
