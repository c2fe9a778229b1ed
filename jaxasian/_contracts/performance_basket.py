"""Options on the performances of several assets, each averaged in and out."""

import dataclasses
from collections.abc import Iterator, Sequence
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
from jaxasian._base.labels import meaningful
from jaxasian._base.numerics import matmul
from jaxasian._base.pytree import assemble, record, static
from jaxasian._contracts.knock_out import SAME_TIME
from jaxasian._contracts.note import Note, as_times, count_distinct, date_count, warn_of_percentages
from jaxasian._contracts.option import KINDS, Option
from jaxasian._contracts.payoff import Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic, Custom

_OUTRANKS = 1e6
"""The performance of an asset that is not a member, which ranks above all that are."""


@record
class PerformanceBasket(Note):
    """An option on a weighted sum of the assets' performances, for a notional of 1.

    An asset's performance is its mean over `times`, divided by its `initial` level or by its mean
    over `initial_times`, and kept between `floor` and `cap`. Without ranks, a floor and a cap, and
    once the initial levels are known, this is a plain average and takes the fast method.

    Args:
        times: The times of the final average in years from today, sorted. Past ones are negative.
        strike: The strike, where 1 stands for no change.
        initial: The initial level of each asset, or one for all.
        initial_times: The times of the initial average, in place of `initial`.
        weights: One weight for each asset, by default `1 / M`. They are never rescaled.
        ranked: Whether the weights go to the ranks from worst to best, so that `[1, 0, 0]` is a
            worst-of.
        floor: The least that a performance counts as, for all assets or for each.
        cap: The most that it counts as.
        kind: `"call"`, `"put"`, `"digital_call"`, `"digital_put"` or `"forward"`.
        members: If only some of the market's assets are ranked, 1 for those and 0 for the others.
            There is then one weight for each member.
        fixings: The prices on the past dates, with one row for each distinct date of
            `initial_times` and `times`, in order.
        payment_time: When the payoff is paid, by default at the last fixing.

    Examples:
        >>> import jax, jaxasian as ja
        >>> market = ja.BlackScholes(spot=[100, 50], vol=[0.3, 0.2], correlation=0.4)
        >>> worst = ja.PerformanceBasket([1.0], initial=[100, 50], weights=[1, 0], ranked=True)
        >>> print(f"{ja.price(worst, market, key=jax.random.key(0)).value:.3f}")
        0.038
    """

    times: Numbers
    strike: Numbers = 1.0
    _: dataclasses.KW_ONLY
    initial: Numbers | None = None
    initial_times: Numbers | None = None
    weights: Numbers = None
    ranked: bool = static(default=False)
    floor: Numbers | None = None
    cap: Numbers | None = None
    kind: str = static(default="call")
    members: Numbers | None = None
    fixings: Numbers | None = None
    payment_time: Numbers | None = None
    _date_count: int = date_count()
    _initial_dates: int = date_count()

    asset_axes: ClassVar = {
        **dict.fromkeys(("initial", "weights", "floor", "cap", "members"), ALL),
        "fixings": AFTER_FIRST,
    }

    def schedules(self) -> dict[str, Array]:
        first = {} if self.initial_times is None else {"initial_times": self.initial_times}
        return {**first, "times": self.times}

    def assets_in_use(self) -> Numbers:
        marks = self.members if self.ranked else self.weights
        return True if marks is None else inspectable(marks)[1] != 0

    def payments(self) -> Sequence[tuple[Numbers, Payoff]]:
        (times, fixings), xp = self.dates(), self.namespace()
        paid = xp.asarray(self.times)[-1] if self.payment_time is None else self.payment_time
        fields = {"times": times, "fixings": fixings, "payment_time": xp.maximum(paid, 0.0)}
        option = assemble(Performances, note=self, strike=self.strike, kind=self.kind, **fields)
        return [(1.0 * (xp.asarray(paid) >= 0), option)]

    def by_asset_fields(self) -> list[str]:
        return [x for x in super().by_asset_fields() if not (self.ranked and x == "weights")]

    def check_shapes(self, assets: int | None) -> None:
        super().check_shapes(assets)
        all_ranked = self.ranked and self.members is None and assets is not None
        if all_ranked and (shape := np.shape(self.weights)) not in ((), (assets,)):
            raise ValueError(f"weights has shape {shape}: give one for each of {assets} ranks")

    @property
    def is_plain(self) -> bool:
        """Whether it is an option on a weighted average of the prices that are still to come."""
        linear = not self.ranked and self.floor is None and self.cap is None
        return linear and self.dates().past >= self._initial_dates

    def level_of(self, assets: int) -> "PerformanceLevel":
        """The function from the prices on all its dates to the number that is struck."""
        xp, used = self.namespace(), self.by_asset(self.assets_in_use(), assets)

        def table(value: Numbers | None) -> Array | None:
            return None if value is None else xp.where(used != 0, xp.asarray(value), 1.0)

        def shares(times: Array) -> Array:
            return (np.arange(self._date_count)[:, None] == self.rows(times)).mean(axis=1)

        weights = xp.asarray(1 / used.sum() if self.weights is None else self.weights)
        if not self.ranked:
            weights = self.by_asset(weights, assets)
        elif not weights.ndim:
            weights = weights * (np.arange(assets) < used.sum())
        first = None if self.initial_times is None else shares(self.initial_times)
        bounds = table(self.floor), table(self.cap)
        return PerformanceLevel(
            shares(self.times), table(self.initial), first, *bounds, used, weights, self.ranked
        )

    def _read(self) -> None:
        require_one_of("kind", self.kind, KINDS)
        require_type("ranked", self.ranked, bool | np.bool_, "True or False")
        if (self.initial is None) == (self.initial_times is None):
            raise ValueError(
                "give either initial, the level of each asset, or initial_times, when it is fixed"
            )
        if self.members is not None and not self.ranked:
            raise ValueError("members is for ranks: leave an asset out by a weight of 0")
        fields = vars(self)
        fields.update(ranked=bool(self.ranked), times=as_times("times", self.times))
        fields.update(strike=as_array("strike", self.strike, 0))
        for name in self.asset_axes.keys() - {"fixings"}:
            if fields[name] is not None:
                fields[name] = as_labelled(name, fields[name], 0, 1)
        if self.ranked and self.weights is not None and self.weights.values.ndim:
            if meaningful(self.weights.labels(0)):
                raise ValueError("weights has labels, but goes to the ranks: give it worst first")
            fields.update(weights=self.weights.values)
        if self.payment_time is not None:
            fields.update(payment_time=as_array("payment_time", self.payment_time, 0))
        if self.initial_times is not None:
            fields.update(initial_times=as_times("initial_times", self.initial_times))
        first = 0 if self.initial_times is None else count_distinct(self.initial_times)
        fields.update(_initial_dates=first)
        bounds = {x: getattr(fields[x], "values", None) for x in ("floor", "cap")}
        warn_of_percentages(strike=self.strike, **bounds)

    def _checks_of_terms(self) -> Iterator[Check]:
        for name in "strike", "weights", "members", "payment_time":
            if getattr(self, name) is not None:
                yield finite(name, getattr(self, name))
        bounds = (
            -np.inf if self.floor is None else self.floor,
            np.inf if self.cap is None else self.cap,
        )
        _, floor, cap, used = inspectable(*bounds, self.assets_in_use())
        yield Check((floor < np.inf) | ~used, "floor", floor, "give a finite number")
        yield Check((cap >= floor) | ~used, "cap", cap, "give a number that is at least the floor")
        if self.members is not None:
            count = (
                used.sum() if self.weights is None or not self.weights.ndim else len(self.weights)
            )
            remedy = "give at least one, and one weight for each"
            yield Check(
                (used.sum() == count) & used.any(), "the number of members", used.sum(), remedy
            )
        _, times = inspectable(self.times)
        if self.payment_time is not None:
            _, paid, last = inspectable(self.payment_time, times[-1])
            yield Check(
                paid >= last, "payment_time", paid, "give a time at or after the last fixing"
            )
        name, initial = "initial", self.initial
        if self.initial_times is not None:
            _, first, start = inspectable(self.initial_times, times[0])
            late = "it is after the first of the times; average in before averaging out"
            yield Check(first <= start + SAME_TIME, "initial_times", first, late)
            fixings = self.dates().fixings
            name, initial = "fixings", 1.0 if fixings is None else fixings[: self._initial_dates]
        _, initial, used = inspectable(initial, used)
        usable = ((initial > 0) & (initial < np.inf)) | ~used
        yield Check(usable, name, initial, "an initial level must be a positive price")


