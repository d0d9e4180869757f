"""Pictures of fits. Each function draws on an Axes, a new one by default, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("dar.plot needs matplotlib. Install it: pip install matplotlib") from error

from dar.plot.estimates import distortion, latent, survival
from dar.plot.intervals import coefficients, effects, sensitivity
from dar.plot.paths import cv, path

__all__ = [
    "coefficients",
    "cv",
    "distortion",
    "effects",
    "latent",
    "path",
    "sensitivity",
    "survival",
]
