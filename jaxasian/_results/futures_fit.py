"""The result of fitting the smiles of a futures curve."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base.pytree import record
from jaxasian._base.tables import Table
from jaxasian._results.quote_fit import QuoteFit
from jaxasian._smiles.smile_curve import SmileCurve

_NEGLIGIBLE = 1e-4
"""A smaller chance of a negative price is not printed."""


@record
class FuturesFit(QuoteFit):
    """The result of `FuturesCurve.fit_smiles`. Printing it lists the misses by contract.

    Attributes:
        curve: The curve with its smiles, for `Futures`.
        contracts: The position of each quote's contract.

    The other attributes and the methods are those of a `SmileFit`.

    Examples:
        >>> import jaxasian as ja
        >>> curve = ja.FuturesCurve([0.5], {"Jul": 80}, short_vol=0.4)
        >>> fit = curve.fit_smiles(["Jul"] * 3, [65, 80, 95], [0.38, 0.35, 0.34])
        >>> print(fit.converged, fit.negative_chances[0] < 1e-6)
        True True
    """

    curve: SmileCurve
    residuals: Array
    converged: Array
    arbitrage: Array
    contracts: Any
    expiries: Array
    strikes: Array
    implied_vols: Array
    forwards: Array
    reason_codes: Array
    failure_code: Array

    grouped_by = "contract"

    @property
    def negative_chances(self) -> Array:
        """The chance that each contract expires below 0, or below `-shift` if it has one."""
        return _negative_chances(self.curve)

    def parts(self) -> list[str | Table]:
        if np.ndim(self.converged) or not self.converged:
            return super().parts()
        chances, notes = np.asarray(self.negative_chances), []
        quoted = np.asarray(self.contracts)[~np.asarray(self.set_aside)]
        if names := [self._name(i) for i in range(len(chances)) if i not in quoted]:
            listed = ", ".join(names if len(names) < 6 else [*names[:3], "...", names[-1]])
            notes.append(f"With no quotes, these take their neighbours' smiles: {listed}.")
        if chances.max() > _NEGLIGIBLE:
            name = self._name(int(chances.argmax()))
            notes.append(f"The chance of a negative price is up to {chances.max():.1g}, in {name}.")
        return [*super().parts(), *["\n".join(notes)] * bool(notes)]

    def _groups(self) -> tuple[list[str], np.ndarray]:
        places, which = np.unique(np.asarray(self.contracts), return_inverse=True)
        return list(map(self._name, places)), which

    def _shift(self) -> float:
        return float(self.curve.displacement)

    def _fitted(self, quotes: np.ndarray, strikes: np.ndarray) -> Any:
        return self.curve.implied_vol(np.asarray(self.contracts)[quotes], strikes)

    def _name(self, place: int) -> str:
        return str((self.curve.labels or range(place + 1))[place])


_negative_chances = jax.jit(SmileCurve.negative_chances)
