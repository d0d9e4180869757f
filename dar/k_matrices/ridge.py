"""Ridges: even, or heavier where the design says little."""

from scipy import sparse

from dar.arrays import Matrix
from dar.registry.contract import Design


def identity(design: Design) -> Matrix:
    """A ridge on the scale that the sparsity penalty uses, which makes an elastic net."""
    return sparse.diags_array(design.scale**2)
