"""The built-in feature maps. They go through the same hook as any plugin's."""

from dar.contract import FeatureMap, hookimpl
from dar.feature_maps import (
    censoring_survival,
    cluster_means,
    cluster_moments,
    factor_scores,
    interactions,
    kinship,
    learner,
    missingness,
    pca,
    proxies,
    proximal_control,
    sparse_pca,
    spectral,
    splines,
    subgroups,
)


@hookimpl
def dar_feature_maps() -> dict[str, FeatureMap]:
    return {
        "censoring_survival": censoring_survival.MAP,
        "cluster_means": cluster_means.MAP,
        "cluster_moments": cluster_moments.MAP,
        "factor_scores": factor_scores.MAP,
        "interactions": interactions.MAP,
        "kinship": kinship.MAP,
        "learner": learner.MAP,
        "missingness": missingness.MAP,
        "pca": pca.MAP,
        "proxies": proxies.MAP,
        "proximal_control": proximal_control.MAP,
        "sparse_pca": sparse_pca.MAP,
        "spectral": spectral.MAP,
        "splines": splines.MAP,
        "subgroup_distances": subgroups.DISTANCES,
        "subgroup_indicators": subgroups.INDICATORS,
    }
