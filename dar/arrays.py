"""Names for the array types that pass between modules."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
# Cluster or stratum labels, of any type.
Labels: TypeAlias = NDArray[Any]
# A NumPy array or a SciPy sparse array, which share no static type.
Matrix: TypeAlias = Any
