"""Data with a known truth: the paper's designs, and more for its other settings."""

from dar.simulate.clusters import clustered
from dar.simulate.data import Data

__all__ = ["Data", "clustered"]
