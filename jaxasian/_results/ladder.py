"""A position's profit and loss under moves of spots and volatilities."""

import dataclasses
from typing import Any

import numpy as np

from jaxasian._base.tables import Report, Table
from jaxasian._results.estimate import Estimate
from jaxasian._results.plots import axes_or_new


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Ladder(Report):
    """The result of `ladder`, which prints as a table.

    Attributes:
        spot_moves: The `S` relative moves of the spots.
        vol_moves: The `V` absolute moves of the volatilities.
        profit: The change in the position's value for each pair of moves, of shape `(S, V)`.
        errors: The reason why each failed trade failed, by its place. It is left out throughout.

    Examples:
        >>> import jax, jaxasian as ja
        >>> call = ja.AsianBasket([1.0], 100, average="geometric")
        >>> ja.ladder([call], ja.BlackScholes(100, 0.2), key=jax.random.key(0)).profit.value.shape
        (7, 3)
    """

    spot_moves: np.ndarray
    vol_moves: np.ndarray
    profit: Estimate
    errors: dict[int, str]

    def to_frame(self) -> Any:
        """Make a pandas frame of the profits and their errors, indexed by the two moves.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> ja.Ladder([0.1], [0.0], ja.Estimate(*np.ones((2, 1, 1))), {}).to_frame().index.names
            FrozenList(['spot_move', 'vol_move'])
        """
        axes = (tuple(np.ravel(x).tolist()) for x in (self.spot_moves, self.vol_moves))
        return self.profit.labelled(*axes).to_frame().rename_axis(["spot_move", "vol_move"])

    def plot(self, axes: Any = None) -> Any:
        """Draw the profits as a heat map, on any Matplotlib `axes`, and return the figure.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> ladder = ja.Ladder([0.1], [0.0], ja.Estimate(*np.ones((2, 1, 1))), {})
            >>> ladder.plot().axes[0].get_title()
            'Profit and loss of the position'
        """
        values, (spots, vols) = np.asarray(self.profit.value).T, self._names()
        size = max(5.0, 2 + 1.0 * len(spots)), max(2.5, 1.4 + 0.6 * len(vols))
        axes = axes_or_new(axes, size)
        most = abs(values).max() or 1.0
        image = axes.imshow(values, "RdBu", vmin=-most, vmax=most, origin="lower", aspect="auto")
        decimals = max(0, 2 - int(np.floor(np.log10(most))))
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * most else "black"
            axes.text(column, row, f"{value:,.{decimals}f}", ha="center", va="center", color=colour)
        axes.set_xticks(range(len(spots)), spots)
        axes.set_yticks(range(len(vols)), vols)
        axes.set(
            xlabel="move of the spots",
            ylabel="move of the volatilities",
            title="Profit and loss of the position",
        )
        axes.figure.colorbar(image)
        return axes.figure

    def parts(self) -> list[str | Table]:
        spots, vols = self._names()
        rows = [[name, *row] for name, row in zip(spots, self.profit.cells(), strict=True)]
        table = Table(["spot", *(f"vol {name}" for name in vols)], rows)
        failed = f"{len(self.errors)} of the trades failed. These figures are without them."
        return [table, failed] if self.errors else [table]

    def _names(self) -> tuple[list[str], list[str]]:
        moves = self.spot_moves, self.vol_moves  # `linspace` can leave 1e-17 in place of 0.
        spots, vols = ([f"{round(100 * float(x), 6) + 0:+g}" for x in each] for each in moves)
        return [f"{x}%" for x in spots], [f"{x} points" for x in vols]
