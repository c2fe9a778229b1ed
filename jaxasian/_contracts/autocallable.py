"""Notes that pay conditional coupons, and are redeemed early once their assets have risen."""

import dataclasses
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxasian._base import loops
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
from jaxasian._base.numerics import epsilon
from jaxasian._base.pytree import record, static
from jaxasian._contracts.conditions import Conditions
from jaxasian._contracts.knock_out import SAME_TIME
from jaxasian._contracts.note import as_times, date_count, warn_of_percentages
from jaxasian._contracts.redeemable import Redeemable
from jaxasian._contracts.underlyings import sum_over_assets

_ROUNDINGS = 4
"""A level that only so many roundings keep from a barrier is at it."""
_NEVER = 1e4
"""No level reaches this, so it stands for an infinite barrier."""
_BY_DATE = "trigger", "coupon", "coupon_barrier"


@record
class Autocallable(Redeemable):
    """A note of 1 that pays conditional coupons, and ends early if its level reaches a trigger.

    The level is the worst price over its `initial`, or with `on="basket"` the weighted mean of
    those. On each date, a level at or above `coupon_barrier` earns `coupon`. At or above `trigger`
    the note repays 1 and ends. If it never does, it repays 1 on the last date, or `min(level, 1)`
    if it has been knocked in. All barriers are shares of the initial levels, such as 0.65.

    Args:
        times: The `F` observation times in years from today, sorted. Past ones are negative.
        initial: The initial level of each asset, or one for all.
        trigger: One level, or one for each date, with `inf` where the note cannot be called.
        coupon: The coupon of a date, or one for each.
        coupon_barrier: One level or one for each date, by default the trigger.
        memory: Whether a coupon that is earned also pays all those that were missed.
        knock_in: The note is knocked in by a level at or below this. By default it never is.
        knock_in_times: When that is watched, by default on the last date alone.
        on: `"worst"` or `"basket"`.
        weights: The weight of each asset in the basket. One of 0 also leaves an asset out of the
            worst.
        fixings: The prices on the past dates, with one row for each distinct date of `times` and
            `knock_in_times`, in order. None are needed after the note has been called.
        payment_times: When the cash flow of each date is paid, by default on that date.

    Examples:
        >>> import jax, jaxasian as ja
        >>> note = ja.Autocallable([0.5, 1.0], 100, 1.0, coupon=0.04, memory=True, knock_in=0.7)
        >>> market = ja.BlackScholes(100, 0.2, rate=0.03)
        >>> print(f"{ja.price(note, market, key=jax.random.key(0)).value:.3f}")
        0.997
    """

    times: Numbers
    initial: Numbers
    trigger: Numbers
    _: dataclasses.KW_ONLY
    coupon: Numbers = 0.0
    coupon_barrier: Numbers | None = None
    memory: bool = static(default=False)
    knock_in: Numbers | None = None
    knock_in_times: Numbers | None = None
    on: str = static(default="worst")
    weights: Numbers | None = None
    fixings: Numbers | None = None
    payment_times: Numbers | None = None
    _date_count: int = date_count()

    asset_axes: ClassVar = {"initial": ALL, "weights": ALL, "fixings": AFTER_FIRST}

    def schedules(self) -> dict[str, Array]:
        watched = {} if self.knock_in_times is None else {"knock_in_times": self.knock_in_times}
        return {"times": self.times, **watched}

    def observation_times(self) -> Array:
        return self.times

    def assets_in_use(self) -> Numbers:
        return True if self.weights is None else inspectable(self.weights)[1] != 0

    def rules(self, assets: int) -> "AutocallRules":
        xp, count, slack = self.namespace(), len(self.times), _ROUNDINGS * epsilon()

        def just_below(barrier: Array) -> Array:
            return xp.broadcast_to(xp.minimum(xp.asarray(barrier), _NEVER) * (1 - slack), count)

        weights = self.by_asset(1.0 if self.weights is None else self.weights, assets)
        return AutocallRules(
            initial=xp.where(weights != 0, xp.asarray(self.initial), 1.0),
            weights=weights / weights.sum(),
            rows=self.rows(self.times),
            triggers=just_below(self.trigger),
            coupons=xp.broadcast_to(xp.asarray(self.coupon), count),
            coupon_barriers=None
            if self.coupon_barrier is None
            else just_below(self.coupon_barrier),
            memory=np.float32(self.memory),
            knock_in=None if self.knock_in is None else xp.asarray(self.knock_in) * (1 + slack),
            knock_in_rows=None if self.knock_in_times is None else self.rows(self.knock_in_times),
            on=self.on,
        )

    def _read(self) -> None:
        require_one_of("on", self.on, ("worst", "basket"))
        require_type("memory", self.memory, bool | np.bool_, "True or False")
        if self.knock_in is None and self.knock_in_times is not None:
            raise ValueError("knock_in_times is given without knock_in: give its level")
        fields = vars(self)
        fields.update(memory=bool(self.memory), times=as_times("times", self.times))
        fields.update(initial=as_labelled("initial", self.initial, 0, 1))
        optional: dict[str, Any] = {
            "coupon_barrier": lambda *x: as_array(*x, 0, 1),
            "knock_in": lambda *x: as_array(*x, 0),
            "knock_in_times": as_times,
            "weights": lambda *x: as_labelled(*x, 0, 1),
            "payment_times": as_times,
        }
        fields.update({x: as_array(x, fields[x], 0, 1) for x in ("trigger", "coupon")})
        fields.update(
            {x: read(x, fields[x]) for x, read in optional.items() if fields[x] is not None}
        )
        for name in _BY_DATE:
            if (shape := np.shape(fields[name])) not in ((), self.times.shape):
                dates = f"give one number, or one for each of the {len(self.times)} times"
                raise ValueError(f"{name} has {shape[0]} entries: {dates}")
        warn_of_percentages(**{x: fields[x] for x in ("trigger", "coupon_barrier", "knock_in")})

    def _checks_of_terms(self) -> Iterator[Check]:
        xp, times = inspectable(self.times)
        distinct = xp.diff(times, prepend=times[0] - 1) > SAME_TIME
        yield Check(distinct, "times", times, "it repeats the date before it; give each once")
        yield finite("coupon", self.coupon)
        for name in "trigger", "coupon_barrier", "knock_in":
            if getattr(self, name) is not None:
                _, level = inspectable(getattr(self, name))
                yield Check(level >= 0, name, level, "give a share of the initial level, such as 1")
        if self.knock_in is not None:
            yield finite("knock_in", self.knock_in)
        if self.knock_in_times is not None:
            _, watched, last = inspectable(self.knock_in_times, times[-1])
            late = "it is after the last of the times, so leave it out"
            yield Check(watched <= last + SAME_TIME, "knock_in_times", watched, late)
        if self.weights is not None:
            yield finite("weights", self.weights)
            _, weights = inspectable(self.weights)
            yield Check(weights >= 0, "weights", weights, "a weight cannot be negative")
            yield Check(weights.sum() > 0, "the sum of weights", 0, "give some asset a weight")
        _, initial, used = inspectable(self.initial, self.assets_in_use())
        usable = ((initial > 0) & (initial < np.inf)) | ~used
        yield Check(usable, "initial", initial, "give a positive price")

    def _ends(self, prices: Array) -> Array:
        rules = self.rules(prices.shape[1])
        return rules.levels(prices[rules.rows, :, None]).min(axis=(1, 2)) > rules.triggers


