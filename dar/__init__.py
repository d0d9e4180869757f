"""Design-assisted regression: sparse estimation that the covariates' distribution protects."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dar import families, penalties
    from dar import plot as plot
    from dar import simulate as simulate
    from dar import sklearn as sklearn
    from dar import testing as testing
    from dar import toolkit as toolkit
    from dar.api.fit import fit, path
    from dar.api.regress import regress
    from dar.causal.result import TreatmentEffect
    from dar.causal.sensitivity import Sensitivity, sensitivity
    from dar.causal.treatment import treatment_effect
    from dar.contract import ByGroup, Design, FeatureMap, LowRank, hookimpl
    from dar.design.options import Iterate, Ratio
    from dar.errors import ConvergenceWarning, DarWarning, InputError, PluginError
    from dar.inference.discovery import discover
    from dar.inference.distortion import Distortion, distortion
    from dar.inference.intervals import infer
    from dar.inference.report import Report, report
    from dar.inference.tables import Table, table
    from dar.inputs.effects import Effect
    from dar.registry.discovery import register, unregister
    from dar.registry.lookup import available, feature_map, k_matrix
    from dar.results.fit import Fit, load
    from dar.results.path import Path

__version__ = "0.1.0"

__all__ = [
    "ByGroup",
    "ConvergenceWarning",
    "DarWarning",
    "Design",
    "Distortion",
    "Effect",
    "FeatureMap",
    "Fit",
    "InputError",
    "Iterate",
    "LowRank",
    "Path",
    "PluginError",
    "Ratio",
    "Report",
    "Sensitivity",
    "Table",
    "TreatmentEffect",
    "available",
    "discover",
    "distortion",
    "families",
    "feature_map",
    "fit",
    "hookimpl",
    "infer",
    "k_matrix",
    "load",
    "path",
    "penalties",
    "register",
    "regress",
    "report",
    "sensitivity",
    "table",
    "treatment_effect",
    "unregister",
]

# Names load on first use, since pandas, SciPy and Numba take about a second to import.
_SUBMODULES = ("families", "penalties", "plot", "simulate", "sklearn", "testing", "toolkit")
_NAMES_BY_MODULE = {
    "api.fit": ("fit", "path"),
    "causal.result": ("TreatmentEffect",),
    "causal.sensitivity": ("Sensitivity", "sensitivity"),
    "causal.treatment": ("treatment_effect",),
    "errors": ("ConvergenceWarning", "DarWarning", "InputError", "PluginError"),
    "inference.distortion": ("Distortion", "distortion"),
    "inference.discovery": ("discover",),
    "inference.report": ("Report", "report"),
    "inference.intervals": ("infer",),
    "inference.tables": ("Table", "table"),
    "api.regress": ("regress",),
    "inputs.effects": ("Effect",),
    "design.options": ("Iterate", "Ratio"),
    "contract": ("ByGroup", "Design", "FeatureMap", "LowRank", "hookimpl"),
    "registry.discovery": ("register", "unregister"),
    "registry.lookup": ("available", "feature_map", "k_matrix"),
    "results.fit": ("Fit", "load"),
    "results.path": ("Path",),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"dar.{name}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"dar.{module}"), name)
    raise AttributeError(f"module 'dar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, "__version__"})
