"""Format version 2: a function that writes each record, and one that reads it.

The names of the fields here are the format. They stay when dar's classes change.
"""

import os
from typing import Any

from dar.design.clusters import Clusters
from dar.design.effects import EffectTable
from dar.design.nuisance import Block
from dar.design.recipe import Recipe
from dar.errors import InputError
from dar.inputs.dataset import Schema
from dar.inputs.effects import FactorSchema
from dar.inputs.tables import Coding
from dar.results.averages import Averages, BlockAverage, Distribution, EffectAverage
from dar.results.fitted import FittedModel
from dar.results.storage import version1
from dar.results.storage.archive import naming_damage, read_archive, write_archive
from dar.results.storage.formulas import formula_record, read_formula
from dar.results.storage.names import read_family, read_map, write_family, write_map
from dar.results.storage.values import Codec, Record, Unsavable
from dar.results.survival import BaselineHazard

# What a file keeps of a `Fit` beside the model, by the names of its public attributes.
RESULTS = (
    "lambda1",
    "lambda2",
    "lambda3",
    "kkt",
    "cv",
    "fold_scores",
    "rounds",
    "variances",
    "correlations",
    "icc",
    "loglik",
)


def save_model(path: str | os.PathLike[str], model: FittedModel, results: dict[str, Any]) -> None:
    codec, record = Codec([]), _write_model(model)
    record["results"] = Record({name: results[name] for name in RESULTS})
    title, facts, table = results["description"]
    record["printout"] = Record(title=title, facts=[list(fact) for fact in facts], table=table)
    try:
        content = codec.write(record)
    except Unsavable as fault:
        raise InputError(
            "The fit has a label, a parameter or a formula's constant of type "
            f"{fault.args[0].__name__}, which cannot be saved. "
            "Use numbers, text, dates, or tuples of these."
        ) from None
    write_archive(path, content, codec.arrays)


def load_model(path: str | os.PathLike[str]) -> tuple[FittedModel, dict[str, Any]]:
    version, content, arrays = read_archive(path)
    with naming_damage(path):
        record = version1.migrated(content, arrays) if version == 1 else Codec(arrays).read(content)
        results, printout = {name: record["results"][name] for name in RESULTS}, record["printout"]
        facts = [tuple(fact) for fact in printout["facts"]]
        results["description"] = printout["title"], facts, printout["table"]
        return _read_model(record), results


def _write_model(model: FittedModel) -> Record:
    recipe, averages = model.recipe, model.averages
    return Record(
        family=write_family(model.family),
        inputs=_write_inputs(recipe.schema),
        covariates=recipe.kept,
        scale=recipe.scale,
        fill=recipe.fill,
        has_offset=recipe.has_offset,
        random_state=recipe.random_state,
        intercept=model.intercept,
        coef=model.slopes,
        feature_names=list(recipe.nuisance_names),
        blocks=[_write_block(*each) for each in zip(recipe.blocks, averages.blocks, strict=True)],
        clusters=_write_clusters(recipe.clusters, averages.of_clusters),
        effects=[_write_effect(each, averages.effects[each.name]) for each in model.effects],
        baseline=model.baseline and _write_baseline(model.baseline),
    )


def _read_model(record: Record) -> FittedModel:
    recipe = Recipe(
        schema=_read_inputs(record["inputs"]),
        clusters=_read_clusters(record["clusters"]),
        blocks=tuple(map(_read_block, record["blocks"])),
        kept=record["covariates"],
        nuisance_names=tuple(record["feature_names"]),
        scale=record["scale"],
        random_state=record["random_state"],
        has_offset=record["has_offset"],
        fill=record["fill"],
    )
    averages = Averages(
        tuple(BlockAverage(b["mean"], b["variance"], b["within"]) for b in record["blocks"]),
        _read_distribution(record["clusters"]["latent"]),
        {each["name"]: _read_effect_average(each) for each in record["effects"]},
    )
    return FittedModel(
        recipe=recipe,
        family=read_family(record["family"]),
        slopes=record["coef"],
        intercept=record["intercept"],
        averages=averages,
        effects=tuple(map(_read_effect, record["effects"])),
        baseline=record["baseline"] and _read_baseline(record["baseline"]),
    )


