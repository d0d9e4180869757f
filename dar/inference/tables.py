"""`table`: several reports side by side."""

import math
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import pandas as pd

from dar.errors import InputError, suggestion
from dar.inference.report import Report
from dar.inputs.columns import as_list
from dar.inputs.options import check_choice, check_count
from dar.inputs.types import Names
from dar.results.printing import escaped, printable

Item = TypeVar("Item")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After a line's end, a bracket or a star would be read as its argument.
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "θ": r"$\theta$",
    "τ": r"$\tau$",
    "δ": r"$\delta$",
} | {sign: "\\" + sign for sign in "&%$#_{}"}


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Reports side by side. `dar.table` gives one, which prints as text and shows in a notebook.

    Attributes
    ----------
    estimates, notes : DataFrame
        The cells as text, with a column for each report.

    Examples
    --------
    >>> data = pd.DataFrame({"y": [1, 3, 2, 5, 4], "x": [0, 1, 2, 3, 4]})
    >>> dar.table([dar.regress("y ~ x", data)]).estimates.iloc[0, 0]
    '0.800'
    """

    estimates: pd.DataFrame
    notes: pd.DataFrame

    def to_html(self) -> str:
        """One `<table>`.

        Examples
        --------
        >>> data = pd.DataFrame({"y": [1, 3, 2, 5, 4], "x": [0, 1, 2, 3, 4]})
        >>> dar.table([dar.regress("y ~ x", data)]).to_html()[:6]
        '<table'
        """

        def line(cells: list[str], style: str) -> str:
            first, *rest = map(escaped, cells)
            own = "".join(f'<td style="text-align: right">{cell}</td>' for cell in rest)
            return f'<tr{style}><th style="text-align: left">{first}</th>{own}</tr>'

        rule = ' style="border-top: 1px solid"'
        lines = (line(row, rule * (k == 0)) for part in self._parts() for k, row in enumerate(part))
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'

    def to_latex(self) -> str:
        r"""A `tabular`, which needs the package booktabs.

        Examples
        --------
        >>> data = pd.DataFrame({"y": [1, 3, 2, 5, 4], "x": [0, 1, 2, 3, 4]})
        >>> print(dar.table([dar.regress("y ~ x", data)]).to_latex().splitlines()[0])
        \begin{tabular}{lc}
        """

        def cell(text: str) -> str:
            return re.sub(r"(?<![\w)])-(?=\d)", "$-$", "".join(_LATEX.get(c, c) for c in text))

        parts = (
            "".join(" & ".join(map(cell, row)) + " \\\\\n" for row in part)
            for part in self._parts()
        )
        body, columns = "\\midrule\n".join(parts), "c" * self.notes.shape[1]
        return (
            f"\\begin{{tabular}}{{l{columns}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}\n"
        )

    def __repr__(self) -> str:
        parts = [[list(map(printable, row)) for row in part] for part in self._parts()]
        first, *rest = (
            max(map(len, column))
            for column in zip(*(r for part in parts for r in part), strict=True)
        )

        def line(row: list[str]) -> str:
            return "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], rest)])

        rule = "\n" + "-" * (first + sum(rest) + 2 * len(rest)) + "\n"
        return rule.join("\n".join(map(line, part)) for part in parts)

    def _repr_html_(self) -> str:
        return self.to_html()

    def _parts(self) -> Iterator[list[list[str]]]:
        yield [["", *self.notes.columns]]
        for frame in (self.estimates, self.notes):
            yield [list(row) for row in frame.itertuples()]


def table(
    reports: Sequence[Report] | Mapping[str, Report],
    *,
    terms: Names | None = None,
    show: Literal["std_error", "interval"] = "std_error",
    digits: int = 3,
) -> Table:
    """Reports side by side, with their samples, clusters, effects and controls beneath.

    Parameters
    ----------
    reports : list of Report, or a dict of them by heading
    terms : names, optional
        The rows, by default those of every report.
    show : {"std_error", "interval"}
        What stands under each estimate.
    digits : int, default 3
        The decimals. A row gets more if an error would have under two significant digits.

    Returns
    -------
    Table

    Examples
    --------
    >>> made = dar.simulate.clustered(m=100, p=20)
    >>> data = made.X.assign(y=made.y, site=made.groups)
    >>> fits = [dar.regress("y ~ x0", data, groups="site", absorb=each) for each in (None, True)]
    >>> dar.table(fits).notes.loc["Fixed effects"].tolist()
    ['', 'site']
    """
    check_choice("show", show, ("std_error", "interval"))
    check_count("digits", digits, least=0)
    named: dict[str, Report] = by_heading(reports)
    if not all(isinstance(each, Report) for each in named.values()):
        raise InputError(
            "reports must come from dar.regress or dar.report. For a fit, pass dar.report(fit)."
        )
    every = list(dict.fromkeys(name for each in named.values() for name in each.table.index))
    labels: list[str] = []
    rows: list[Sequence[str]] = []
    for name in every if terms is None else chosen_terms(terms, every):
        found = [
            each.table.loc[[name]].iloc[0] if name in each.table.index else None
            for each in named.values()
        ]
        errors = [row["std_error"] for row in found if row is not None and row["std_error"] > 0]
        decimals = max(digits, 1 - math.floor(math.log10(min(errors, default=10))))
        labels += [str(name), ""]
        rows += zip(*(_cells(row, show, decimals) for row in found), strict=True)
    notes = pd.DataFrame({heading: each._notes() for heading, each in named.items()})
    levels = [f"{100 * each.level:g}% interval" for each in named.values()]
    notes.loc["In brackets"] = levels if show == "interval" else "std. error"
    return Table(pd.DataFrame(rows, labels, list(named)), notes[notes.ne("").any(axis=1)])


def by_heading(results: Item | Sequence[Item] | Mapping[str, Item]) -> dict[str, Item]:
    if isinstance(results, Mapping):
        named = {str(heading): each for heading, each in results.items()}
    else:
        listed = results if isinstance(results, Sequence) else [results]
        named = {f"({k + 1})": each for k, each in enumerate(listed)}
    if not named:
        raise InputError("There are no reports to show. Give at least one.")
    return named


def chosen_terms(terms: Names, every: list[Hashable]) -> list[Hashable]:
    """A categorical or a spline stands for all its columns."""
    found = []
    for term in as_list(terms):
        if not (own := [n for n in every if n == term or str(n).startswith(f"{term}[")]):
            raise InputError(
                f"terms names {term!r}, which no report has. {suggestion(term, every)}"
            )
        found += own
    return found


def _cells(row: pd.Series | None, show: str, decimals: int) -> tuple[str, str]:
    if row is None or math.isnan(row["estimate"]):
        return "" if row is None else "not estimable", ""
    estimate, error, lower, upper = (f"{value:,.{decimals}f}" for value in row.iloc[:4])
    return estimate, f"({error})" if show == "std_error" else f"[{lower}, {upper}]"
