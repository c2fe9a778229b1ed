"""The result of fitting a local correlation or a leverage."""

from typing import Any

import numpy as np
from jax import Array

from jaxasian._base.pytree import record, static
from jaxasian._base.tables import Table
from jaxasian._results.quote_fit import QuoteFit
from jaxasian._results.verdicts import Reason


@record
class MarketFit(QuoteFit):
    """The result of `fit_local_correlation` or `fit_leverage`. Printing it lists the misses.

    Attributes:
        market: The fitted market.
        residuals: The market's implied volatility less the quote, measured on fresh paths.
        stderr: The standard error of each residual, with the bias of the time steps.
        converged: Whether the fit succeeded, and reached every quote that it kept.
        assets: The assets whose options are listed in turn, if those are not all on one.

    The other attributes are those of `SmileFit`.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.LocalVolatility(100, ja.SSVI(0.2, -0.5, 0.8))
        >>> heston = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.5}
        >>> print(ja.fit_leverage(market, heston, 1.0, key=jax.random.key(0)).unreachable.any())
        False
    """

    market: Any
    residuals: Array
    stderr: Array
    converged: Array
    arbitrage: Array
    expiries: Array
    strikes: Array
    implied_vols: Array
    forwards: Array
    reason_codes: Array
    failure_code: Array
    assets: tuple[Any, ...] | None = static(default=None)

    @property
    def unreachable(self) -> Array:
        """For each quote, whether the fit kept it and yet misses it by far more than the noise."""
        return self.reason_codes == Reason.UNREACHABLE

    def to_frame(self) -> Any:
        """Make a pandas frame with a row for each option, its miss and the error of that.

        Examples:
            >>> import jax, jaxasian as ja
            >>> market = ja.LocalVolatility(100, ja.SSVI(0.2, -0.5, 0.8))
            >>> heston = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.5}
            >>> ja.fit_leverage(market, heston, 1.0, key=jax.random.key(0)).to_frame().shape
            (54, 8)
        """
        frame = super().to_frame()
        frame.insert(frame.columns.get_loc("residual") + 1, "stderr", np.asarray(self.stderr))
        if self.assets is not None:
            frame.insert(0, "asset", [self.assets[i] for i in self._owners()])
        return frame

    def parts(self) -> list[str | Table]:
        first, *rest = super().parts()
        if np.ndim(self.converged) or not (kept := self._codes() == Reason.KEPT).any():
            return [first, *rest]
        noise = np.asarray(self.stderr)[kept].mean()
        return [f"{first} Their mean standard error on fresh paths is {noise:.2g}.", *rest]

    def _groups(self) -> tuple[list[str], np.ndarray]:
        names, which = super()._groups()
        if self.assets is None:
            return names, which
        groups = [f"{x} of {y}" for y in self.assets for x in names]
        return groups, which + len(names) * self._owners()

    def _owners(self) -> np.ndarray:
        """The place of each option's asset."""
        return np.arange(len(self.stderr)) * len(self.assets or ()) // len(self.stderr)

    def _fitted(self, quotes: np.ndarray, strikes: np.ndarray) -> Any:
        """Join the volatilities that were measured. Nothing was measured beyond them."""
        from scipy.interpolate import PchipInterpolator  # Importing this would slow every start.

        which, vols = self._groups()[1], np.add(self.implied_vols, np.asarray(self.residuals))

        def joined(quote: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            own = (which == which[quote]) & np.isfinite(vols)
            given, first = np.unique(np.asarray(self.strikes)[own], return_index=True)
            if len(given) < 2:
                return np.full(len(wanted), vols[quote])
            return PchipInterpolator(given, np.asarray(vols)[own][first], extrapolate=False)(wanted)

        return list(map(joined, quotes, strikes))
