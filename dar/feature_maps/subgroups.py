"""Latent subgroups, against an effect that differs between hidden regimes."""

import numpy as np
import pandas as pd

from dar import Design, FeatureMap
from dar.toolkit import Subgroups, learn_subgroups, numbered


def summarize_distances(design: Design, *, count: int | None = None) -> Subgroups:
    """Distances to k-means centres, among the covariates' leading components."""
    return learn_subgroups(design, count)


def summarize_indicators(design: Design, *, count: int | None = None) -> Subgroups:
    """Membership of k-means subgroups, found among the covariates' leading components."""
    return learn_subgroups(design, count)


def distances(design: Design, summary: Subgroups) -> pd.DataFrame:
    return numbered(summary.distances(design.X), "distance")


def indicators(design: Design, summary: Subgroups) -> pd.DataFrame:
    return numbered(np.eye(len(summary.centres))[summary.assign(design.X)], "subgroup")


DISTANCES = FeatureMap(summarize_distances, distances)
INDICATORS = FeatureMap(summarize_indicators, indicators)
