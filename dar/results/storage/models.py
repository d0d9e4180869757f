"""A fitted model as plain values. Maps and families are kept by name, and looked up when loaded."""

import os
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

from dar.contract import ByGroup, FeatureMap
from dar.design import confounder_scores
from dar.design.clusters import Clusters
from dar.design.effects import EffectTable
from dar.design.nuisance import Block
from dar.design.recipe import Recipe
from dar.errors import InputError, PluginError
from dar.families import BaseFamily
from dar.inputs.dataset import Schema
from dar.inputs.effects import FactorSchema
from dar.inputs.formulas import Formula
from dar.inputs.tables import Coding
from dar.registry.checks import blaming
from dar.registry.discovery import Entry, entries
from dar.registry.lookup import Configured
from dar.results.fitted import FittedModel
from dar.results.storage.archive import naming_damage, read_archive, write_archive
from dar.results.storage.values import Codec, Unsavable
from dar.results.survival import BaselineHazard
from dar.toolkit import ClusterTable, Projection, Subgroups


class Named(NamedTuple):
    """A map with its summary, or a family with its parameters."""

    source: str
    name: str
    state: Any
    ignores: tuple[Any, ...] = ()


# These names, and the fields of these classes, are part of the format.
_RECORDS: dict[str, type] = {
    "model": FittedModel,
    "recipe": Recipe,
    "schema": Schema,
    "coding": Coding,
    "formula": Formula,
    "factor": FactorSchema,
    "clusters": Clusters,
    "block": Block,
    "effect": EffectTable,
    "baseline": BaselineHazard,
    "named": Named,
    "projection": Projection,
    "subgroups": Subgroups,
    "cluster table": ClusterTable,
    "by group": ByGroup,
}
_REGISTER = "and call dar.register before saving and before loading."
# A map that treatment_effect uses, and that users cannot name.
_UNLISTED = Entry("h", confounder_scores.MAP.name, "dar", confounder_scores.MAP)


def save_model(path: str | os.PathLike[str], model: FittedModel, results: dict[str, Any]) -> None:
    recipe, codec = model.recipe, Codec(_RECORDS, [])
    formula = recipe.schema.formula
    schema = replace(recipe.schema, formula=formula and formula.checked_for_saving())
    blocks = tuple(replace(b, feature_map=None, summary=_named_map(b)) for b in recipe.blocks)
    plain = replace(
        model,
        recipe=replace(recipe, schema=schema, blocks=blocks),
        family=_named_family(model.family),  # type: ignore[arg-type]
    )
    try:
        content = codec.write([plain, results])
    except Unsavable as fault:
        raise InputError(
            "The fit has a label, a parameter or a formula's constant of type "
            f"{fault.args[0].__name__}, which cannot be saved. "
            "Use numbers, text, dates, or tuples of these."
        ) from None
    write_archive(path, content, codec.arrays)


def load_model(path: str | os.PathLike[str]) -> tuple[FittedModel, dict[str, Any]]:
    content, arrays = read_archive(path)
    with naming_damage(path):
        model, results = Codec(_RECORDS, arrays).read(content)
        if (formula := model.recipe.schema.formula) is not None:
            formula.checked_for_saving()
        recipe = replace(model.recipe, blocks=tuple(map(_found_map, model.recipe.blocks)))
        return replace(model, recipe=recipe, family=_found_family(model.family)), results


def _named_map(block: Block) -> Named | None:
    if (part := block.feature_map) is None:
        return None
    maps = [entry for entry in (_UNLISTED, *entries()) if entry.kind == "h"]
    alike = [entry for entry in maps if entry.value.transform is part.transform]
    if not (entry := next((e for e in alike if e.name == part.name), next(iter(alike), None))):
        raise InputError(
            f"The map {part.name!r} has no registered name, by which a file could find it. "
            f"Offer it in a plugin's dar_feature_maps, {_REGISTER}"
        )
    with blaming("h", part.summarize):
        state = part.to_state(block.summary) if part.to_state else block.summary
    try:
        Codec(_RECORDS, []).write(state)
    except Unsavable as fault:
        raise InputError(
            f"The summary of the map {part.name!r} holds a {fault.args[0].__name__}, "
            "and a file takes only arrays and plain values. "
            "Give its FeatureMap the functions to_state and from_state."
        ) from None
    return Named(entry.source, entry.name, state, part.ignores)


def _found_map(block: Block) -> Block:
    if (named := block.summary) is None:
        return block
    entry = _UNLISTED if named[:2] == (_UNLISTED.source, _UNLISTED.name) else _entry("h", named)
    part: FeatureMap = replace(entry.value, name=entry.name, ignores=named.ignores)
    # Its options went into the summary, so none is needed now.
    part = replace(part, summarize=Configured(part.summarize, {}, entry.name, entry.source))
    with blaming("h", part.summarize):
        summary = part.from_state(named.state) if part.from_state else named.state
    return Block(part, summary, block.names)


def _named_family(family: BaseFamily) -> Named:
    for entry in entries():
        if entry.kind == "family" and _class_of(entry) is type(family):
            return Named(entry.source, entry.name, _parameters_of(family))
    raise InputError(
        f"The family {family.name!r} has no registered name, by which a file could find it. "
        f"Offer its class in a plugin's dar_families, {_REGISTER}"
    )


def _parameters_of(family: BaseFamily) -> dict[str, object]:
    if is_dataclass(family):
        return {field.name: getattr(family, field.name) for field in fields(family) if field.init}
    return dict(vars(family))


def _found_family(named: Named) -> BaseFamily:
    own = _class_of(_entry("family", named))
    if is_dataclass(own):
        return own(**named.state)
    family = own.__new__(own)
    vars(family).update(named.state)
    return family


def _class_of(entry: Entry) -> type[BaseFamily]:
    if isinstance(entry.value, type):
        return entry.value
    return type(entry.value() if callable(entry.value) else entry.value)


def _entry(kind: str, named: Named) -> Entry:
    """From its own source, or else from the only plugin that has its name."""
    alike = [entry for entry in entries() if entry[:2] == (kind, named.name)]
    found = [entry for entry in alike if entry.source == named.source]
    found = found or [entry for entry in alike if entry.source != "dar"]
    if len(found) != 1:
        raise PluginError(
            f"The saved fit needs {kind}={named.name!r} from the plugin {named.source!r}, which is "
            "missing. Install it, or register it with dar.register."
        )
    return found[0]
