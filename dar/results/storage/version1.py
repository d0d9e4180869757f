"""From the content of a version 1 file to the records of version 2.

Version 1 did not record how the latent effect is distributed. That is worked out where the file
allows it, and is otherwise NaN or None, so that the predictions which need it are refused.
"""

from collections import namedtuple
from typing import Any

import numpy as np
import pandas as pd

from dar.arrays import Floats
from dar.moments import dense
from dar.results.averages import Distribution, fixed_average
from dar.results.storage.formulas import formula_from_version1
from dar.results.storage.values import Codec, Json, Record
from dar.toolkit import ClusterTable

_RECORDS = (
    *("model", "recipe", "schema", "coding", "formula", "factor"),
    *("clusters", "block", "effect", "baseline", "named"),
)
# The built-in maps whose features have a mean of zero over the fitted rows.
_CENTRED = ("pca", "factor_scores", "sparse_pca", "spectral", "splines", "interactions")
_OF_CLUSTERS = ("cluster_means", "cluster_moments")


class _Reader(Codec):
    def build(self, kind: str, content: Any) -> Any:
        return Record(content) if kind in _RECORDS else super().build(kind, content)


def migrated(content: Json, arrays: list[Floats]) -> Record:
    model, results = _Reader(arrays).read(content)
    recipe, (title, facts, table) = model["recipe"], results.pop("description")
    schema, sizes = recipe["schema"], recipe["clusters"]["sizes"]
    # The clusters' sizes are their shares of the fit, unless rows were weighted or had no outcome.
    has_all_rows = sizes is not None and f" {sizes.sum():,} rows" in title
    is_even = has_all_rows and "Weights" not in dict(facts)
    ends = np.cumsum([len(recipe["kept"]), *(len(each["names"]) for each in recipe["blocks"])])
    pairs = list(zip(recipe["blocks"], np.split(model["slopes"], ends)[1:-1], strict=True))
    shares = sizes if is_even else None
    return Record(
        family=_named(model["family"]),
        inputs=Record(
            columns=schema["given"],
            coding=_coding(schema["coding"]),
            named_by=schema["taken"],
            matrices=[_coding(each) for each in schema["ready"]],
            outcome=schema["outcome"],
            classes=schema["classes"],
            factors=tuple(Record(each, slope_levels=()) for each in schema["factors"]),
            formula=schema["formula"] and formula_from_version1(schema["formula"]),
        ),
        covariates=recipe["kept"],
        scale=recipe["scale"],
        fill=recipe["fill"],
        has_offset=recipe["has_offset"],
        random_state=recipe["random_state"],
        intercept=model["intercept"],
        coef=model["slopes"],
        feature_names=recipe["nuisance_names"],
        blocks=[_block(block, eta, shares) for block, eta in pairs],
        clusters=_clusters(recipe["clusters"], _latent_of_clusters(pairs, shares)),
        effects=[_effect(each, results["variances"]) for each in model["effects"]],
        baseline=model["baseline"] and _baseline(model["baseline"]),
        results=Record(results, correlations=None, icc=None, loglik=None),
        printout=Record(title=title, facts=facts, table=table),
    )


def _coding(coding: Record) -> Record:
    """Version 1 also listed the levels that no fitted row had, which are now refused."""
    return Record(coding, levels={name: own for name, (own, _) in coding["levels"].items()})


def _named(named: Record) -> Record:
    return Record(named, plugin=None)


def _built_in_name(block: Record) -> str | None:
    named = block["summary"]
    return named["name"] if named and named["source"] == "dar" else None


def _block(block: Record, eta: Floats, sizes: pd.Series | None) -> Record:
    named, name = block["summary"], _built_in_name(block)
    mean = _mean(name, named and named["state"], eta, sizes) if eta.any() else 0.0
    return Record(
        map=named and Record(_named(named), state=_state(name, named["state"])),
        names=block["names"],
        coef=None,
        shifts=None,
        mean=mean,
        variance=np.nan,
        within=np.nan,
    )


