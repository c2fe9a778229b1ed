"""Numbers rounded to their errors, and tables for terminals and notebooks."""

import html
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasian._base.modes import standard_modes

_DIGITS = 7


def with_error(value: float, error: float) -> str:
    """`value ± error`, with two digits of the error, and at most seven of the value."""
    value, error = float(value), float(error)
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.6g} ± {error:.2g}"
    if error == 0:
        return f"{value + 0.0:.{_DIGITS}g} ± 0"
    power = math.floor(math.log10(max(abs(value), error)))
    resolved = 1 - math.floor(math.log10(error))
    decimals = min(resolved, max(_DIGITS - 1 - power, 0))
    if power < -4:
        return f"{value:.{decimals + power}e} ± {error:.1e}" if value else f"0 ± {error:.1e}"
    shown = f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
    if resolved > min(decimals, 6):
        return f"{shown} ± {error:.2g}" if error >= 1e-4 else f"{shown} ± {error:.1e}"
    return f"{shown} ± {round(error, decimals):.{max(decimals, 0)}f}"


class Table(NamedTuple):
    """Rows of text under a header; the first column is a label."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        """Aligned columns, in which the decimal points and the errors line up."""
        columns = [_line_up(column) for column in zip(*self.rows, strict=True)]
        rows = [self.header, *zip(*columns, strict=True)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
        return "\n".join("   ".join(line).rstrip() for line in lines)

    def html(self, style: str = "") -> str:
        """An HTML table, of any CSS class."""

        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line("td", row) for row in self.rows)
        opening = f'<table class="{style}">' if style else "<table>"
        return f"{opening}<thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"


def _line_up(cells: Sequence[str]) -> list[str]:
    """Pad the cells that are a value and its error to the same widths in all three parts."""
    matches = [re.fullmatch(r"(-?\w+)(\S*) ± (\S+)", cell) for cell in cells]
    whole, fraction, error = (max((len(x[i]) for x in matches if x), default=0) for i in (1, 2, 3))
    return [
        f"{x[1]:>{whole}}{x[2]:<{fraction}} ± {x[3]:<{error}}" if x else cell
        for x, cell in zip(matches, cells, strict=True)
    ]


def in_use(*estimates: Any) -> np.ndarray:
    """Mark the rows that are worth showing, given a vector of estimates for each column.

    A row is left out if its first estimate is exactly 0 and the others are 0 within their noise. If
    that goes for every row, all are shown.
    """
    values, errors = (np.abs([getattr(x, name) for x in estimates]) for name in ("value", "stderr"))
    negligible = values <= 5 * errors + 1e-6 * values.max(axis=1, keepdims=True, initial=0)
    used = (values[0] != 0) | (errors[0] != 0) | ~negligible.all(axis=0)
    return used | ~used.any()


class Report:
    """A result that shows itself as text and tables, once it holds plain numbers."""

    def parts(self) -> list[str | Table]:
        """The paragraphs and tables that show this result."""
        raise NotImplementedError

    @staticmethod
    def as_text(parts: Sequence[str | Table]) -> str:
        """Join paragraphs and tables for a terminal."""
        return "\n\n".join(part if isinstance(part, str) else part.text() for part in parts)

    def _printable_parts(self) -> list[str | Table]:
        plain = (jax.Array, np.ndarray, np.generic, float, int, str)
        shown = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        leaves: list[Any] = jax.tree.leaves(shown)
        if all(isinstance(x, plain) and not isinstance(x, jax.core.Tracer) for x in leaves):
            with standard_modes():
                return self.parts()
        fields = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return [f"{type(self).__name__}({fields})"]

    def __repr__(self) -> str:
        return self.as_text(self._printable_parts())

    def _repr_html_(self) -> str:
        return "".join(
            f"<pre>{html.escape(part)}</pre>" if isinstance(part, str) else part.html()
            for part in self._printable_parts()
        )
