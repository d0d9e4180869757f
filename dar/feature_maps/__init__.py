"""The built-in feature maps. They go through the same hook as any plugin's."""

from dar.feature_maps import cluster_means
from dar.registry.contract import FeatureMap, hookimpl


@hookimpl
def dar_feature_maps() -> dict[str, FeatureMap]:
    return {
        "cluster_means": cluster_means.MAP,
    }
