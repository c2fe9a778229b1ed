"""Notes that pay on several dates, and may end on any of them."""

import abc
from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.checks import Check, Numbers, inspectable
from jaxasian._base.pytree import assemble, record
from jaxasian._contracts.conditions import Conditions
from jaxasian._contracts.contract import payment_checks
from jaxasian._contracts.note import Note
from jaxasian._contracts.payoff import Payment, Payoff
from jaxasian._contracts.terms import Terms
from jaxasian._contracts.underlyings import CashFlows

Rules = Callable[[Array, Conditions, Array, Array], Array]
"""A pytree that takes the prices on all of a note's dates, `(N, M, P)`, and two weights for each of
the `F` dates that pay, each `(F, 1)`. The first weighs its cash flow, and the second whether the
note is alive before it. It returns the weighted sum on each path."""


class Redeemable(Note):
    """A note that pays on `F` dates, and ends on one of them."""

    payment_times: Numbers | None

    @abc.abstractmethod
    def observation_times(self) -> Array:
        """When each of the `F` cash flows is fixed."""

    @abc.abstractmethod
    def rules(self, assets: int) -> Rules:
        """What it pays on a market of so many assets."""

    def paid_at(self) -> Array:
        """When each cash flow is paid."""
        given = self.observation_times() if self.payment_times is None else self.payment_times
        return self.namespace().asarray(given)

    def payments(self) -> Sequence[tuple[Numbers, Payoff]]:
        (times, fixings), last = self.dates(), self.namespace().maximum(self.paid_at()[-1], 0.0)
        fields = {"times": times, "fixings": fixings, "payment_time": last}
        return [(1.0, assemble(NoteFlows, note=self, report=None, **fields))]

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        if self.payment_times is not None:
            yield from payment_checks(self.payment_times, self.observation_times())

    @abc.abstractmethod
    def _ends(self, prices: Array) -> Array:
        """Whether a table of prices on all dates meets the condition to end, on each of the `F`."""

    def ended_at(self) -> Array | float:
        dates, times = self.dates(), self.observation_times()
        if dates.fixings is None:
            return np.inf
        table = dates.fixings[np.minimum(np.arange(len(dates.times)), dates.past - 1)]
        xp, ends, rows, times = inspectable(self._ends(table), self.rows(times), times)
        return xp.where(ends & (rows < dates.past), times, np.inf).min()


@record
class NoteFlows(Payment):
    """All cash flows of a `note`, on its distinct dates.

    With a `report`, of shape `(2, F)`, its price is instead a weighted sum of the expected cash
    flows, and of the chances that the note ends on each date.
    """

    note: Redeemable
    times: Array
    fixings: Array | None
    payment_time: Array
    report: Array | None = None

    def amount(self, prices: Array) -> Array:
        """The sum of all cash flows, for a whole table of prices."""
        table = jnp.asarray(prices, float)[..., None]
        ones = jnp.ones((len(self.note.paid_at()), 1))
        return self.note.rules(table.shape[1])(table, Conditions(), ones, 0 * ones)[0]

    def checks(self) -> Iterator[Check]:
        yield from ()  # The note has made them.

    def check_shapes(self, assets: int) -> None:
        self.note.check_shapes(assets)

    def terms(self, assets: int) -> Terms:
        xp, note = self._namespace(), self.note
        paid, fixed = note.paid_at(), xp.asarray(note.observation_times())
        past = xp.zeros((0, assets)) if self.fixings is None else self.fixings
        closure = note.rules(assets), past, 1.0 * (paid >= 0), self.report
        used = note.by_asset(note.assets_in_use(), assets)
        flows = CashFlows(_value, closure, xp.maximum(paid, 0.0), fixed, used=used)
        return self._terms_on(flows, 0.0, 1.0, digital=False)


def _value(
    prices: Array,
    conditions: Conditions,
    discounts: Array,
    rules: Rules,
    fixings: Array,
    due: Array,
    report: Array | None,
) -> Array:
    past = jnp.broadcast_to(fixings[..., None], (len(fixings), *prices.shape[1:]))
    on_cash, on_life = discounts, jnp.zeros_like(discounts)
    if report is not None:  # A note ends on a date if it is alive before it, and not after it.
        on_cash, on_life = report[0, :, None], jnp.diff(report[1], prepend=0.0)[:, None]
    prices = jnp.concatenate([past, prices], dtype=prices.dtype)
    return rules(prices, conditions, due[:, None] * on_cash, on_life)
