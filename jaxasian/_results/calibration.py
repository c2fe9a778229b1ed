"""The result of a calibration."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base import extras
from jaxasian._base.array_labels import attached
from jaxasian._base.pytree import record
from jaxasian._base.tables import Report, Table
from jaxasian._markets.market import Market


@record
class Calibration(Report):
    """The result of `calibrate`.

    Attributes:
        parameters: The fitted pytree.
        market: The fitted market, which is `make_market(parameters)`.
        residuals: The model's price less the quote, for each quote.
        converged: Whether no step can improve the fit, and no quote is an arbitrage.
        unreachable: For each quote, whether the best fit still misses it by more than the
            tolerance, or it is an arbitrage that no volatility or correlation could match.
        undetermined: A pytree like `parameters`. It is true for a parameter that can move by 4% of
            its starting size, or by 0.01 if that is more, while the prices stay within their error,
            either alone or together with other parameters.
        steps: The number of steps that were taken.

    Examples:
        >>> import jax, jaxasian as ja
        >>> call, key = ja.AsianBasket([1.0], strike=100, average="geometric"), jax.random.key(0)
        >>> fit = ja.calibrate(lambda x: ja.BlackScholes(100, x), 0.3, [call], [7.9656], key=key)
        >>> print(fit.converged, fit.undetermined, fit.unreachable)
        True False [False]
    """

    parameters: Any
    market: Market
    residuals: Array
    converged: Array
    unreachable: Array
    undetermined: Any
    steps: Array

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each fitted number.

        Examples:
            >>> import jax, jaxasian as ja
            >>> call, key = ja.AsianBasket([1.0], 100, average="geometric"), jax.random.key(0)
            >>> fit = ja.calibrate(lambda x: ja.BlackScholes(100, x), 0.3, [call], [8], key=key)
            >>> list(fit.to_frame())
            ['value', 'undetermined']
        """
        frame = extras.require("pandas", "pandas").DataFrame
        table = frame(self._numbers(), columns=["parameter", "value", "undetermined"])
        return table.set_index("parameter")

    def _numbers(self) -> list[tuple[str, float, bool]]:
        rows = []
        leaves = jax.tree.leaves_with_path(self.parameters)
        for (path, leaf), loose in zip(leaves, jax.tree.leaves(self.undetermined), strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
            for index, value in np.ndenumerate(np.asarray(leaf)):
                label = f"{name}[{_entry(leaf, index)}]" if index else name
                rows.append((label, float(value), bool(loose[index])))
        return rows

    def parts(self) -> list[str | Table]:
        if np.ndim(self.converged):  # A batch, from vmap.
            return [f"{name}: {value}" for name, value in vars(self).items() if name != "market"]
        rows = [[name, f"{x:.6f}", "undetermined" * loose] for name, x, loose in self._numbers()]
        missed = [
            [_entry(self.residuals, (i,)), f"{self.residuals[i]:+.4g}"]
            for i in np.flatnonzero(self.unreachable).tolist()
        ]
        return [
            f"{'Converged' if self.converged else 'NOT CONVERGED'} after {self.steps} steps; "
            f"the largest residual of {len(self.residuals)} is {abs(self.residuals).max():.2g}.",
            Table(["parameter", "value", ""], rows),
            *([Table(["unreachable quote", "model less quote"], missed)] if missed else []),
        ]


def _entry(array: Any, index: tuple[int, ...]) -> str:
    """Name an entry of an array by the labels that its input had, or else by its place."""
    axes = attached(array) or (None,) * len(index)
    return ", ".join(str(names[i] if names else i) for names, i in zip(axes, index, strict=True))
