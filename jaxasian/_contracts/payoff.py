"""What a payoff is: a sum of payments, each an amount that is paid if some conditions hold."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, Named
from jaxasian._base.checks import (
    Check,
    Checked,
    Numbers,
    as_array,
    as_labelled,
    finite,
    inspectable,
)
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import is_traced, record
from jaxasian._base.rows import Rows
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import AfterFixings, Contingent, Custom, Underlying, compose


class Payoff(Checked, abc.ABC):
    """A contract that is a sum of payments, each with its own dates.

    A subclass is decorated with `record` and defines `payments`. It then has one price and one
    error bar on every market. The page docs/architecture.md builds one.

    Examples:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.record
        ... class Straddle(ja.extend.Payoff):
        ...     strike: float
        ...
        ...     def payments(self):
        ...         terms = dict(times=[1.0], strike=self.strike, average="geometric")
        ...         return [(1, ja.AsianBasket(**terms, kind=x)) for x in ("call", "put")]
        >>> market = ja.BlackScholes(100, 0.2)
        >>> print(f"{ja.price(Straddle(100), market, key=jax.random.key(0)).value:.2f}")
        15.93
    """

    @abc.abstractmethod
    def payments(self) -> Sequence[tuple[Numbers, "Payoff"]]:
        """List the payments or other payoffs, each after the number of times that it counts."""

    def leaves(self) -> Iterator[tuple[Numbers, "Payment"]]:
        """Yield the same with every payoff taken apart into its payments."""
        for number, part in self.payments():
            if isinstance(part, Payment):
                yield number, part
            else:
                yield from ((number * x, payment) for x, payment in part.leaves())

    def checks(self) -> Iterator[Check]:
        """Yield any conditions on values that the payments do not check themselves."""
        yield from ()


@record
class Payments(Payoff):
    """A payoff that has been taken apart."""

    parts: tuple[tuple[Array, "Payment"], ...]

    def payments(self) -> Sequence[tuple[Numbers, "Payment"]]:
        return self.parts


class Payment(Payoff, Named):
    """An amount that is paid at one time if all of some conditions hold.

    A subclass is decorated with `record`, has a field `times`, and defines `amount` and perhaps
    `conditions`. It may also have the fields `fixings` and `payment_time`, as an `AsianBasket` has.
    Both functions are of the `(N, M)` table of prices at the `times`, and must be continuous. The
    jump where a condition turns false is then part of every Greek.

    Examples:
        >>> import numpy as np, jaxasian as ja
        >>> @ja.extend.record
        ... class AssetOrNothing(ja.extend.Payment):
        ...     times: np.ndarray
        ...     level: float
        ...
        ...     def amount(self, prices):
        ...         return prices[-1, 0]
        ...
        ...     def conditions(self, prices):
        ...         return prices[:, 0] - self.level
        >>> print(AssetOrNothing([0.5, 1.0], 90).conditions(np.array([[100], [80]])))
        [ 10 -10]
    """

    times: Numbers
    fixings: Numbers | None = None
    payment_time: Numbers | None = None

    asset_axes: ClassVar = {"fixings": AFTER_FIRST}

    @standard_modes()
    def __post_init__(self) -> None:
        times = as_labelled("times", [self.times] if np.isscalar(self.times) else self.times, 1)
        vars(self).update(times=times.values, fixings=self.fixings)
        if vars(self).get("payment_time") is not None:
            vars(self).update(payment_time=as_array("payment_time", self.payment_time, 0))
        self._read(Rows("times", times))
        self.settle_names()
        self.run_checks()

    @abc.abstractmethod
    def amount(self, prices: Array) -> Array:
        """What is paid, as one number."""

    def conditions(self, prices: Array) -> Array:
        """The numbers that must all be positive for it to be paid. By default there are none."""
        return jnp.zeros(0)

    def payments(self) -> Sequence[tuple[Numbers, "Payment"]]:
        return [(1.0, self)]

    def checks(self) -> Iterator[Check]:
        """Yield the conditions on the dates and on the past fixings."""
        self._check_fixings(None)
        if self.fixings is not None:
            yield finite("fixings", self.fixings)
        yield finite("times", self.times)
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

    @property
    def observer(self) -> "Payment":
        """The payment that holds the `fixings` and any `weights`, which a barrier wraps."""
        return self

    @property
    def paid_at(self) -> Numbers:
        """When it is paid."""
        return (
            self._namespace().asarray(self.times)[-1]
            if self.payment_time is None
            else self.payment_time
        )

    def check_shapes(self, assets: int) -> None:
        """Raise unless the payment fits a market of this many assets."""
        self._check_fixings(assets)
        if shape := jax.eval_shape(self.amount, self._table(assets)).shape:
            raise ValueError(
                f"{type(self).__name__} pays an amount of shape {shape}: return one number"
            )

    def terms(self, assets: int) -> Terms:
        """Fold in the past fixings. This runs in NumPy unless traced, so that nothing compiles."""
        conditional = jax.eval_shape(_values, self._table(assets), self).size > 1
        underlying = Contingent(_values, (self,), conditional)
        return self._terms_on(self._seasoned(underlying, assets), 0.0, 1.0, digital=True)

    def _read(self, rows: Rows) -> None:
        """Turn the fields other than the times into arrays, with any `rows` in their order."""
        if self.fixings is not None:
            given = as_labelled("fixings", self.fixings, 1, 2, allow_empty=True)
            vars(self).update(fixings=rows.arrange("fixings", given))

    @property
    def _observed(self) -> int:
        return 0 if self.fixings is None else len(self.fixings)

    def _check_fixings(self, assets: int | None) -> None:
        shape: Any = getattr(self.fixings, "shape", ())
        dates = len(self.times)
        if self._observed and (shape[0] > dates or assets not in (None, (*shape, 1)[1])):
            raise ValueError(
                f"fixings has shape {shape}: give one row for each past date, of at most "
                f"{dates}, and one column for each of {assets or 'the'} assets"
            )

    def _table(self, assets: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(self.times), assets), jnp.result_type(float))

    def _namespace(self) -> Any:
        return jnp if is_traced(self) else np

    def _seasoned(self, underlying: Custom, assets: int) -> Custom:
        """Make a function of the whole table into one of the prices that are still to come."""
        if not self._observed:
            return underlying
        fixings = self._namespace().asarray(self.fixings).reshape(-1, assets)
        return compose(underlying, AfterFixings(fixings, len(self.times)))

    def _terms_on(
        self, underlying: Underlying, strike: Any, sign: float, *, digital: bool
    ) -> Terms:
        xp, past = self._namespace(), self._observed
        # If all dates are past, an unused one today spares estimators an empty path.
        times = xp.asarray(self.times)[past:] if past < len(self.times) else xp.zeros(1)
        paid = times[-1] if self.payment_time is None else self.payment_time
        return Terms(times, underlying, xp.asarray(strike), xp.asarray(sign), paid, digital)


def _values(prices: Array, payment: Payment) -> Array:
    return jnp.append(payment.amount(prices), jnp.asarray(payment.conditions(prices)))
