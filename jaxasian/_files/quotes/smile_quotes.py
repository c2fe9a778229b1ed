"""The quotes that a file holds, ready to be fitted."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from jaxasian._calibration.smile_fit import fit_smile
from jaxasian._results.smile_fit import SmileFit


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
        spreads: Each quote's ask less its bid in volatility, or None if the file has none.
        skipped: The number of quotes that could not be used, for each reason.
        notes: Sentences on what was inferred from the file, such as forwards by put-call parity.

    Example:
        >>> import jaxasian as ja
        >>> ja.SmileQuotes([1.0], [90.0], [0.2], [100.0], [1.0]).strikes
        [90.0]
    """

    spreads: np.ndarray | None = None
    skipped: Mapping[str, int] = MappingProxyType({})
    notes: Sequence[str] = ()

    def described(
        self, spreads: np.ndarray | None, skipped: Mapping[str, int], notes: Sequence[str]
    ) -> Self:
        """Set the attributes that are no part of the tuple."""
        self.spreads, self.skipped, self.notes = spreads, dict(skipped), tuple(notes)
        return self

    def _replace(self, **changes: Any) -> Self:
        copy = super()._replace(**changes)
        same = np.shape(copy.strikes) == np.shape(self.strikes)
        return copy.described(self.spreads if same else None, self.skipped, self.notes)

    def fit(self) -> SmileFit:
        """Fit a smile to the quotes.

        Example:
            >>> import jaxasian as ja
            >>> quotes = ja.SmileQuotes([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], 100, 1)
            >>> print(quotes.fit().converged)
            True
        """
        return fit_smile(*self[:4], weights=self.weights, spreads=self.spreads)
