"""A position's risk in the level, the skew and the curvature of its smiles."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from jaxasian._base import extras
from jaxasian._base.tables import Report, Table
from jaxasian._results.estimate import Estimate

_RISKS = "vega", "skew", "curvature"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SmileRisk(Report):
    """The result of `smile_risk`, with an entry for each expiry or contract of each asset.

    Each derivative is per 1.0 of volatility, so one point is a hundredth of it.

    Attributes:
        price: The value of the position.
        vega: Its derivative in the volatility at the money, with the whole smile moving along.
        skew: That in the 25-delta risk reversal, which is the call's volatility less the put's.
        curvature: That in the 25-delta butterfly, which is their mean less that at the money.
        errors: The reason why each failed trade failed, by its place. It is left out throughout.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> risk = ja.Estimate(np.ones(1), np.zeros(1)).labelled([("Brent", "Jul")])
        >>> print(ja.SmileRisk(ja.Estimate(2.0, 0.0), risk, risk, risk, {}))
        expiry       vega    skew   curvature
        Brent Jul   1 ± 0   1 ± 0       1 ± 0
    """

    price: Estimate
    vega: Estimate
    skew: Estimate
    curvature: Estimate
    errors: dict[int, str]

    def to_frame(self) -> Any:
        """Make a pandas frame of the three risks and their errors, indexed by asset and expiry.

        Examples:
            >>> import numpy as np, jaxasian as ja
            >>> risk = ja.Estimate(np.ones(1), np.zeros(1)).labelled([("Brent", "Jul")])
            >>> list(ja.SmileRisk(risk, risk, risk, risk, {}).to_frame().loc["Brent"].columns[:3])
            ['vega', 'vega_stderr', 'skew']
        """
        frame = extras.require("pandas", "pandas").DataFrame
        return frame(self.columns()).set_index(["asset", "expiry"])

    def columns(self) -> dict[str, list[Any]]:
        """The index and the numbers of `to_frame` by column, without pandas."""
        assets, expiries = map(list, zip(*self.vega.labels(0) or (), strict=True))
        return {"asset": assets, "expiry": expiries} | {
            name + end: np.asarray(getattr(getattr(self, name), part)).tolist()
            for name in _RISKS
            for end, part in (("", "value"), ("_stderr", "stderr"))
        }

    def parts(self) -> list[str | Table]:
        risks = [getattr(self, name) for name in _RISKS]
        names = list(map("{} {}".format, *list(self.columns().values())[:2]))
        sizes = np.abs([x.value for x in risks]).max(axis=0)
        rows = zip(names, *(x.cells() for x in risks), strict=True)
        table = Table(["expiry", *_RISKS], [*itertools.compress(rows, sizes >= 1e-6 * sizes.max())])
        failed = f"{len(self.errors)} of the trades failed. These figures are without them."
        return [table, failed] if self.errors else [table]
