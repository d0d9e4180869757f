"""Results side by side, as text, HTML, LaTeX, Markdown and a DataFrame."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from dar.results.printing import escaped, printable

# After a line's end, a bracket or a star would be read as its argument.
_LATEX = {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
_LATEX |= {"|": r"\textbar{}", "<": r"\textless{}", ">": r"\textgreater{}"}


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

    def to_markdown(self) -> str:
        """A pipe table, as GitHub, Quarto and pandoc read it.

        Examples
        --------
        >>> data = pd.DataFrame({"y": [1, 3, 2, 5, 4], "x": [0, 1, 2, 3, 4]})
        >>> print(dar.table([dar.regress("y ~ x", data)]).to_markdown().splitlines()[2])
        | x | 0.800 |
        """
        head, *body = (list(map(_as_markdown, row)) for part in self._parts() for row in part)
        rule = [":---", *["---:"] * (len(head) - 1)]
        return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))

    def to_frame(self) -> pd.DataFrame:
        """Every cell as text, the estimates above the notes. Its `to_csv` and `to_excel` save it.

        Examples
        --------
        >>> data = pd.DataFrame({"y": [1, 3, 2, 5, 4], "x": [0, 1, 2, 3, 4]})
        >>> dar.table([dar.regress("y ~ x", data)]).to_frame().loc["Rows"].tolist()
        ['5']
        """
        return pd.concat([self.estimates, self.notes])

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


def _as_latex(text: str) -> str:
    """Characters that LaTeX has no name for, such as Chinese, are kept for XeLaTeX."""
    from pylatexenc.latexencode import (
        RULE_DICT,
        UnicodeToLatexConversionRule,
        UnicodeToLatexEncoder,
    )

    own = UnicodeToLatexConversionRule(RULE_DICT, {ord(c): code for c, code in _LATEX.items()})
    encoder = UnicodeToLatexEncoder(conversion_rules=[own, "defaults"], unknown_char_warning=False)
    # A hyphen before a number is a minus sign.
    return re.sub(r"(?<![\w)}])-(?=\d|inf)", "$-$", encoder.unicode_to_latex(text))


def _as_markdown(text: str) -> str:
    """An underscore inside a word, and a bracket that opens no link, mean nothing there."""
    special = r"[\\`*|<>$~^&@]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[{])"
    return re.sub(special, r"\\\g<0>", " ".join(text.splitlines()))