@record
class PerformanceLevel:
    """The weighted sum of performances, as a function of the `(N, M)` prices on all dates.

    Attributes:
        final: The weight of each date in the final average.
        initial: The initial levels, `(1, M)`, or None.
        first: Otherwise, the weight of each date in the initial average.
        floor: The floors, `(1, M)`, or None.
        cap: The caps, likewise.
        used: 1 for each asset that counts, `(1, M)`.
        weights: The weights of the assets, `(1, M)`, or a vector for the lowest ranks.
        ranked: Which of the two they are.
    """

    final: Array
    initial: Any
    first: Array | None
    floor: Array | None
    cap: Array | None
    used: Array
    weights: Array
    ranked: bool = static()

    def __call__(self, prices: Array) -> Array:
        prices = jnp.where(self.used != 0, prices, 1.0)
        initial = self.initial if self.first is None else matmul(self.first[None], prices)
        performances = matmul(self.final[None], prices) / initial
        if self.floor is not None or self.cap is not None:
            performances = only_once(performances)
            performances = jnp.clip(performances, self.floor, self.cap)
        if self.ranked:
            ranks = jnp.sort(jnp.where(self.used != 0, performances, _OUTRANKS)[0])
            count = min(len(ranks), len(self.weights))  # A book may have dropped other assets.
            return (self.weights[:count] * ranks[:count]).sum()
        return (self.weights * performances).sum()


@record
class Performances(Option):
    """The option of a `note`, on its distinct dates."""

    note: PerformanceBasket
    times: Array
    strike: Array
    kind: str = static()
    fixings: Array | None
    payment_time: Array

    @property
    def average(self) -> str | None:
        """`"arithmetic"` if it is a plain average, as for an `AsianBasket`."""
        return "arithmetic" if self.note.is_plain else None

    def level(self, prices: Array) -> Array:
        return self.note.level_of(prices.shape[1])(prices)

    def checks(self) -> Iterator[Check]:
        yield from ()  # The note has made them.

    def check_shapes(self, assets: int) -> None:
        self.note.check_shapes(assets)

    def terms(self, assets: int) -> Terms:
        xp, level, past = self._namespace(), self.note.level_of(assets), self._observed
        if not self.note.is_plain:
            return self._struck_on(Custom(_level, (level,), used=level.used), assets)
        fixings = xp.zeros((0, assets)) if self.fixings is None else self.fixings
        initial = level.initial
        if level.first is not None:
            initial = xp.where(level.used != 0, (level.first[:past, None] * fixings).sum(axis=0), 1)
        return self._struck_on_average(Arithmetic, level.final[:, None] * level.weights / initial)


def _level(prices: Array, level: PerformanceLevel) -> Array:
    return level(prices)
