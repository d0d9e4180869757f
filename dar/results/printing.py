"""How results print, as text and as HTML."""

import html
import sys
import unicodedata
from collections.abc import Sequence

import pandas as pd

Fact = tuple[str, str]
_SPELLED = {"±": "+/-", "…": "...", "×": "x", "−": "-", "²": "^2", "Û": "U-hat"}


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


class Printed:
    """A result that shows its summary at a prompt and in a notebook."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().html


def render(
    title: str, facts: Sequence[Fact], table: pd.DataFrame | None = None, note: str = ""
) -> Summary:
    width = max(len(label) for label, _ in facts)
    lines = [title, *(f"{label:<{width}}  {text}" for label, text in facts)]
    cell = '<td style="text-align: left">{}</td>'
    rows = (cell.format(f"<b>{label}</b>") + cell.format(escaped(text)) for label, text in facts)
    markup = f"<p><b>{escaped(title)}</b></p><table><tr>{'</tr><tr>'.join(rows)}</tr></table>"
    if table is not None and len(table):
        lines += ["", table.to_string(float_format="{:.5g}".format)]
        markup += _without_math(table.to_html(float_format="{:.5g}".format, border=0))
    if note:
        lines.append(note)
        markup += f"<p>{escaped(note)}</p>"
    result = Summary(printable("\n".join(lines)))
    result.html = f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
    return result


def printable(text: str) -> str:
    """The text with any character spelled out that the standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelled(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        name = unicodedata.name(character, "")
        if name.startswith("GREEK SMALL LETTER "):
            return name.split()[-1].lower().replace("lamda", "lambda")
        return _SPELLED.get(character) or character.encode("ascii", "backslashreplace").decode()

    return text if text.isascii() else "".join(map(spelled, text))


def escaped(text: str) -> str:
    return _without_math(html.escape(text))


def _without_math(markup: str) -> str:
    """A notebook would typeset whatever stands between two dollar signs of one text node."""
    return markup.replace("$", "<span>$</span>")
