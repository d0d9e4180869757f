"""Hypotheses such as "a + b = 0", read as linear restrictions on a report's terms."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from dar.arrays import Floats
from dar.errors import InputError, listing
from dar.inputs.columns import as_list


def read_restrictions(
    hypothesis: str | Sequence[str],
    terms: Sequence[Hashable],
    blocks: Mapping[Hashable, Sequence[Hashable]],
) -> tuple[Floats, Floats]:
    """The matrix and the values of matrix @ β = values. `blocks` has each block's terms."""
    names = [str(term) for term in terms]
    places = {str(block): [terms.index(term) for term in own] for block, own in blocks.items()}
    places |= {name: [place] for place, name in enumerate(names)}
    parsed = [_read_one(text, names, places) for text in as_list(hypothesis)]
    if not parsed:
        raise InputError('hypothesis is empty. Give an equation, such as "a + b = 0".')
    matrices, values = zip(*parsed, strict=True)
    return np.concatenate(matrices), np.concatenate(values)


def _read_one(
    text: object, names: Sequence[str], places: Mapping[str, list[int]]
) -> tuple[Floats, Floats]:
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    if not isinstance(text, str):
        raise InputError(f'hypothesis must be text, such as "a + b = 0", not {text!r}.')
    identity = np.eye(len(names))
    if own := places.get(re.sub(r"=\s*0\s*$", "", text).strip()):
        return identity[own], np.zeros(len(own))
    # A categorical with two levels has one term, which its bare name stands for.
    variables = {name: own[0] for name, own in places.items() if len(own) == 1}
    try:
        quoted = _with_names_quoted(text, list(variables))
        found = LinearConstraints.from_spec(quoted, variable_names=list(variables))
    except (FormulaicError, KeyError, RuntimeError, ValueError) as error:
        reason = f"{error} is unknown." if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"hypothesis {text!r} is no linear equation in the report's terms, which are "
            f"{listing(names, 10)}. {reason.splitlines()[0]}"
        ) from None
    matrix = np.asarray(found.constraint_matrix, float) @ identity[list(variables.values())]
    return matrix, np.asarray(found.constraint_values, float)


def _with_names_quoted(text: str, names: Sequence[str]) -> str:
    """Names such as `arm[b]` or `np.log(x)` get the backticks that the parser needs."""
    odd = [name for name in names if not name.isidentifier() and not name[:1].isdigit()]
    longest_first = sorted(odd, key=len, reverse=True)
    pattern = "|".join(["`[^`]*`", *(rf"(?<!\w){re.escape(name)}" for name in longest_first)])
    return re.sub(pattern, lambda found: f"`{found[0].strip('`')}`", text)
