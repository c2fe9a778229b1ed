"""The result of fitting a smile."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import extras
from jaxasian._base.array_labels import attached
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import record
from jaxasian._results.tables import Report, Table
from jaxasian._results.verdicts import Failure, Reason
from jaxasian._smiles.spline_smile import SplineSmile

_CURVE_POINTS, _COLUMNS = 81, 4
_MARGIN = 0.15
"""A plot shows this share of the quoted range beyond each end, to show the extrapolation."""
_MOST_EXPIRIES, _MOST_QUOTES = 12, 6
"""The rows of the printed tables, which then fit on one screen."""


@record
class SmileFit(Report):
    """The result of `fit_smile`. Printing it lists the misses, and the quotes that it set aside.

    Attributes:
        smile: The fitted smile, for `LocalVolatility`.
        residuals: The smile's implied volatility less the quote, for each of the `Q` quotes.
        converged: Whether the fit succeeded. Bad quotes and small arbitrages do not make it false.
        arbitrage: For each quote, whether it is a leg of a vertical, butterfly or calendar
            arbitrage among the quotes that is worth more than its spread plus 1e-4 in volatility.
        expiries: The quotes' expiries in years.
        strikes: Their strikes.
        implied_vols: Their implied volatilities.
        forwards: Their forwards.
        reason_codes: The numbers behind `set_aside` and `reasons`.
        failure_code: The number behind `failure`.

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
    reason_codes: Array | None = None
    failure_code: Array | None = None

    @property
    def set_aside(self) -> Array:
        """For each quote, whether it was left out of the fit."""
        codes = jnp.zeros_like(self.arbitrage) if self.reason_codes is None else self.reason_codes
        return codes.astype(bool)

    @property
    def reasons(self) -> list[str]:
        """For each quote, a word or two on why it was set aside, or `""` if it was not."""
        return [Reason(code).label() for code in self._codes().tolist()]

    @property
    def failure(self) -> str:
        """Why the fit failed, or `""` if it converged."""
        code = ~np.asarray(self.converged) if self.failure_code is None else self.failure_code
        return Failure(int(code)).explanation()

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
        quotes = self.expiries, self.strikes, self.implied_vols, self.forwards
        (expiries, strikes, vols, forwards), aside = map(np.asarray, quotes), self._codes() > 0
        flags = np.asarray(self.arbitrage) & ~aside
        times = np.unique(expiries)
        columns = min(_COLUMNS, len(times))
        rows = math.ceil(len(times) / columns)
        if figure is None:
            size = max(5, 3 * columns), 0.8 + 2.3 * rows
            figure = extras.require("matplotlib.pyplot", "plot").figure(
                None, size, layout="constrained"
            )
        members = expiries == times[:, None]
        shown = [own & ~aside if (own & ~aside).any() else own for own in members]
        curves = np.array([_around(np.log(strikes / forwards)[own]) for own in shown])
        fitted = np.asarray(self.smile.implied_vol(times[:, None], curves))
        for index, (time, own) in enumerate(zip(times, members, strict=True)):
            axes = figure.add_subplot(rows, columns, index + 1, title=f"expiry {time:.4g}")
            axes.plot(
                forwards[own].mean() * np.exp(curves[index]), 100 * fitted[index], label="fit"
            )
            for marks, style, label in (
                (~flags & ~aside, "k.", "quote"),
                (flags, "r.", "arbitrage"),
                (aside, "C1x", "set aside"),
            ):
                if marks.any():
                    axes.plot(strikes[own & marks], 100 * vols[own & marks], style, label=label)
        figure.axes[-len(times)].legend(frameon=False)
        figure.supxlabel("strike")
        figure.supylabel("implied volatility, %")
        return figure

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each quote, its miss, and what is wrong with it.

        Example:
            >>> import jaxasian as ja
            >>> list(ja.fit_smile([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], 100).to_frame())
            ['expiry', 'strike', 'implied_vol', 'forward', 'residual', 'arbitrage', 'set_aside']
        """
        headings = "expiry", "strike", "implied_vol", "forward", "residual", "arbitrage"
        quotes = self.expiries, self.strikes, self.implied_vols, self.forwards
        columns: dict[str, Any]
        columns = dict(zip(headings, (*quotes, self.residuals, self.arbitrage), strict=True))
        columns["set_aside"] = self.reasons
        names = (attached(self.residuals) or (None,))[0]
        frame = extras.require("pandas", "pandas").DataFrame
        return frame({name: np.asarray(x) for name, x in columns.items()}, names and list(names))

    def parts(self) -> list[str | Table]:
        if np.ndim(self.converged):  # A batch, from vmap.
            return [f"{name}: {value}" for name, value in vars(self).items() if name != "smile"]
        codes, misses = self._codes(), abs(np.asarray(self.residuals))
        kept = misses[codes == Reason.KEPT]
        title = "Converged." if self.converged else f"NOT CONVERGED: {self.failure}."
        if kept.size:
            title += (
                f" The fit misses {kept.size:,} volatilities by {kept.mean():.2g} on average and "
                f"by {kept.max():.2g} at most."
            )
        parts: list[str | Table] = [title, self._by_expiry()]
        counts = zip(*np.unique(codes[codes != Reason.KEPT], return_counts=True), strict=True)
        lines = [
            f"{n:,} set aside as {Reason(x).label()}: {Reason(x).explanation()}." for x, n in counts
        ]
        if legs := np.count_nonzero(np.asarray(self.arbitrage) & (codes == Reason.KEPT)):
            lines.append(f"{legs:,} kept, but legs of an arbitrage, which no smile can match.")
        return [*parts, "\n".join(lines), self._suspects()] if lines else parts

    def _codes(self) -> np.ndarray:
        return np.asarray(self.set_aside if self.reason_codes is None else self.reason_codes, int)

    def _by_expiry(self) -> Table:
        """The misses of the quotes that were kept. With many expiries, a row covers several."""
        expiries, misses = np.asarray(self.expiries), abs(np.asarray(self.residuals))
        times, aside, rows = np.unique(expiries), self._codes() > 0, []
        for group in np.array_split(times, min(len(times), _MOST_EXPIRIES)):
            own = np.isin(expiries, group)
            kept, span = misses[own & ~aside], dict.fromkeys(f"{x:.4g}" for x in group[[0, -1]])
            sizes = [f"{kept.mean():.5f}", f"{kept.max():.5f}"] if kept.size else ["", ""]
            rows.append([" to ".join(span), str(own.sum()), str((own & aside).sum()), *sizes])
        return Table(["expiry", "quotes", "set aside", "mean miss", "largest miss"], rows)

    def _suspects(self) -> Table:
        """The marked quotes whose misses are worth the most money."""
        quotes = self.expiries, self.strikes, self.implied_vols, self.forwards, self.residuals
        expiries, strikes, vols, forwards, misses = map(np.asarray, quotes)
        codes, reasons = self._codes(), self.reasons
        (marked,) = np.nonzero((codes > 0) | np.asarray(self.arbitrage))
        distances = np.log(strikes / forwards) ** 2 / ((vols + misses) ** 2 * expiries)
        worth = abs(misses) * np.sqrt(expiries) * np.exp(-distances / 2)
        chosen = marked[np.lexsort((-worth[marked], codes[marked] == Reason.KEPT))[:_MOST_QUOTES]]
        rows = [
            [
                f"{expiries[i]:.4g}",
                f"{strikes[i]:.7g}",
                f"{vols[i]:.4f}",
                f"{misses[i]:+.5f}",
                reasons[i] or "arbitrage",
            ]
            for i in chosen
        ]
        if len(marked) > len(chosen):
            rows.append(["...", "", "", "", f"{len(marked) - len(chosen):,} more in to_frame()"])
        return Table(["expiry", "strike", "quote", "fit less quote", "why"], rows)


def _around(k: np.ndarray) -> np.ndarray:
    margin = max(_MARGIN * np.ptp(k), 0.01)
    return np.linspace(k.min() - margin, k.max() + margin, _CURVE_POINTS)
