"""`table`: several reports side by side."""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, TypeVar, get_args

import pandas as pd

from dar.errors import InputError, suggestion
from dar.inference.report import Report
from dar.inputs.checks import check_choice, check_count
from dar.inputs.columns import as_list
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
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    "λ": r"$\lambda$",
}
_LATEX |= {sign: "\\" + sign for sign in "&%$#_{}"}
# pdfLaTeX has Greek letters only as mathematics, under their names.
_LATEX |= {c: f"$\\{unicodedata.name(c).split()[-1].lower()}$" for c in "αβγδεζηθικμνξπρστυφχψω"}
Shown: TypeAlias = Literal["std_error", "interval", "ratio"]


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

        parts = (
            "".join(" & ".join(map(_as_latex, row)) + " \\\\\n" for row in part)
            for part in self._parts()
        )
        body = "\\midrule\n".join(parts)
        columns = "l" + "c" * self.notes.shape[1]
        return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\\bottomrule\n\\end{{tabular}}\n"

    def __repr__(self) -> str:
        parts = [[list(map(printable, row)) for row in part] for part in self._parts()]
        rows = [row for part in parts for row in part]
        first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))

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
    terms: Names | Mapping[Hashable, str] | None = None,
    show: Shown = "std_error",
    digits: int = 3,
) -> Table:
    """Reports side by side, with their samples, clusters, effects and controls beneath.

    Parameters
    ----------
    reports : list of Report, or a dict of them by heading
    terms : names, or a dict of labels by name, optional
        The rows, by default those of every report.
    show : {"std_error", "interval", "ratio"}
        What stands under each estimate. "ratio" shows odds, rate or hazard ratios in place of the
        estimates, with their intervals.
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
    check_choice("show", show, get_args(Shown))
    check_count("digits", digits, least=0)
    named: dict[str, Report] = by_heading(reports)
    if not all(isinstance(each, Report) for each in named.values()):
        raise InputError(
            "reports must come from dar.regress or dar.report. For a fit, pass dar.report(fit)."
        )
    figures = [_figures(each, show) for each in named.values()]
    every = list(dict.fromkeys(name for each in figures for name in each))
    labels: list[str] = []
    lines: list[Sequence[str]] = []
    for name in every if terms is None else chosen_terms(terms, every):
        labels += [_label(name, terms), ""]
        lines += _two_lines([each.get(name) for each in figures], show, digits)
    notes = pd.DataFrame({heading: _notes(each, show) for heading, each in named.items()})
    return Table(pd.DataFrame(lines, labels, list(named)), notes[notes.ne("").any(axis=1)])


def by_heading(results: Item | Sequence[Item] | Mapping[str, Item]) -> dict[str, Item]:
    """Those that come without headings are numbered."""
    if isinstance(results, Mapping):
        named = {str(heading): each for heading, each in results.items()}
    else:
        is_several = isinstance(results, Iterable) and not isinstance(results, str | pd.DataFrame)
        listed = results if is_several else [results]
        named = {f"({k + 1})": each for k, each in enumerate(listed)}  # type: ignore[arg-type]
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
    return list(dict.fromkeys(found))


def _label(name: Hashable, terms: object) -> str:
    """A categorical's label stands before each of its levels."""
    labels = terms if isinstance(terms, Mapping) else {}
    for term, label in labels.items():
        if name == term or str(name).startswith(f"{term}["):
            return str(labels.get(name, f"{label}{str(name).removeprefix(str(term))}"))
    return str(name)


class _Figures(NamedTuple):
    estimate: float
    std_error: float
    lower: float
    upper: float


def _figures(report: Report, show: Shown) -> dict[Hashable, _Figures]:
    figures = report.table[list(_Figures._fields)]
    if show == "ratio":
        if (ratios := report.ratios) is None:
            name = report.fit.family.name
            raise InputError(f'show="ratio" needs a family with a log or logit link, not {name}.')
        ratio = ratios.iloc[:, 0]
        # The error, by the delta method, only sets the decimals.
        figures = ratios.assign(estimate=ratio, std_error=ratio * figures["std_error"])
    rows = figures[list(_Figures._fields)].itertuples()
    return {name: _Figures(*values) for name, *values in rows}


def _notes(report: Report, show: Shown) -> dict[str, str]:
    brackets = "std. error" if show == "std_error" else f"{100 * report.level:g}% interval"
    estimates = report.fit.family.ratio_name if show == "ratio" else ""
    return report._notes() | {"Estimates": estimates or "", "In brackets": brackets}


def _two_lines(row: list[_Figures | None], show: Shown, digits: int) -> list[Sequence[str]]:
    """A term's estimates, and what stands under them."""
    needed = [max(digits, _decimals_for(each.std_error) if each else 0) for each in row]
    # The cells share their decimals, unless their scales are far apart.
    cells = [
        _cell(each, show, max(n for n in needed if n <= own + 2))
        for each, own in zip(row, needed, strict=True)
    ]
    return list(zip(*cells, strict=True))


def _decimals_for(error: float) -> int:
    """Those that show two significant digits."""
    return 1 - math.floor(math.log10(error)) if 0 < error < math.inf else 0


def _cell(figures: _Figures | None, show: Shown, decimals: int) -> tuple[str, str]:
    if figures is None:
        return "", ""
    if math.isnan(figures.estimate):
        return "not estimable", ""
    estimate, error, lower, upper = (f"{value:z,.{decimals}f}" for value in figures)
    return estimate, f"({error})" if show == "std_error" else f"[{lower}, {upper}]"


def _as_latex(text: str) -> str:
    escaped_text = "".join(_LATEX.get(character, character) for character in text)
    return re.sub(r"(?<![\w)])-(?=\d)", "$-$", escaped_text)  # A minus sign, and no hyphen.
