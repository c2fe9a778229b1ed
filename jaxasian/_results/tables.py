"""Numbers rounded to their errors, and tables for terminals and notebooks."""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasian._base.modes import standard_modes


def with_error(value: float, error: float) -> str:
    """`value ± error`, with two digits of the error and no digits of the value beyond them."""
    value, error = float(value), float(error)
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.6g} ± {error:.2g}"
    if error == 0:
        return f"{value + 0.0:.10g} ± 0"
    power = math.floor(math.log10(max(abs(value), error)))
    decimals = 1 - math.floor(math.log10(max(error, abs(value) * 1e-10)))
    if power < -4:
        return f"{value:.{decimals + power}e} ± {error:.1e}"
    shown = f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
    return (
        f"{shown} ± {error:.1e}"
        if decimals > 6
        else f"{shown} ± {round(error, decimals):.{max(decimals, 0)}f}"
    )


class Table(NamedTuple):
    """Rows of text under a header; the first column is a label."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        """Aligned columns."""
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows]
        return "\n".join("   ".join(line).rstrip() for line in lines)

    def html(self) -> str:
        """An HTML table."""

        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line("td", row) for row in self.rows)
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"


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
