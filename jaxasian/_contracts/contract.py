"""What all contracts have in common, and the terms that each of them reduces to."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import (
    Check,
    Checked,
    as_array,
    as_labelled,
    finite,
    inspectable,
    require_one_of,
)
from jaxasian._base.labels import Labelled
from jaxasian._base.pytree import evolve, is_traced, record, static
from jaxasian._contracts.underlyings import Custom, Underlying

KINDS = ("call", "put", "digital_call", "digital_put")


@record
class Terms:
    """What is left of a contract once its past fixings are folded in.

    Attributes:
        times: The `N` fixing times that are still to come, in years from today.
        underlying: The function from the `(N, M)` table of prices to the number that is struck.
        strike: The strike.
        sign: 1 for a call and -1 for a put.
        payment_time: When the payoff is paid, in years from today.
        digital: Whether the payoff is 1 rather than the amount by which it is in the money.
        continuous: Whether the times are the middles of equal cells of a continuous average.

    Example:
        >>> import numpy as np, jaxasian as ja
        >>> terms = ja.AsianBasket([-0.5, 0.5], strike=100, fixings=[[90]]).terms(assets=1)
        >>> print(terms.times, terms.underlying(np.array([[120.0]])))
        [0.5] 105.0
    """

    times: Array
    underlying: Underlying
    strike: Array
    sign: Array
    payment_time: Array
    digital: bool = static()
    continuous: bool = static(default=False)

    def second_rule(self) -> "Terms":
        """Take a continuous average at the edges of its cells, which errs the other way."""
        if not self.continuous or isinstance(self.underlying, Custom):
            return self
        half = (self.times[-1] - self.times[0]) / (len(self.times) - 1) / 2
        times = jnp.append(jnp.maximum(self.times[0] - half, 0.0), self.times + half)
        padded = jnp.pad(self.underlying.weights, ((1, 1), (0, 0)))
        underlying = evolve(self.underlying, weights=(padded[1:] + padded[:-1]) / 2)
        return evolve(self, times=times, underlying=underlying, continuous=False)


class Contract(Checked, abc.ABC):
    """A call, a put or a digital on some function of prices at a list of times."""

    times: Any
    strike: Any
    kind: str
    fixings: Any
    payment_time: Any

    weighted: ClassVar[bool]
    """Whether the function is a weighted average, which faster methods can exploit."""

    @property
    def geometric(self) -> bool:
        """Whether the function is a geometric average."""
        return False

    @abc.abstractmethod
    def check_shapes(self, assets: int) -> None:
        """Raise unless the contract fits a market of this many assets."""

    @abc.abstractmethod
    def terms(self, assets: int) -> Terms:
        """Fold in the past fixings. This runs in NumPy unless traced, so that nothing compiles."""

    def _convert(self) -> Labelled:
        """Turn the common fields into arrays, and return the times with any labels."""
        require_one_of("kind", self.kind, KINDS)
        times = as_labelled("times", [self.times] if np.isscalar(self.times) else self.times, 1)
        if np.ndim(strike := as_array("strike", self.strike)):
            raise ValueError(
                f"strike has shape {strike.shape}: give one number; jax.vmap prices many"
            )
        vars(self).update(times=times.values, strike=strike)
        if self.payment_time is not None:
            vars(self).update(payment_time=as_array("payment_time", self.payment_time, 0))
        return times

    @property
    def _observed(self) -> int:
        return 0 if self.fixings is None else len(self.fixings)

    def _check_fixings(self, assets: int | None) -> None:
        shape, dates = np.shape(self.fixings), len(self.times)
        if self._observed and (shape[0] > dates or assets not in (None, (*shape, 1)[1])):
            raise ValueError(
                f"fixings has shape {shape}: give one row for each past date, of at most "
                f"{dates}, and one column for each of {assets or 'the'} assets"
            )

    def _schedule_checks(self) -> Iterator[Check]:
        """Yield the conditions on the dates and on the past fixings."""
        if self.fixings is not None:
            yield finite("fixings", self.fixings)
        yield finite("times", self.times)
        yield finite("strike", self.strike)
        xp, times = inspectable(self.times)
        ordered = times >= xp.concatenate([times[:1], times[:-1]])
        yield Check(ordered, "times", times, "it is before the time ahead of it; give sorted times")
        seen = np.arange(len(times)) < self._observed
        remedy = "give its prices as a row of fixings"
        yield Check(seen | (times >= 0), "times", times, f"this date is past, so {remedy}")
        future = (
            "this date is in the future but has a row of fixings; give rows for past dates only"
        )
        yield Check(~seen | (times <= 0), "times", times, future)
        name, payment = "payment_time (by default the last fixing)", times[-1]
        if self.payment_time is not None:
            name = "payment_time"
            yield finite(name, self.payment_time)
            _, payment, last = inspectable(self.payment_time, times[-1])
            yield Check(payment >= last, name, payment, "give a time at or after the last fixing")
        past = "the payment is in the past; give a payment_time of 0 or later if it is still due"
        yield Check(payment >= 0, name, payment, past)

    def _namespace(self) -> Any:
        return jnp if is_traced(self) else np

    def _terms_on(self, times: Array, underlying: Underlying) -> Terms:
        xp = self._namespace()
        return Terms(
            times=xp.asarray(times),
            underlying=underlying,
            strike=self.strike,
            sign=xp.asarray(1.0 if self.kind.endswith("call") else -1.0),
            payment_time=xp.asarray(times)[-1] if self.payment_time is None else self.payment_time,
            digital=self.kind.startswith("digital"),
        )
