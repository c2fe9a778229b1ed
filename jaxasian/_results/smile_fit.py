"""The result of fitting a smile."""

from typing import Any

import numpy as np
from jax import Array

from jaxasian._base.pytree import record
from jaxasian._results.quote_fit import QuoteFit
from jaxasian._smiles import black
from jaxasian._smiles.spline_smile import SplineSmile


class OneAssetFit(QuoteFit):
    """The fit of a model of one asset's price, less any cash `dividends`."""

    dividends: Array | None

    def _model_vols(self, times: np.ndarray, k: Any) -> Any:
        """The model's own implied volatilities, for a column of times and rows of log strikes."""
        raise NotImplementedError

    def _fitted(self, quotes: np.ndarray, strikes: np.ndarray) -> Any:
        times, forwards = np.asarray(self.expiries)[quotes], np.asarray(self.forwards)[quotes]
        if self.dividends is None:
            return self._model_vols(times, np.log(strikes / forwards))
        shares = np.asarray(self.dividends)[quotes] / forwards
        k = black.less_offset(np.log(strikes / forwards), shares)
        deviations = self._model_vols(times, k) * np.sqrt(times)
        return black.deviation_less_offset(k, deviations, shares / (shares - 1)) / np.sqrt(times)


@record
class SmileFit(OneAssetFit):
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
        dividends: The value at each quote's expiry of the cash dividends still to come, or None.

    Examples:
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
    dividends: Array | None = None

    def _model_vols(self, times: np.ndarray, k: Any) -> Any:
        return self.smile.implied_vol(times, k)
