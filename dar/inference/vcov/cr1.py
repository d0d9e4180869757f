"""The sandwich of Liang and Zeger (1986): c Σ_g (dᵀe_g)², where c = G/(G − 1) · (n − 1)/(n − k).

Without clusters it is HC1.
"""

from dar.arrays import Floats
from dar.inference.vcov.base import Variance
from dar.inference.vcov.leverage import Clustered


def cr1(view: Clustered, contrast: Floats) -> Variance:
    scores, lost = view.scores(contrast), view.lost_share(view.direction(contrast))
    value = view.correction * float(scores @ scores)
    return Variance(value, view.degrees_of_freedom, f"{view.prefix}1", [(1, scores)], lost)
