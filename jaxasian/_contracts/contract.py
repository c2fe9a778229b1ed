"""Contracts that step over their dates with a small state, and pay a cash flow on each."""

import abc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base import loops
from jaxasian._base.autodiff import only_once
from jaxasian._base.checks import Check, Numbers, as_labelled, finite, inspectable
from jaxasian._base.numerics import as_floats
from jaxasian._base.rows import Rows
from jaxasian._contracts.conditions import PATHS, Conditions
from jaxasian._contracts.payoff import Payment
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import CashFlows

Above = Callable[..., Array]
"""`above(level, barrier)` is 1 if every entry of `level` is above its `barrier`, or else 0."""


class Contract(Payment):
    """A contract that steps over its dates with a state, and pays a cash flow on each.

    A subclass is decorated with `record`, has a field `times`, and defines `start` and `step`. They
    are written for one path, and must be continuous in the prices: `step` asks `above` wherever the
    contract compares a level with a barrier. The answer is smoothed on paths that end near the
    barrier, so multiply by it rather than branch on it. Every Greek then includes the jump, and
    every error includes the bias of the smoothing.

    It may also have the fields `fixings`, with a row of prices for each past date, and
    `payment_times`, with one time for each date. Flows that have been paid no longer count.

    Examples:
        >>> import jax, jaxasian as ja
        >>> @ja.extend.record
        ... class OneTouch(ja.extend.Contract):
        ...     times: list[float]
        ...     level: float
        ...
        ...     def start(self):
        ...         return 1.0  # It has not been touched.
        ...
        ...     def step(self, untouched, date, prices, above):
        ...         paid = untouched * above(prices[0], self.level)
        ...         return untouched - paid, paid
        >>> touch, market = OneTouch([0.5, 1.0], 110), ja.BlackScholes(100, 0.2)
        >>> print(f"{ja.price(touch, market, key=jax.random.key(0)).value:.2f}")
        0.36
    """

    payment_times: Numbers | None = None

    @abc.abstractmethod
    def start(self) -> Any:
        """The state before the first date, which is any pytree of numbers."""

    @abc.abstractmethod
    def step(self, state: Any, date: Array, prices: Array, above: Above) -> tuple[Any, Array]:
        """Return the state after a date, and the cash flow of that date.

        Args:
            state: The state before it.
            date: Its index in `times`, which is traced.
            prices: The `M` prices on it.
            above: The function `above(level, barrier)`, which is 1 if every entry of `level` is
                above its `barrier`, and otherwise 0.
        """

    @property
    def payment_time(self) -> Numbers | None:  # type: ignore[override]
        """When the last flow is paid, if that is not on its own date."""
        given = self.payment_times
        return None if given is None else self._namespace().asarray(given)[-1]

    def amount(self, prices: Array) -> Array:
        """The sum of all cash flows, for a whole table of prices."""
        table, ones = jnp.asarray(prices, float)[..., None], jnp.ones((len(prices), 1))
        return self._steps(self._before_first_date(), 0, table, Conditions(), ones)[1][0]

    def checks(self) -> Iterator[Check]:
        if self.payment_times is not None:
            yield from payment_checks(self.payment_times, self.times)
        yield from super().checks()

    def terms(self, assets: int) -> Terms:
        xp = self._namespace()
        paid = xp.asarray(self.times if self.payment_times is None else self.payment_times)
        flows = CashFlows(_flows, (self, 1.0 * (paid >= 0)), paid, xp.asarray(self.times))
        return self._terms_on(flows, 0.0, 1.0, digital=False)

    def _read(self, rows: Rows) -> None:
        if self.payment_times is not None:
            given = as_labelled("payment_times", self.payment_times, 1)
            vars(self).update(payment_times=rows.arrange("payment_times", given).values)
        super()._read(rows)

    def _steps(
        self, carried: Any, first: int, table: Array, conditions: Conditions, discounts: Array
    ) -> Any:
        """Carry the state and the sum of flows from the `first` date on, for prices `(N, M, P)`."""

        def on_path(date: Array, state: Any, prices: Array) -> Any:
            state, flow = as_floats(self.step(state, date, prices, conditions.above))
            if flow.shape:
                name = type(self).__name__
                raise ValueError(
                    f"{name} pays a cash flow of shape {flow.shape}: return one number"
                )
            return state, flow

        def step(carried: Any, row: tuple[Array, ...]) -> Any:
            # The derivative of a user's `max` is NaN if XLA rounds its argument in two ways.
            (state, total), prices = carried, only_once(row[1])
            state, flow = jax.vmap(partial(on_path, row[0]), -1, -1, axis_name=PATHS)(state, prices)
            return (state, total + row[2] * flow), None

        carried = jax.tree.map(
            lambda x: jnp.broadcast_to(x, x.shape[:-1] + table.shape[-1:]), carried
        )
        dates = first + np.arange(len(table))
        return loops.scan(step, carried, (dates, table, discounts[dates]))[0]

    def _before_first_date(self) -> Any:
        return jax.tree.map(lambda x: x[..., None], as_floats((self.start(), 0.0)))


def payment_checks(payment_times: Array, times: Array) -> Iterator[Check]:
    """Yield the conditions on when the cash flows that are fixed at some `times` are paid."""
    if (count := len(payment_times)) != len(times):
        dates = f"give one for each of the {len(times)} dates that pay"
        raise ValueError(f"payment_times has {count} entries: {dates}")
    yield finite("payment_times", payment_times)
    xp, paid, times = inspectable(payment_times, times)
    yield Check(paid >= times, "payment_times", paid, "give a time at or after its date")
    yield Check(xp.diff(paid, prepend=paid[:1]) >= 0, "payment_times", paid, "give sorted times")


def _flows(
    prices: Array, conditions: Conditions, discounts: Array, contract: Contract, due: Array
) -> Array:
    carried, past = contract._before_first_date(), contract._observed
    discounts = due[:, None] * discounts
    if past:  # The state is the same on all paths, though a barrier may void the flows on some.
        fixings = jnp.asarray(contract.fixings, prices.dtype).reshape(past, -1, 1)
        fixings = jnp.broadcast_to(fixings, (*fixings.shape[:2], discounts.shape[1]))
        carried = contract._steps(carried, 0, fixings, Conditions(), discounts)
    if past < len(due):
        carried = contract._steps(carried, past, prices, conditions, discounts)
    return jnp.broadcast_to(carried[1], prices.shape[-1])
