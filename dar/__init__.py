"""Design-assisted regression: sparse estimation that the covariates' distribution protects."""

import importlib
from typing import TYPE_CHECKING, Any

from dar import families, penalties
from dar.api import fit, path
from dar.errors import ConvergenceWarning, DarWarning, InputError, PluginError
from dar.inference.comparison import Distortion, distortion
from dar.inference.effects import TreatmentEffect, treatment_effect
from dar.inference.intervals import infer
from dar.inputs.options import Iterate, Ratio
from dar.registry.contract import ByGroup, Design, FeatureMap, LowRank, hookimpl
from dar.registry.discovery import register, unregister
from dar.registry.lookup import available, feature_map, k_matrix
from dar.results.fit import Fit
from dar.results.path import Path

if TYPE_CHECKING:
    from dar import plot as plot
    from dar import simulate as simulate
    from dar import sklearn as sklearn
    from dar import testing as testing

__version__ = "0.1.0"

__all__ = [
    "ByGroup",
    "ConvergenceWarning",
    "DarWarning",
    "Design",
    "Distortion",
    "FeatureMap",
    "Fit",
    "InputError",
    "Iterate",
    "LowRank",
    "Path",
    "PluginError",
    "Ratio",
    "TreatmentEffect",
    "available",
    "distortion",
    "families",
    "feature_map",
    "fit",
    "hookimpl",
    "infer",
    "k_matrix",
    "path",
    "penalties",
    "register",
    "treatment_effect",
    "unregister",
]

_LOADED_ON_FIRST_USE = ("plot", "simulate", "sklearn", "testing")


def __getattr__(name: str) -> Any:
    if name in _LOADED_ON_FIRST_USE:
        return importlib.import_module(f"dar.{name}")
    raise AttributeError(f"module 'dar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_LOADED_ON_FIRST_USE, "__version__"]
