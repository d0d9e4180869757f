"""What the built-in maps and matrices are made of, so that any of them can be copied as a plugin.

`Floats`, `Ints` and `Bools` are type aliases for NumPy arrays, and a `Matrix` may also be sparse.
`Names` is one for an option that names columns.
"""

from dar.arrays import Bools, Floats, Ints, Matrix
from dar.errors import warn
from dar.inputs.checks import check_count, check_number
from dar.inputs.labels import match_labels
from dar.inputs.types import Names
from dar.memory import require_memory
from dar.moments import dense, group_means, mean_and_spread
from dar.toolkit.clusters import ClusterTable
from dar.toolkit.components import Projection, Standardized, recentred
from dar.toolkit.steps import chosen_columns, first_stage, numbered
from dar.toolkit.subgroups import Subgroups, learn_subgroups

__all__ = [
    "Bools",
    "ClusterTable",
    "Floats",
    "Ints",
    "Matrix",
    "Names",
    "Projection",
    "Standardized",
    "Subgroups",
    "check_count",
    "check_number",
    "chosen_columns",
    "dense",
    "first_stage",
    "group_means",
    "learn_subgroups",
    "match_labels",
    "mean_and_spread",
    "numbered",
    "recentred",
    "require_memory",
    "warn",
]
