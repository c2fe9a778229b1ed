"""Strips of forwards that end once their gains have reached a target."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, ALL
from jaxasian._base.autodiff import only_once
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_labelled,
    finite,
    inspectable,
    require_one_of,
    require_type,
)
from jaxasian._base.numerics import epsilon, matmul, running_sum
from jaxasian._base.pytree import record, static
from jaxasian._contracts.conditions import Conditions
from jaxasian._contracts.note import as_times, date_count
from jaxasian._contracts.redeemable import Redeemable
from jaxasian._contracts.underlyings import sum_over_assets

LAST_PAYMENTS = "full", "part", "none"
_ROUNDINGS = 4
"""Gains that only so many roundings of each period's price keep from the target have reached it."""


@record
class TargetRedemption(Redeemable):
    """A strip of forwards on averages, which ends in the period in which its gains reach a target.

    A period pays its average less `strike`, times `leverage` if that is negative. Losses do not
    count against the gains. For a contract that gains below the strike, negate `weights` and
    `strike`.

    Args:
        periods: The fixing times of each of the `F` periods, in years from today. Past ones are
            negative.
        strike: The strike in the units of the prices, or one for each period.
        target: The sum of gains at which the contract ends.
        leverage: The factor on a loss.
        last: Whether the period that reaches the target pays in `"full"`, the `"part"` that reaches
            it, or `"none"`.
        weights: One weight for each asset, by default `1 / M`.
        fixings: The prices on the past dates, with one row for each distinct date, in order. None
            are needed after the contract has ended.
        payment_times: When each period is paid, by default at its last fixing.

    Examples:
        >>> import jax, jaxasian as ja
        >>> hedge = ja.TargetRedemption([[0.2, 0.25], [0.45, 0.5]], 76, target=10, leverage=2)
        >>> print(f"{ja.price(hedge, ja.BlackScholes(80, 0.3), key=jax.random.key(0)).value:.1f}")
        -8.2
    """

    periods: Any
    strike: Numbers
    target: Numbers
    _: dataclasses.KW_ONLY
    leverage: Numbers = 1.0
    last: str = static(default="part")
    weights: Numbers | None = None
    fixings: Numbers | None = None
    payment_times: Numbers | None = None
    _date_count: int = date_count()

    asset_axes: ClassVar = {"weights": ALL, "fixings": AFTER_FIRST}

    def schedules(self) -> dict[str, Array]:
        return {f"periods[{i}]": times for i, times in enumerate(self.periods)}

    def observation_times(self) -> Array:
        xp = self.namespace()
        return xp.stack([xp.asarray(times)[-1] for times in self.periods])

    def assets_in_use(self) -> Numbers:
        return True if self.weights is None else inspectable(self.weights)[1] != 0

    def rules(self, assets: int) -> "TargetRules":
        xp, sizes = self.namespace(), list(map(len, self.periods))
        strikes = xp.broadcast_to(xp.asarray(self.strike), len(sizes))
        target = xp.asarray(self.target)
        return TargetRules(
            weights=self.by_asset(1 / assets if self.weights is None else self.weights, assets),
            rows=self.rows(xp.concatenate(self.periods)),
            owners=np.repeat(np.arange(len(sizes)), sizes),
            strikes=strikes,
            target=target,
            rounding=_ROUNDINGS * epsilon() * (target + xp.cumsum(abs(strikes))),
            leverage=xp.asarray(self.leverage),
            last=self.last,
        )

    def _read(self) -> None:
        require_one_of("last", self.last, LAST_PAYMENTS)
        wanted = "a list with the fixing times of each period"
        require_type("periods", self.periods, Collection, wanted)
        if not len(self.periods):
            raise ValueError(f"periods is empty: give {wanted}")
        fields = vars(self)
        periods = (as_times(f"periods[{i}]", times) for i, times in enumerate(self.periods))
        fields.update(periods=tuple(periods), strike=as_array("strike", self.strike, 0, 1))
        fields.update({name: as_array(name, fields[name], 0) for name in ("target", "leverage")})
        if self.weights is not None:
            fields.update(weights=as_labelled("weights", self.weights, 0, 1))
        if self.payment_times is not None:
            fields.update(payment_times=as_times("payment_times", self.payment_times))
        if (shape := self.strike.shape) not in ((), (len(self.periods),)):
            each = f"give one number, or one for each of the {len(self.periods)} periods"
            raise ValueError(f"strike has {shape[0]} entries: {each}")

    def _checks_of_terms(self) -> Iterator[Check]:
        for name in "strike", "target", "leverage", "weights":
            if getattr(self, name) is not None:
                yield finite(name, getattr(self, name))
        xp, ends, target, leverage = inspectable(
            self.observation_times(), self.target, self.leverage
        )
        ordered = xp.diff(ends, prepend=ends[0] - 1) > 0
        yield Check(ordered, "the end of periods", ends, "give periods that end one after another")
        yield Check(target > 0, "target", target, "give a positive sum of gains")
        yield Check(leverage >= 0, "leverage", leverage, "give the factor on a loss, such as 2")

    def _ends(self, prices: Array) -> Array:
        xp, rules = self.namespace(), self.rules(prices.shape[1])
        results = rules.shares() @ (prices[rules.rows] @ rules.weights[0]) - rules.strikes
        return xp.cumsum(xp.maximum(results, 0.0)) >= rules.target - rules.rounding


@record
class TargetRules:
    """A `TargetRedemption` on `M` assets.

    Each fixing has one of the `rows` of the dates, and belongs to the period among its `owners`.
    """

    weights: Array
    rows: Array
    owners: Any
    strikes: Array
    target: Array
    rounding: Array
    leverage: Array
    last: str = static()

    def shares(self) -> Array:
        """The weight of each fixing in the average of each period."""
        marks = self.owners == np.arange(len(self.strikes))[:, None]
        return marks / marks.sum(axis=1, keepdims=True)

    def __call__(
        self, prices: Array, conditions: Conditions, on_cash: Array, on_life: Array
    ) -> Array:
        baskets = sum_over_assets(self.weights[..., None], prices)[self.rows.astype(int)]
        results = matmul(self.shares().astype(prices.dtype), baskets) - self.strikes[:, None]
        gains = _positive(results)
        to_go = self.target - (running_sum(gains) - gains)
        # A loss leaves the gains as they were, which no kernel could smooth. So it counts here.
        survived = conditions.hold_so_far(to_go - results - self.rounding[:, None], results)
        alive = jnp.concatenate([jnp.ones_like(survived[:1]), survived[:-1]])
        if self.last == "part":
            paid = _positive(to_go) - _positive(to_go - gains)
        else:
            paid = gains * (alive if self.last == "full" else survived)
        cash = paid + alive * self.leverage * (results - gains)
        return (on_cash * cash + on_life * alive).sum(axis=0)


def _positive(x: Array) -> Array:
    return jnp.maximum(only_once(x), 0.0)