def _write_inputs(schema: Schema) -> Record:
    return Record(
        columns=list(schema.given),
        coding=_write_coding(schema.coding),
        named_by=dict(schema.taken),
        matrices=[_write_coding(each) for each in schema.ready],
        outcome=schema.outcome,
        classes=schema.classes,
        factors=[_write_factor(each) for each in schema.factors],
        formula=schema.formula and Record(formula_record(schema.formula)),
    )


def _read_inputs(record: Record) -> Schema:
    return Schema(
        given=tuple(record["columns"]),
        coding=_read_coding(record["coding"]),
        taken=record["named_by"],
        ready=tuple(map(_read_coding, record["matrices"])),
        outcome=record["outcome"],
        classes=record["classes"],
        factors=tuple(map(_read_factor, record["factors"])),
        formula=record["formula"] and read_formula(record["formula"]),
    )


def _write_coding(coding: Coding) -> Record:
    return Record(sources=coding.sources, levels=coding.levels, named=coding.named)


def _read_coding(record: Record) -> Coding:
    return Coding(sources=record["sources"], levels=record["levels"], named=record["named"])


def _write_factor(factor: FactorSchema) -> Record:
    return Record(
        name=factor.name,
        option=factor.option,
        column=factor.column,
        is_groups=factor.is_groups,
        slopes=factor.slopes,
        slopes_are_columns=factor.slopes_are_columns,
        slope_levels=factor.slope_levels,
    )


def _read_factor(record: Record) -> FactorSchema:
    return FactorSchema(
        name=record["name"],
        option=record["option"],
        column=record["column"],
        is_groups=record["is_groups"],
        slopes=record["slopes"],
        slopes_are_columns=record["slopes_are_columns"],
        slope_levels=record["slope_levels"],
    )


def _write_block(block: Block, average: BlockAverage) -> Record:
    return Record(
        map=block.feature_map and write_map(block.feature_map, block.summary),
        names=list(block.names),
        coef=block.coef,
        shifts=block.shifts,
        mean=average.mean,
        variance=average.variance,
        within=average.within,
    )


def _read_block(record: Record) -> Block:
    part, summary = read_map(record["map"]) if record["map"] else (None, None)
    return Block(part, summary, tuple(record["names"]), record["coef"], record["shifts"])


def _write_clusters(clusters: Clusters, latent: Distribution | None) -> Record:
    return Record(
        origin=clusters.origin,
        description=clusters.description,
        subgroups=clusters.subgroups,
        usual_size=clusters.usual_size,
        thin_size=clusters.thin_size,
        labels=clusters.labels,
        latent=_write_distribution(latent),
    )


def _read_clusters(record: Record) -> Clusters:
    return Clusters(
        origin=record["origin"],
        description=record["description"],
        subgroups=record["subgroups"],
        usual_size=record["usual_size"],
        thin_size=record["thin_size"],
        labels=record["labels"],
    )


def _write_effect(effect: EffectTable, average: EffectAverage) -> Record:
    return Record(
        name=effect.name,
        is_random=effect.is_random,
        table=effect.table,
        aliasing=effect.aliasing,
        mean=average.mean,
        covariance=average.covariance,
        distribution=_write_distribution(average.distribution),
    )


def _read_effect(record: Record) -> EffectTable:
    return EffectTable(
        name=record["name"],
        is_random=record["is_random"],
        table=record["table"],
        aliasing=record["aliasing"],
    )


def _read_effect_average(record: Record) -> EffectAverage:
    distribution = _read_distribution(record["distribution"])
    return EffectAverage(record["mean"], record["covariance"], distribution)


def _write_distribution(distribution: Distribution | None) -> Record | None:
    return distribution and Record(values=distribution.values, shares=distribution.shares)


def _read_distribution(record: Record | None) -> Distribution | None:
    return Distribution(record["values"], record["shares"]) if record else None


def _write_baseline(baseline: BaselineHazard) -> Record:
    return Record(
        times=baseline.times,
        strata=baseline.strata,
        jumps=baseline.jumps,
        reference=baseline.reference,
        labels=baseline.labels,
        ends=baseline.ends,
    )


def _read_baseline(record: Record) -> BaselineHazard:
    return BaselineHazard(
        times=record["times"],
        strata=record["strata"],
        jumps=record["jumps"],
        reference=record["reference"],
        labels=record["labels"],
        ends=record["ends"],
    )
