"""The quotes that a file holds, ready to be fitted."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from jaxasian._calibration.heston_fit import fit_heston_vectors
from jaxasian._calibration.smile_fit import fit_vectors
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._results.heston_fit import HestonFit


class _Arguments(NamedTuple):
    expiries: np.ndarray
    strikes: np.ndarray
    implied_vols: np.ndarray
    forwards: np.ndarray
    weights: np.ndarray


class SmileQuotes(_Arguments):
    """The arguments of `fit_smile`, with an entry for each quote, as `read_quotes` returns them.

    It unpacks as those five vectors. The other attributes are no part of the tuple.

    Attributes:
        spreads: Each quote's ask less its bid in volatility, or the worth of the last digit of a
            single price. It is None if the file gives neither.
        skipped: The number of quotes that could not be used, for each reason.
        notes: Sentences on what was inferred from the file, such as forwards by put-call parity.
        dividends: The value at each expiry of the market's cash dividends still to come, or None.
        curve: The market's `FuturesCurve` that the quotes are on, or None.
        contracts: The position on it of each quote's contract, or None.

    Examples:
        >>> import jaxasian as ja
        >>> ja.SmileQuotes([1.0], [90.0], [0.2], [100.0], [1.0]).strikes
        [90.0]
    """

    spreads: np.ndarray | None = None
    skipped: Mapping[str, int] = MappingProxyType({})
    notes: Sequence[str] = ()
    dividends: np.ndarray | None = None
    curve: FuturesCurve | None = None
    contracts: np.ndarray | None = None

    def described(
        self, spreads: np.ndarray | None, skipped: Mapping[str, int], notes: Sequence[str]
    ) -> Self:
        """Set the attributes that are no part of the tuple."""
        self.spreads, self.skipped, self.notes = spreads, dict(skipped), tuple(notes)
        return self

    def _replace(self, **changes: Any) -> Self:
        copy = super()._replace(**changes)
        if np.shape(copy.strikes) == np.shape(self.strikes):
            vars(copy).update(vars(self))
        elif self.dividends is not None or self.curve is not None:
            raise ValueError("these quotes belong to a market: leave some out by a weight of 0")
        return copy.described(copy.spreads, self.skipped, self.notes)

    def fit(self) -> Any:
        """Fit a smile to the quotes. The result is a `SmileFit`, or on a `curve` a `FuturesFit`.

        Examples:
            >>> import jaxasian as ja
            >>> quotes = ja.SmileQuotes([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], 100, 1)
            >>> print(quotes.fit().converged)
            True
        """
        if self.curve is not None:
            options: Any = {"weights": self.weights, "spreads": self.spreads}
            return self.curve.fit_smiles(self.contracts, self.strikes, self.implied_vols, **options)
        return fit_vectors(self._vectors(), None)

    def fit_heston(self) -> HestonFit:
        """Fit Heston's parameters to the quotes, which must be on one asset.

        Examples:
            >>> import jaxasian as ja
            >>> quotes = ja.SmileQuotes([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], 100, 1)
            >>> print(quotes.fit_heston().parameters["rho"] < 0)
            True
        """
        if self.curve is not None:
            raise ValueError("these quotes are on futures contracts, but Heston is for one asset")
        return fit_heston_vectors(self._vectors(), None)

    def _vectors(self) -> dict[str, Any]:
        dividends = {} if self.dividends is None else {"dividends": self.dividends}
        return self._asdict() | {"spreads": self.spreads} | dividends
