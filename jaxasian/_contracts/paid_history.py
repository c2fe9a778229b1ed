"""The fixings of the periods that strips have dropped, gathered for a barrier around them."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from jaxasian._base.assets import AFTER_FIRST, Named
from jaxasian._base.checks import Numbers, as_array, as_labelled
from jaxasian._base.labels import Labelled
from jaxasian._base.notices import warn
from jaxasian._base.pytree import record
from jaxasian._contracts.periods import PaidFixings, PeriodNames
from jaxasian._contracts.strip import Strip


@record
class PaidHistory(Named):
    """Sorted past `times`, and the `fixings` at those, of shape `(P, M)`."""

    times: Numbers
    fixings: Numbers

    asset_axes: ClassVar = {"fixings": AFTER_FIRST}

    def __post_init__(self) -> None:
        vars(self).update(times=as_array("times", self.times, 1))
        vars(self).update(fixings=as_labelled("fixings", self.fixings, 2))
        self.settle_names()

    @classmethod
    def of(cls, option: Any) -> "PaidHistory | None":
        """Join the paid periods of all strips in a contract, if they have any fixings."""
        strips = list(paid_periods(option))
        if unknown := min((x.unknown for x in strips if x.unknown), default=None):
            warn(
                f"the strip has no fixing for {unknown}, in a period that has been paid, so the "
                "barrier is taken not to have been hit then: give the strip its whole history"
            )
        rows = [
            (time, Labelled(np.array(prices), (strip.assets,)))
            for strip in strips
            for time, prices in zip(strip.times, strip.prices, strict=True)
        ]
        if not rows:
            return None
        times, table = (
            np.array([x for x, _ in rows]),
            as_labelled("fixings", [x for _, x in rows], 2),
        )
        distinct, first, which = np.unique(times, return_index=True, return_inverse=True)
        prices = np.asarray(table.values)
        if (differs := (prices != prices[first][which]).any(axis=1)).any():
            raise ValueError(
                f"the strips under the barrier have different fixings for the date that is "
                f"{-times[differs][0]:.4g} years ago: give them one history"
            )
        return cls(distinct, Labelled(prices[first], table.axes))


def paid_periods(option: Any) -> Iterator[PaidFixings]:
    """Yield what each strip in a contract has kept of the periods that it has dropped."""
    for strip in jax.tree.leaves(option, is_leaf=lambda x: isinstance(x, Strip)):
        if isinstance(strip, Strip):
            yield from [strip.names.paid] if isinstance(strip.names, PeriodNames) else []
            yield from paid_periods(strip.options)
