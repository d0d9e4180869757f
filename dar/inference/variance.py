from collections.abc import Sequence

from dar.arrays import Floats
from dar.design.units import Units


def with_intersection(clusterings: Sequence[Units], weights: Floats) -> list[Units]:
    return list(clusterings)
