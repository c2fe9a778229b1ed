"""The change in a position's value between two days, by cause and by trade."""

import dataclasses
from typing import Any

import numpy as np

from jaxasian._base import extras
from jaxasian._base.tables import Report, Table
from jaxasian._results.estimate import Estimate
from jaxasian._results.plots import axes_or_new

CAUSES = (
    *("time", "fixings", "cash", "delta", "gamma", "volatilities", "rates", "correlations"),
    *("trades", "unexplained"),
)

_SHOWN = 10
"""Only so many trades are printed, which are those that changed most."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Explanation(Report):
    """The result of `explain`, for the `T` trades that are held on either day.

    Those of the earlier day come first, in their order. The page docs/risk.md defines the causes.

    Attributes:
        total: The position's value on the later day, less that on the earlier one.
        profit: The same without the parts `cash` and `trades`, which only move value about.
        by_cause: The parts of the total, which add up to it: `time`, `fixings`, `cash`, `delta`,
            `gamma`, `volatilities`, `rates`, `correlations`, `trades` and `unexplained`.
        by_trade: The same parts and the `total` for each trade's quantity, each of shape `(T,)`.
        by_spot: The part `delta`, by the earlier day's assets or futures contracts.
        elapsed: The years between the days.
        errors: The reason why each failed trade failed, by its place. It is left out throughout.

    Examples:
        >>> import jax, jaxasian as ja
        >>> swap, market = ja.AsianBasket([1.0], 70, kind="forward"), ja.BlackScholes(80, 0.2)
        >>> result = ja.explain(([], market), ([swap], market), key=jax.random.key(0))
        >>> print(f"{result.by_cause['trades'].value:.2f} {result.unexplained.value:.2f}")
        10.00 0.00
    """

    total: Estimate
    profit: Estimate
    by_cause: dict[str, Estimate]
    by_trade: dict[str, Estimate]
    by_spot: Estimate
    elapsed: float
    errors: dict[int, str]

    @property
    def unexplained(self) -> Estimate:
        """What the deltas and gammas miss of the move of the spots."""
        return self.by_cause["unexplained"]

    @property
    def gross_profit(self) -> float:
        """The sum of the sizes of the trades' profits and losses, to judge the unexplained by."""
        total, cash, trades = (
            np.asarray(self.by_trade[x].value) for x in ("total", "cash", "trades")
        )
        return float(np.nansum(abs(total - cash - trades)))

    def columns(self) -> dict[str, Any]:
        """The columns of `to_frame`, without pandas."""
        numbers = {
            name + end: np.asarray(x) + 0.0
            for name, part in self.by_trade.items()
            for end, x in (("", part.value), ("_stderr", part.stderr))
        }
        return numbers | {"error": [self.errors.get(i, "") for i in range(len(numbers["total"]))]}

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each trade, and each part followed by its error.

        Examples:
            >>> import jax, jaxasian as ja
            >>> day = [], ja.BlackScholes(80, 0.2)
            >>> list(ja.explain(day, day, key=jax.random.key(0)).to_frame())[:3]
            ['time', 'time_stderr', 'fixings']
        """
        totals = self.by_trade["total"]
        names = list(totals.labels(0) or range(len(totals.value)))
        return extras.require("pandas", "pandas").DataFrame(self.columns(), names)

    def plot(self, axes: Any = None) -> Any:
        """Draw the parts as steps to the total, on any Matplotlib `axes`, and return the figure.

        Examples:
            >>> import jax, jaxasian as ja
            >>> day = [], ja.BlackScholes(80, 0.2)
            >>> ja.explain(day, day, key=jax.random.key(0)).plot().axes[0].get_title()
            'Why the value of the position changed'
        """
        axes, parts = axes_or_new(axes, (7, 4.5)), self.by_cause | {"total": self.total}
        values = np.array([float(x.value) for x in parts.values()])
        starts = np.append(np.cumsum(values[:-1]) - values[:-1], 0.0)
        colors = [*np.where(values[:-1] < 0, "C3", "C0"), "0.4"]
        bars = axes.barh(list(parts), values, left=starts, color=colors)
        decimals = max(0, 3 - int(np.floor(np.log10(abs(values).max() or 1.0))))
        axes.bar_label(bars, [f"{round(x, decimals) + 0:,.{decimals}f}" for x in values], padding=3)
        axes.use_sticky_edges = False
        axes.margins(x=0.15)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.invert_yaxis()
        axes.set(xlabel="change in value", title="Why the value of the position changed")
        return axes.figure

    def parts(self) -> list[str | Table]:
        figures = self.by_cause | {"total": self.total, "profit": self.profit}
        parts: list[str | Table] = [
            Table(["cause", "change"], [[name, x.cells().item()] for name, x in figures.items()])
        ]
        totals, unexplained = self.by_trade["total"], self.by_trade["unexplained"]
        # Of a future, only rounding is left, far below the digits that its total shows.
        visible = abs(unexplained.value) > 1e-9 * abs(totals.value)
        left = dataclasses.replace(unexplained, value=visible * unexplained.value).cells()
        names, cells = totals.axis_names(0), totals.cells()
        largest = np.argsort(
            -np.nan_to_num(abs(np.asarray(totals.value)), nan=np.inf), kind="stable"
        )
        rows = [
            [names[i], *(("failed", "") if i in self.errors else (cells[i], left[i]))]
            for i in sorted(largest[:_SHOWN].tolist())
        ]
        rows += [[f"{len(names) - _SHOWN} more", "...", "..."]] * (len(names) > _SHOWN)
        parts += [Table(["trade", "total", "unexplained"], rows)] if rows else []
        if gross := self.gross_profit:
            share = abs(float(self.unexplained.value)) / gross
            parts.append(f"{100 * share:.2g}% of the gross profit and loss is unexplained.")
        failed = f"{len(self.errors)} of {len(names)} trades failed and are left out."
        return [*parts, failed] if self.errors else parts