@record
class AutocallRules:
    """An `Autocallable` on `M` assets, whose barriers have been moved so that none is ever met.

    The `rows` and `knock_in_rows` are places among the dates, and `memory` is 0 or 1.
    """

    initial: Array
    weights: Array
    rows: Array
    triggers: Array
    coupons: Array
    coupon_barriers: Array | None
    memory: Any
    knock_in: Array | None
    knock_in_rows: Array | None
    on: str = static()

    def levels(self, prices: Array) -> Array:
        """What must all be above a barrier: each performance, or their mean, `(N, M or 1, P)`."""
        performances, weights = prices / self.initial[..., None], self.weights[..., None]
        if self.on == "basket":
            return (weights * performances).sum(axis=1, keepdims=True)
        return performances * (weights > 0) + 2 * _NEVER * (weights == 0)

    def __call__(
        self, prices: Array, conditions: Conditions, on_cash: Array, on_life: Array
    ) -> Array:
        levels = self.levels(prices)
        observed = levels[self.rows.astype(int)]

        def above(barriers: Array) -> Array:
            return jax.vmap(conditions.hold)(observed - barriers[:, None, None])

        dates = _Date(above(self.triggers), None, None, self.coupons, on_cash, on_life)
        if self.coupon_barriers is None:  # Coupons are then paid only with the redemption.
            missed = self.memory * (jnp.cumsum(self.coupons) - self.coupons)
            dates = dates._replace(coupon=self.coupons + missed)
        else:
            lower = self.coupon_barriers < self.triggers
            dates = dates._replace(earned=above(self.coupon_barriers), earned_first=lower)

        zero = jnp.zeros_like(dates.called[0])
        end = on_cash[-1] + zero, None if dates.earned is None else zero
        (note, due), _ = self._step_back(end, jax.tree.map(itemgetter(-1), dates))
        if self.knock_in is not None:
            note -= on_cash[-1] * self._loss(levels, observed[-1], conditions)
        if len(observed) == 1:
            return note
        earlier = jax.tree.map(itemgetter(slice(-1)), dates)
        return loops.scan(self._step_back, (note, due), earlier, reverse=True)[0][0]

    def _step_back(self, later: tuple[Array, Any], date: "_Date") -> tuple[Any, None]:
        """Find the worth of a live note before a date, and that of a coupon of 1 that is due.

        Two smoothed answers about one date are never multiplied, since that would be biased.
        """
        note, due = later
        note += date.called * (date.on_cash - note) + date.on_life
        if date.earned is None:
            return (note + date.called * date.coupon * date.on_cash, None), None
        unpaid = 1 - jnp.where(date.earned_first, date.earned, date.called)
        due = date.on_cash * date.earned + self.memory * due * unpaid
        return (note + date.coupon * due, due), None

    def _loss(self, levels: Array, last: Array, conditions: Conditions) -> Array:
        """What a note that reaches its last date loses there."""
        assert self.knock_in is not None
        fixed = lax.stop_gradient(only_once(last))
        worst = fixed == fixed.min(axis=0)  # The derivative of `min` itself is far slower.
        shortfall = 1 - sum_over_assets(worst[None], last[None])[0] / worst.sum(axis=0)
        no_loss = jnp.minimum(self.triggers[-1], 1.0)
        if self.knock_in_rows is None:
            return shortfall * (1 - conditions.hold(last - jnp.minimum(self.knock_in, no_loss)))
        watched = lax.collapse(levels[self.knock_in_rows.astype(int)], 0, 2)
        margins = last - no_loss, watched - self.knock_in
        recovered, never_in, both = map(conditions.hold, (*margins, jnp.concatenate(margins)))
        return shortfall * (1 - recovered - never_in + both)


class _Date(NamedTuple):
    """Whether a live note is `called` on a date, and whether its `coupon` is `earned`.

    It is `earned_first` if its barrier lies below the trigger. The last two are weights of `Rules`.
    """

    called: Array
    earned: Array | None
    earned_first: Any
    coupon: Array
    on_cash: Array
    on_life: Array
