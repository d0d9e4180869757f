"""Design-assisted regression: sparse estimation that the covariates' distribution protects."""

from importlib import resources

import lazy_loader

__version__ = "0.1.0"

# Names load on first use, since pandas, SciPy and Numba take about a second to import.
with resources.as_file(resources.files(__name__) / "__init__.pyi") as _stub:  # Also from a zip.
    __getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, str(_stub))
# `from dar import *` must not hide the package sklearn, or load what few programs need.
__all__ = sorted(set(_names) - {"plot", "simulate", "sklearn", "testing", "toolkit"})
