"""Data with a known truth, and a runner that compares methods on it."""

from dar.simulate.clusters import clustered, frailty
from dar.simulate.confounding import causal
from dar.simulate.data import Data
from dar.simulate.heterogeneity import informative_censoring, missing_outcomes, subgroups
from dar.simulate.runner import study
from dar.simulate.summary import summary

__all__ = [
    "Data",
    "causal",
    "clustered",
    "frailty",
    "informative_censoring",
    "missing_outcomes",
    "study",
    "subgroups",
    "summary",
]
