"""A hedge, and the risk of a position without it and with it."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from jaxasian._base import extras
from jaxasian._base.labels import listed
from jaxasian._base.names import Names
from jaxasian._base.tables import Report, Table, in_use, with_error
from jaxasian._results.estimate import Estimate
from jaxasian._results.greeks import Greeks
from jaxasian._results.plots import axes_or_new


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Hedge(Report):
    """The result of `hedge`, for `H` instruments.

    Attributes:
        instruments: Their names, or their places if they have none.
        quantities: The units of each to buy, or if negative to sell, as an array of shape `(H,)`.
        stderr: The standard errors of those.
        before: The position's Greeks.
        after: Its Greeks together with the instruments, which are the risk that is left.
        spots: The prices of which 1% was weighed against one point of volatility.
        unspanned: The deltas and vegas that are left beyond their errors, largest first.
        repeated: For each instrument that adds nothing, the earlier ones that make up its risk.
        errors: The reason why each failed trade failed, by its place. It is left out throughout.

    Examples:
        >>> import jax, jaxasian as ja
        >>> swap = ja.AsianBasket([1.0], 70, kind="forward")
        >>> market = ja.BlackScholes({"A": 80}, 0.2)
        >>> result = ja.hedge(swap, market, ["A"], key=jax.random.key(0), quantities=[50])
        >>> print(f"{result.quantities[0]:.1f} {abs(result.after.delta.value[0]):.1f}")
        -50.0 0.0
    """

    instruments: Names
    quantities: Any
    stderr: Any
    before: Greeks
    after: Greeks
    spots: np.ndarray
    unspanned: list[str]
    repeated: dict[Any, list[Any]]
    errors: dict[int, str]

    def doubts(self) -> list[str]:
        """Say which instruments add nothing, and which risks are left."""
        found = [
            f"instrument {name!r} only repeats {listed(others)}, and so is not traded"
            if others
            else f"instrument {name!r} has no delta or vega beyond its error, and so is not traded"
            for name, others in self.repeated.items()
        ]
        left = f"the instruments cannot span the risk, and leave {listed(self.unspanned)}"
        return [*found, left] if self.unspanned else found

    def columns(self) -> dict[str, Any]:
        """The columns of `to_frame`, without pandas."""
        return {"quantity": self.quantities, "quantity_stderr": self.stderr}

    def to_frame(self) -> Any:
        """Make a pandas frame of the quantities and their errors, with a row for each instrument.

        Examples:
            >>> import jax, jaxasian as ja
            >>> result = ja.hedge([], ja.BlackScholes({"A": 80}, 0.2), ["A"], key=jax.random.key(0))
            >>> result.to_frame().loc["A"].to_dict()
            {'quantity': 0.0, 'quantity_stderr': 0.0}
        """
        frame = extras.require("pandas", "pandas").DataFrame(self.columns(), list(self.instruments))
        return frame.rename_axis("instrument")

    def plot(self, axes: Any = None) -> Any:
        """Draw each risk before and after, on any Matplotlib `axes`, and return the figure.

        Examples:
            >>> import jax, jaxasian as ja
            >>> result = ja.hedge([], ja.BlackScholes({"A": 80}, 0.2), ["A"], key=jax.random.key(0))
            >>> result.plot().axes[0].get_title()
            'The risk before and after the hedge'
        """
        names, before, after, shown = self._risks("delta", "vega")
        units = np.append(self.spots, np.ones(len(names) - len(self.spots)))[shown] / 100
        axes, places = axes_or_new(axes, (7, 1.5 + 0.3 * max(len(units), 6))), np.arange(len(units))
        for label, risk, offset in ("before", before, -0.2), ("after", after, 0.2):
            axes.barh(places + offset, units * risk.value[shown], 0.4, label=label)
        axes.set_yticks(places, list(itertools.compress(names, shown)), parse_math=False)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.invert_yaxis()
        axes.legend()
        label = "profit from 1% on the spot, or from one point on the volatility"
        axes.set(xlabel=label, title="The risk before and after the hedge")
        return axes.figure

    def parts(self) -> list[str | Table]:
        amounts = zip(
            map(str, self.instruments), map(with_error, self.quantities, self.stderr), strict=True
        )
        names, before, after, shown = self._risks("delta", "vega", "gamma")
        rows = itertools.compress(zip(names, before.cells(), after.cells(), strict=True), shown)
        notes = [f"{x[0].upper()}{x[1:]}." for x in self.doubts()]
        if self.errors:
            notes.append(
                f"{len(self.errors)} of the trades failed. These figures are without them."
            )
        tables = (
            Table(["instrument", "quantity"], [*amounts]),
            Table(["risk", "before", "after"], [*rows]),
        )
        return [*tables, "\n".join(notes)] if notes else [*tables]

    def _risks(self, *greeks: str) -> tuple[list[str], Estimate, Estimate, np.ndarray]:
        """Name some Greeks' entries, list them before and after, and mark those that are in use."""

        def entries(of: Greeks, field: str) -> Any:
            tables = (np.asarray(getattr(getattr(of, x), field)) for x in greeks)
            return np.concatenate([np.diag(x) if x.ndim == 2 else x for x in tables])

        before, after = (
            Estimate(entries(x, "value"), entries(x, "stderr")) for x in (self.before, self.after)
        )
        names = [f"{x} {y}" for x in greeks for y in getattr(self.before, x).axis_names(0)]
        return names, before, after, in_use(before, after)
