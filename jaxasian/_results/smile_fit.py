"""The result of fitting a smile."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxasian._base import extras
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import record
from jaxasian._base.tags import attached
from jaxasian._results.tables import Report, Table
from jaxasian._smiles.spline_smile import SplineSmile

_CURVE_POINTS, _COLUMNS = 81, 4
_MARGIN = 0.15
"""A plot shows this share of the quoted range beyond each end, to show the extrapolation."""


@record
class SmileFit(Report):
    """The result of `fit_smile`. Printing it lists the misses by expiry, and any arbitrage.

    Attributes:
        smile: The fitted smile, for `LocalVolatility`.
        residuals: The smile's implied volatility less the quote, for each of the `Q` quotes.
        converged: Whether no step can improve the fit. An arbitrage does not make it false.
        arbitrage: For each quote, whether it is a leg of a vertical, butterfly or calendar
            arbitrage among the quotes that is worth more than 1e-4 in volatility.
        expiries: The quotes' expiries in years.
        strikes: Their strikes.
        implied_vols: Their implied volatilities.
        forwards: Their forwards.

    Example:
        >>> import jaxasian as ja
        >>> print(ja.fit_smile([1, 1, 1], [95, 100, 105], [0.2, 0.25, 0.2], 100).arbitrage)
        [ True  True  True]
    """

    smile: SplineSmile
    residuals: Array
    converged: Array
    arbitrage: Array
    expiries: Array
    strikes: Array
    implied_vols: Array
    forwards: Array

    @standard_modes()
    def plot(self, figure: Any = None) -> Any:
        """Plot the quotes against the fit, with a panel for each expiry, and return the figure.

        It draws on the Matplotlib `figure` if one is given, and needs the `plot` extra.

        Example:
            >>> import jaxasian as ja
            >>> fit = ja.fit_smile([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], forwards=100)
            >>> fit.plot().axes[0].get_title()
            'expiry 1'
        """
        expiries, strikes, vols, forwards, flags = map(
            np.asarray,
            (self.expiries, self.strikes, self.implied_vols, self.forwards, self.arbitrage),
        )
        times = np.unique(expiries)
        columns = min(_COLUMNS, len(times))
        rows = math.ceil(len(times) / columns)
        if figure is None:
            size = max(5, 3 * columns), 0.8 + 2.3 * rows
            figure = extras.require("matplotlib.pyplot", "plot").figure(
                None, size, layout="constrained"
            )
        members = expiries == times[:, None]
        curves = np.array([_around(np.log(strikes / forwards)[own]) for own in members])
        fitted = np.asarray(self.smile.implied_vol(times[:, None], curves))
        for index, (time, own) in enumerate(zip(times, members, strict=True)):
            axes = figure.add_subplot(rows, columns, index + 1, title=f"expiry {time:.4g}")
            axes.plot(
                forwards[own].mean() * np.exp(curves[index]), 100 * fitted[index], label="fit"
            )
            axes.plot(strikes[own & ~flags], 100 * vols[own & ~flags], "k.", label="quote")
            if flags.any():
                axes.plot(strikes[own & flags], 100 * vols[own & flags], "rx", label="arbitrage")
        figure.axes[-len(times)].legend(frameon=False)
        figure.supxlabel("strike")
        figure.supylabel("implied volatility, %")
        return figure

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each quote, its miss, and whether it is an arbitrage.

        Example:
            >>> import jaxasian as ja
            >>> list(ja.fit_smile([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], 100).to_frame())
            ['expiry', 'strike', 'implied_vol', 'forward', 'residual', 'arbitrage']
        """
        headings = "expiry", "strike", "implied_vol", "forward", "residual", "arbitrage"
        quotes = self.expiries, self.strikes, self.implied_vols, self.forwards
        columns = dict(zip(headings, (*quotes, self.residuals, self.arbitrage), strict=True))
        names = (attached(self.residuals) or (None,))[0]
        frame = extras.require("pandas", "pandas").DataFrame
        return frame({name: np.asarray(x) for name, x in columns.items()}, names and list(names))

    def parts(self) -> list[str | Table]:
        if np.ndim(self.converged):  # A batch, from vmap.
            return [f"{name}: {value}" for name, value in vars(self).items() if name != "smile"]
        expiries, misses = np.asarray(self.expiries), abs(np.asarray(self.residuals))
        rows = [
            [f"{time:.4g}", str(len(own)), f"{own.mean():.5f}", f"{own.max():.5f}"]
            for time in np.unique(expiries)
            for own in [misses[expiries == time]]
        ]
        parts: list[str | Table] = [
            f"{'Converged' if self.converged else 'NOT CONVERGED'}. The fit misses {len(misses)} "
            f"volatilities by {misses.mean():.2g} on average and by {misses.max():.2g} at most.",
            Table(["expiry", "quotes", "mean miss", "largest miss"], rows),
        ]
        columns = map(np.asarray, (expiries, self.strikes, self.implied_vols, self.residuals))
        legs = [
            [f"{time:.4g}", f"{strike:.7g}", f"{vol:.4f}", f"{miss:+.5f}"]
            for flag, time, strike, vol, miss in zip(
                np.asarray(self.arbitrage), *columns, strict=True
            )
            if flag
        ]
        if legs:
            parts.append("These quotes are legs of an arbitrage, which no smile can match:")
            parts.append(Table(["expiry", "strike", "quote", "fit less quote"], legs))
        return parts


def _around(k: np.ndarray) -> np.ndarray:
    margin = max(_MARGIN * np.ptp(k), 0.01)
    return np.linspace(k.min() - margin, k.max() + margin, _CURVE_POINTS)
