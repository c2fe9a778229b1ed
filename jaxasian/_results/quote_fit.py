"""Reporting and plotting how a model fits the implied volatilities of European options."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import extras
from jaxasian._base.array_labels import attached
from jaxasian._base.modes import standard_modes
from jaxasian._base.tables import Report, Table
from jaxasian._results.verdicts import Failure, Reason

_CURVE_POINTS = 81
"""So many points make a plotted smile look smooth."""
_COLUMNS = 4
"""A plot has at most so many panels side by side."""
_MARGIN = 0.15
"""A plot shows this share of the quoted range beyond each end, to show the extrapolation."""
_MOST_EXPIRIES = 12
"""A printed table lists at most so many expiries, so that it fits on one screen."""
_MOST_QUOTES = 6
"""It lists at most so many of the quotes that were set aside."""


class QuoteFit(Report):
    """What the results of all fits to implied volatilities share. `SmileFit` has the fields."""

    residuals: Array
    converged: Array
    arbitrage: Array
    expiries: Array
    strikes: Array
    implied_vols: Array
    forwards: Array
    reason_codes: Array | None
    failure_code: Array | None

    grouped_by: ClassVar[str] = "expiry"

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

        Examples:
            >>> import jaxasian as ja
            >>> fit = ja.fit_smile([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], forwards=100)
            >>> fit.plot().axes[0].get_title()
            'expiry 1'
        """
        (strikes, vols), aside = (
            map(np.asarray, (self.strikes, self.implied_vols)),
            self._codes() > 0,
        )
        flags = np.asarray(self.arbitrage) & ~aside
        (names, which), shift = self._groups(), self._shift()
        columns = min(_COLUMNS, len(names))
        rows = math.ceil(len(names) / columns)
        if figure is None:
            size = max(5, 3 * columns), 0.8 + 2.3 * rows
            figure = extras.require("matplotlib.pyplot", "plot").figure(
                None, size, layout="constrained"
            )
        members = which == np.arange(len(names))[:, None]
        shown = [own & ~aside if (own & ~aside).any() else own for own in members]
        curves = np.exp([_around(np.log(strikes[own] + shift)) for own in shown]) - shift
        fitted = np.asarray(self._fitted(members.argmax(axis=1)[:, None], curves))
        for index, (name, own) in enumerate(zip(names, members, strict=True)):
            axes = figure.add_subplot(rows, columns, index + 1, title=f"{self.grouped_by} {name}")
            axes.plot(curves[index], 100 * fitted[index], label="fit")
            for marks, style, label in (
                (~flags & ~aside, "k.", "quote"),
                (flags, "r.", "arbitrage"),
                (aside, "C1x", "set aside"),
            ):
                if marks.any():
                    axes.plot(strikes[own & marks], 100 * vols[own & marks], style, label=label)
        figure.axes[-len(names)].legend(frameon=False)
        figure.supxlabel("strike")
        figure.supylabel("implied volatility, %")
        return figure

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each quote, its miss, and what is wrong with it.

        Examples:
            >>> import jaxasian as ja
            >>> list(ja.fit_smile([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], 100).to_frame())
            ['expiry', 'strike', 'implied_vol', 'forward', 'residual', 'arbitrage', 'set_aside']
        """
        headings = "expiry", "strike", "implied_vol", "forward", "residual", "arbitrage"
        quotes = self.expiries, self.strikes, self.implied_vols, self.forwards
        groups, which = self._groups()
        columns: dict[str, Any] = {self.grouped_by: np.array(groups)[which]}
        columns |= dict(zip(headings, (*quotes, self.residuals, self.arbitrage), strict=True))
        columns["set_aside"] = self.reasons
        names = (attached(self.residuals) or (None,))[0]
        frame = extras.require("pandas", "pandas").DataFrame
        return frame({name: np.asarray(x) for name, x in columns.items()}, names and list(names))

    def parts(self) -> list[str | Table]:
        if np.ndim(self.converged):  # A batch, from vmap.
            return [f"{name}: {value}" for name, value in list(vars(self).items())[1:]]
        codes, misses = self._codes(), abs(np.asarray(self.residuals))
        kept = misses[codes == Reason.KEPT]
        title = "Converged." if self.converged else f"NOT CONVERGED: {self.failure}."
        if kept.size:
            title += (
                f" The fit misses {kept.size:,} volatilities by {kept.mean():.2g} on average and "
                f"by {kept.max():.2g} at most."
            )
        parts: list[str | Table] = [title, self._by_group()]
        counts = zip(*np.unique(codes[codes != Reason.KEPT], return_counts=True), strict=True)
        lines = [
            f"{n:,} set aside as {Reason(x).label()}: {Reason(x).explanation()}." for x, n in counts
        ]
        if legs := np.count_nonzero(np.asarray(self.arbitrage) & (codes == Reason.KEPT)):
            lines.append(f"{legs:,} kept, but legs of an arbitrage, which no smile can match.")
        return [*parts, "\n".join(lines), self._suspects()] if lines else parts

    def _codes(self) -> np.ndarray:
        return np.asarray(self.set_aside if self.reason_codes is None else self.reason_codes, int)

    def _groups(self) -> tuple[list[str], np.ndarray]:
        """The names of the groups that quotes are shown in, and the group of each quote."""
        times, which = np.unique(np.asarray(self.expiries), return_inverse=True)
        return [f"{time:.4g}" for time in times], which

    def _shift(self) -> float:
        """What is added to strikes and forwards before Black's formula applies."""
        return 0.0

    def _fitted(self, quotes: np.ndarray, strikes: np.ndarray) -> Any:
        """The model's volatilities for options like the quotes at these places, at any strikes."""
        raise NotImplementedError

    def _by_group(self) -> Table:
        """The misses of the quotes that were kept. With many groups, a row covers several."""
        (names, which), misses = self._groups(), abs(np.asarray(self.residuals))
        aside, rows = self._codes() > 0, []
        for group in np.array_split(range(len(names)), min(len(names), _MOST_EXPIRIES)):
            own = np.isin(which, group)
            kept, span = misses[own & ~aside], dict.fromkeys(names[i] for i in group[[0, -1]])
            sizes = [f"{kept.mean():.5f}", f"{kept.max():.5f}"] if kept.size else ["", ""]
            rows.append([" to ".join(span), str(own.sum()), str((own & aside).sum()), *sizes])
        return Table([self.grouped_by, "quotes", "set aside", "mean miss", "largest miss"], rows)

    def _suspects(self) -> Table:
        """The marked quotes whose misses are worth the most money."""
        quotes = self.expiries, self.strikes, self.implied_vols, self.forwards, self.residuals
        expiries, strikes, vols, forwards, misses = map(np.asarray, quotes)
        codes, reasons, (names, which) = self._codes(), self.reasons, self._groups()
        (marked,) = np.nonzero((codes > 0) | np.asarray(self.arbitrage))
        k = np.log((strikes + self._shift()) / (forwards + self._shift()))
        distances = k**2 / ((vols + misses) ** 2 * expiries)
        worth = abs(misses) * np.sqrt(expiries) * np.exp(-distances / 2)
        chosen = marked[np.lexsort((-worth[marked], codes[marked] == Reason.KEPT))[:_MOST_QUOTES]]
        rows = [
            [
                names[which[i]],
                f"{strikes[i]:.7g}",
                f"{vols[i]:.4f}",
                f"{misses[i]:+.5f}",
                reasons[i] or "arbitrage",
            ]
            for i in chosen
        ]
        if len(marked) > len(chosen):
            rows.append(["...", "", "", "", f"{len(marked) - len(chosen):,} more in to_frame()"])
        return Table([self.grouped_by, "strike", "quote", "fit less quote", "why"], rows)


def _around(k: np.ndarray) -> np.ndarray:
    margin = max(_MARGIN * np.ptp(k), 0.01)
    return np.linspace(k.min() - margin, k.max() + margin, _CURVE_POINTS)
