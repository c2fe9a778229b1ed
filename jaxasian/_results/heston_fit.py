"""The result of fitting Heston's parameters."""

from typing import Any

import numpy as np
from jax import Array

from jaxasian._base.compilation import quick_jit
from jaxasian._base.pytree import record
from jaxasian._base.tables import Table
from jaxasian._dynamics.heston_law import Parameters, implied_vols
from jaxasian._results.smile_fit import OneAssetFit

_implied_vols = quick_jit(implied_vols)


@record
class HestonFit(OneAssetFit):
    """The result of `fit_heston`. Printing it lists the parameters, and then the misses.

    Attributes:
        parameters: A dictionary of `v0`, `kappa`, `theta`, `xi` and `rho`, for `Heston`.

    The other attributes are those of `SmileFit`.

    Examples:
        >>> import jaxasian as ja
        >>> fit = ja.fit_heston([1, 1, 1], [80, 100, 120], [0.24, 0.2, 0.18], forwards=100)
        >>> print(abs(fit.residuals).max() < 1e-4)
        True
    """

    parameters: dict[str, Array]
    residuals: Array
    converged: Array
    arbitrage: Array
    expiries: Array
    strikes: Array
    implied_vols: Array
    forwards: Array
    reason_codes: Array
    failure_code: Array
    dividends: Array | None = None

    def parts(self) -> list[str | Table]:
        first, *rest = super().parts()
        if np.ndim(self.converged):
            return [first, *rest]
        row = [f"{self.parameters[name]:.5g}" for name in Parameters._fields]
        return [first, Table(list(Parameters._fields), [row]), *rest]

    def _model_vols(self, times: np.ndarray, k: Any) -> Any:
        return _implied_vols(Parameters(**self.parameters), times[:, 0], k)
