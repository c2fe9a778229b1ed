"""Options on a weighted average of several assets over several dates."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, LAST
from jaxasian._base.checks import (
    Check,
    Numbers,
    as_array,
    as_labelled,
    enforce,
    finite,
    inspectable,
    require_one_of,
)
from jaxasian._base.labels import Labelled
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import evolve, record, static
from jaxasian._base.rows import Rows
from jaxasian._contracts.continuous import midpoint_schedule
from jaxasian._contracts.option import Option
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import Arithmetic, Geometric

AVERAGES = ("arithmetic", "geometric")


@record
class AsianBasket(Option):
    """An option on a weighted average of `M` assets over `N` dates.

        average = sum(w[j, i] * S[i](times[j]))

    A call pays `max(average - strike, 0)` and a put pays `max(strike - average, 0)`. A digital pays
    1 where these pay anything. A forward pays `average - strike`, and is one period of a swap.
    Labelled weights and fixings are matched to the market's assets by label, and dated rows are
    sorted by date.

    Args:
        times: All fixing times in years from today, sorted, of shape `(N,)`. Past ones are
            negative.
        strike: The strike, in the units of the prices.
        weights: One weight for each asset, by default `1 / M`, or the whole `(N, M)` table `w`.
            Weights may be zero or negative and are never rescaled.
        time_weights: One weight for each date, by default `1 / N`, which multiplies those of the
            assets.
        kind: `"call"`, `"put"`, `"digital_call"`, `"digital_put"` or `"forward"`.
        average: `"arithmetic"`, or `"geometric"` for `exp(sum(w * log(S)))`.
        fixings: The observed prices on the first `P` dates, of shape `(P, M)`. A fixing at time 0
            that is not among them is the spot.
        payment_time: When the payoff is paid, in years from today. By default it is the last
            fixing.

    Examples:
        >>> import jax, jaxasian as ja
        >>> put = ja.AsianBasket([-0.2, -0.1], 100, kind="put", fixings=[90, 96], payment_time=0)
        >>> print(ja.price(put, ja.BlackScholes(100, 0.2), key=jax.random.key(0)))
        7 ± 0
    """

    times: Numbers
    strike: Numbers
    _: dataclasses.KW_ONLY
    weights: Numbers | None = None
    time_weights: Numbers | None = None
    kind: str = static(default="call")
    average: str = static(default="arithmetic")
    fixings: Numbers | None = None
    payment_time: Numbers | None = None

    asset_axes: ClassVar = {"weights": LAST, "fixings": AFTER_FIRST}

    @classmethod
    @standard_modes()
    def floating_strike(
        cls,
        times: Numbers,
        *,
        final_time: Numbers | None = None,
        multiplier: Numbers = 1.0,
        weights: Numbers | None = None,
        kind: str = "call",
        fixings: Numbers | None = None,
        payment_time: Numbers | None = None,
    ) -> "AsianBasket":
        """Make an option on a basket's final value, struck at a multiple of its own average.

        A call pays `max(basket(final_time) - multiplier * average, 0)`. The other arguments are
        those of `AsianBasket`.

        Args:
            times: The times of the average in years from today, of shape `(N,)`.
            final_time: When the final value is observed, by default at the last of `times`. If it
                is given, it is one more date, which gets its own row of `fixings` once it is past.
            multiplier: The factor on the average.
            weights: The weight of each asset in the basket, of shape `(M,)`.

        Examples:
            >>> import jaxasian as ja
            >>> print(ja.AsianBasket.floating_strike([0.5, 1.0], final_time=1.1).time_weights)
            [-0.5 -0.5  1. ]
        """
        times, axes = as_labelled("times", times, 1)
        multiplier = as_array("multiplier", multiplier, 0)
        with jax.ensure_compile_time_eval():
            time_weights = jnp.full(len(times), -multiplier / len(times))
            if final_time is not None:
                final = as_array("final_time", final_time, 0)
                late = "the final price cannot be observed before the last averaging date"
                enforce([Check(final >= times[-1], "final_time", final, late)])
                times, time_weights = jnp.append(times, final), jnp.append(time_weights, 0.0)
            time_weights = time_weights.at[-1].add(1.0)
        return cls(
            Labelled(times, axes if final_time is None else ()),
            0.0,
            weights=weights,
            time_weights=time_weights,
            kind=kind,
            fixings=fixings,
            payment_time=payment_time,
        )

    @staticmethod
    @standard_modes()
    def continuous(
        start: Numbers,
        end: Numbers,
        strike: Numbers,
        *,
        weights: Numbers | None = None,
        kind: str = "call",
        average: str = "arithmetic",
        average_so_far: Numbers | None = None,
        payment_time: Numbers | None = None,
    ) -> "AsianBasket":
        """Make an option on the average over all times from `start` to `end`.

            average = integral of sum(weights * S(t)) dt / (end - start)

        The integral is taken at the middles of 2,048 equal periods, and every `stderr` includes the
        error of that. The other arguments are those of `AsianBasket`.

        Args:
            start: When averaging starts, in years from today.
            end: When it ends, which by default is also when the payoff is paid.
            weights: The weight of each asset, of shape `(M,)`.
            average_so_far: Each asset's average from a negative `start` until today, of shape
                `(M,)`. For a geometric average it is the geometric one.

        Examples:
            >>> import jax, jaxasian as ja
            >>> option = ja.AsianBasket.continuous(start=0, end=1, strike=2)
            >>> market = ja.BlackScholes(spot=2, vol=0.5, rate=0.05)
            >>> print(f"{ja.price(option, market, key=jax.random.key(0)).value:.4f}")
            0.2464
        """
        if weights is not None:
            weights = as_labelled("weights", weights, 0, 1)
        times, time_weights, fixings = midpoint_schedule(start, end, average_so_far)
        return ContinuousAsian(
            times,
            strike,
            weights=weights,
            time_weights=time_weights,
            kind=kind,
            average=average,
            fixings=fixings,
            payment_time=end if payment_time is None else payment_time,
        )

    @property
    def geometric(self) -> bool:
        """Whether the average is geometric."""
        return self.average == "geometric"

    def checks(self) -> Iterator[Check]:
        """Raise for wrong shapes and yield conditions on values."""
        self.check_shapes(None)
        yield from super().checks()
        for name in ("weights", "time_weights"):
            if getattr(self, name) is not None:
                yield finite(name, getattr(self, name))
        if self.fixings is not None and self.average == "geometric":
            _, fixings = inspectable(self.fixings)
            yield Check(
                fixings > 0, "fixings", fixings, "a geometric average needs positive prices"
            )

    def check_shapes(self, assets: int | None) -> None:
        dates = len(self.times)
        if self.time_weights is not None and np.shape(self.time_weights) not in ((), (dates,)):
            raise ValueError(
                f"time_weights has shape {self.time_weights.shape}: "
                f"give one weight for each of the {dates} times"
            )
        shape = () if self.weights is None else np.shape(self.weights)
        if len(shape) == 2 and self.time_weights is not None:
            raise ValueError("time_weights is given beside a full table of weights: leave it out")
        if len(shape) == 2 and shape[0] != dates:
            remedy = "transpose it" if shape[1] == dates else "give one row for each"
            raise ValueError(
                f"weights has shape {shape}, but dates go in rows and there are {dates}: {remedy}"
            )
        if shape and assets not in (None, shape[-1]):
            raise ValueError(
                f"weights has shape {shape} for a market of {assets} assets: give one weight each"
            )
        self._check_fixings(assets or (shape[-1] if shape else None))

    def level(self, prices: Array) -> Array:
        average = Geometric if self.geometric else Arithmetic
        return average(self._weights(prices.shape[1]), jnp.zeros(()))(prices)

    def terms(self, assets: int) -> Terms:
        average = Geometric if self.geometric else Arithmetic
        return self._struck_on_average(average, self._weights(assets))

    def _weights(self, assets: int) -> Array:
        xp, dates = self._namespace(), len(self.times)
        weights = xp.asarray(1 / assets if self.weights is None else self.weights)
        if weights.ndim == 2:
            return xp.broadcast_to(weights, (dates, assets))
        time_weights = xp.asarray(1 / dates if self.time_weights is None else self.time_weights)
        return xp.full((dates, assets), time_weights.reshape(-1, 1) * weights)

    def _read(self, rows: Rows) -> None:
        require_one_of("average", self.average, AVERAGES)
        for name, rank in ("weights", 2), ("time_weights", 1):
            if (value := getattr(self, name)) is not None:
                given = as_labelled(name, value, *range(rank + 1))
                given = rows.arrange(name, given) if given.values.ndim == rank else given
                vars(self)[name] = given if name in self.asset_axes else given.values
        super()._read(rows)


@record
class ContinuousAsian(AsianBasket):
    """What `AsianBasket.continuous` makes. One past fixing stands for the average so far."""

    def check_shapes(self, assets: int | None) -> None:
        if self.fixings is not None and assets not in (None, count := np.size(self.fixings)):
            raise ValueError(
                f"average_so_far has {count} entries: give one for each of {assets} assets"
            )
        super().check_shapes(assets)

    def terms(self, assets: int) -> Terms:
        return evolve(super().terms(assets), continuous=True)