def _state(name: str | None, state: Any) -> Any:
    """The summary of a built-in map, with the fields that it has in version 2."""
    if name == "kinship" and hasattr(state, "key"):
        return _summary(key=state.key, known=ClusterTable(state.labels, state.features))
    if name in ("pca", "factor_scores"):
        return _summary(projection=state, are_free=False)
    if name == "cluster_means":
        return _summary(**state._asdict(), columns=[], mixing=None)
    if name == "cluster_moments":
        return _summary(**state._asdict(), mixing=None)
    return state


def _summary(**fields: object) -> tuple[object, ...]:
    return namedtuple("Summary", list(fields))(**fields)  # type: ignore[misc]


def _mean(name: str | None, state: Any, eta: Floats, sizes: pd.Series | None) -> float:
    """That of a block's Hη over the fitted rows."""
    if name in _CENTRED or (name == "kinship" and not hasattr(state, "key")):
        return 0.0
    if name == "cluster_means" and not eta[len(state.kept) :].any():
        return state.mean[state.kept] @ eta[: len(state.kept)]
    if name == "proxies":
        powers = [1.0 if power == 2 else np.nan for _, power in state.powers]
        return np.append(state.mean, powers)[eta != 0] @ eta[eta != 0]
    if name in _OF_CLUSTERS and (values := _by_cluster(name, state, eta, sizes)) is not None:
        return np.average(values, weights=sizes)
    return np.nan


def _by_cluster(name: str, state: Any, eta: Floats, sizes: pd.Series | None) -> Floats | None:
    """Each cluster's mean of Hη, in the order of `sizes`."""
    if sizes is None:
        return None
    table = dense(state.clusters.table)[state.clusters.labels.get_indexer(sizes.index)]
    if name == "cluster_moments" or not len(state.slopes):
        return table @ eta
    if not np.isin(state.slopes, state.kept).all():
        return None
    level, *slopes = eta.reshape(-1, len(state.kept))
    centred = table - state.mean[state.kept]
    own = centred[:, np.searchsorted(state.kept, state.slopes)]
    return table @ level + (centred @ np.transpose(slopes) * own).sum(axis=1)


def _latent_of_clusters(
    pairs: list[tuple[Record, Floats]], sizes: pd.Series | None
) -> Record | None:
    """None if a plugin's map is in use, since the file does not say whether it takes clusters."""
    used = [(block["summary"], eta) for block, eta in pairs if block["summary"] and eta.any()]
    if any(named["source"] != "dar" for named, _ in used):
        return None
    parts = [
        _by_cluster(named["name"], named["state"], eta, sizes)
        for named, eta in used
        if named["name"] in _OF_CLUSTERS
    ]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    if not parts or sizes is None:
        return Record(values=np.zeros(1), shares=np.ones(1))
    return Record(Distribution.of(np.sum(known, axis=0), sizes.to_numpy())._asdict())


def _clusters(clusters: Record, latent: Record | None) -> Record:
    sizes, usual, thin = clusters["sizes"], 0.0, 0.0
    if sizes is not None:
        usual, least = sizes.quantile([0.5, 0.1])
        thin = min(usual / 2, least)
    labels = sizes.index if thin > 1 else None
    return Record(clusters, usual_size=usual, thin_size=thin, labels=labels, latent=latent)


def _effect(effect: Record, variances: pd.Series) -> Record:
    """Outside least squares, version 1 had no random slopes, and so needs only a variance."""
    table = effect["table"].to_numpy()
    mean, covariance = np.zeros(table.shape[1]), None
    if not effect["is_random"]:  # The intercepts were centred.
        mean[1:] = fixed_average(table, np.ones(len(table))).mean[1:]
    elif len(mean) == 1:
        covariance = np.array([[variances[effect["name"]]]])
    return Record(effect, mean=mean, covariance=covariance, distribution=None, aliasing=None)


def _baseline(baseline: Record) -> Record:
    """Follow-up is taken to pass a stratum's last event by the longest wait between its events."""
    times = pd.Series(baseline["times"]).groupby(baseline["strata"])
    ends = times.max() + times.diff().groupby(baseline["strata"]).max().fillna(0)
    count = 1 if baseline["labels"] is None else len(baseline["labels"])
    return Record(baseline, ends=ends.reindex(range(count), fill_value=-np.inf).to_numpy())
