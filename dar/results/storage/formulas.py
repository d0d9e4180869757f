"""A formula as a record of plain values, and its migration from version 1 of the format."""

import re
from collections.abc import Mapping
from typing import Any

from dar.inputs.expressions import Expression, renamed_aliases
from dar.inputs.formula_text import read_terms
from dar.inputs.formulas import Formula


def formula_record(formula: Formula) -> dict[str, Any]:
    formula.checked_for_saving()
    return {
        "text": formula.text,
        "variables": formula.variables,
        "columns": formula.owners,
        "transforms": formula.transforms,
        "levels": formula.categories,
        "constants": dict(formula.context),
        "absorbed": formula.absorbed,
        "orders": formula.orders,
    }


def read_formula(record: Mapping[str, Any]) -> Formula:
    formula = Formula(
        text=record["text"],
        variables=record["variables"],
        owners=record["columns"],
        transforms=record["transforms"],
        categories=record["levels"],
        context=record["constants"],
        absorbed=record["absorbed"],
        orders=record["orders"],
    )
    return formula.checked_for_saving()


def formula_from_version1(old: Mapping[str, Any]) -> dict[str, Any]:
    """Version 1 filed states and levels under formulaic's spelling of the quoted names."""

    def sanitized(name: str) -> str:
        return re.sub(r"\W|^(?=\d)", "_", name)

    states = {
        renamed_aliases(Expression.parse(key).key, sanitized): state
        for key, state in old["transforms"].items()
    }
    factors = read_terms(old["text"], is_saved=True).factors.values()
    old_keys = {key: renamed_aliases(key, sanitized) for each in factors for key in each.calls}
    return {
        "text": old["text"],
        "variables": old["variables"],
        "columns": old["owners"],
        "transforms": {key: states[own] for key, own in old_keys.items() if own in states},
        "levels": {
            key if key in old["variables"] else Expression.parse(key).label: levels
            for key, levels in old["categories"].items()
        },
        "constants": old["context"],
        "absorbed": (),
        "orders": {},
    }
