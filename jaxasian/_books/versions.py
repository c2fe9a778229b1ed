"""One trade as it was, as time and its new fixings leave it, and as it is booked now."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasian._base.numerics import epsilon
from jaxasian._books.new_fixings import ActualPrices, UnmovedPrices, of_paid_periods
from jaxasian._contracts.ageing import (
    KnownFixings,
    PricesAt,
    aged,
    cash_paid,
    known_fixings,
    nearer,
)
from jaxasian._contracts.payoff import Payments, Payoff
from jaxasian._markets.market import Market
from jaxasian._markets.next_day import prices_today
from jaxasian._pricing.arguments import checked_payoff

_ROUNDINGS = 16
"""Inputs that differ by only so many roundings are the same."""


class Version(NamedTuple):
    """The `payments` that are left of a trade, their `terms`, and the `cash` that it has paid."""

    payments: Payments
    terms: list[Any]
    cash: float = 0.0

    @classmethod
    def of(cls, parts: Any, assets: int, cash: float = 0.0) -> "Version":
        """Make one of some payments, each after the number of times that it counts."""
        return cls(Payments(tuple(parts)), [(x, y.terms(assets)) for x, y in parts], cash)


class Versions(NamedTuple):
    """A trade at each step from one day to another.

    Attributes:
        before: As it was booked on the earlier day.
        unmoved: The same on the later day, if its new fixings had been at unchanged prices.
        fixed: The same with the fixings that there were.
        after: As it is booked on the later day.
        guessed: The times at which no fixing is known, so that the later day's prices stand in.
    """

    before: Version
    unmoved: Version
    fixed: Version
    after: Version
    guessed: set[float]


class Ageing:
    """Makes the `Versions` of the trades on two markets, given any `history` of fixings."""

    def __init__(
        self, before: Market, after: Market, elapsed: float, history: list[KnownFixings]
    ) -> None:
        self._markets, self._elapsed, self._history = (before, after), elapsed, history
        self._prices = prices_today(before), prices_today(after)
        self._unmoved = UnmovedPrices(before, elapsed)

    def versions(self, before: Payoff | None, after: Payoff | None) -> Versions:
        """Follow a trade, which is None on a day when it is not held. It raises for a bad one."""
        old, new = map(_payments, (before, after), self._markets)
        own = [x for _, payment in new for x in known_fixings(payment)]
        own += of_paid_periods(after, self._markets[1])
        actual = ActualPrices([*own, *self._history], self._elapsed, *self._prices)
        first = Version.of(old, assets := self._markets[0].assets)
        unmoved, fixed = (
            self._later(first, x, gone=after is None) for x in (self._unmoved, actual)
        )
        # A fixing on the later day itself is settled, so that a hit is no move of the spot.
        last = Version.of([(x, aged(payment, 0.0, actual)) for x, payment in new], assets)
        return Versions(first, unmoved, fixed, last, actual.guessed)

    def _later(self, version: Version, prices: PricesAt, *, gone: bool) -> Version:
        """What was due on the later day itself has been paid if the trade has `gone` by then."""
        parts, cash = [], 0.0
        for (number, payment), (_, terms) in zip(
            version.payments.parts, version.terms, strict=True
        ):
            left = nearer(payment.paid_at, self._elapsed)
            over = bool(left < 0 or (gone and left == 0))
            cash += float(number) * cash_paid(terms, self._elapsed, prices, whole=over)
            parts += [] if over else [(number, aged(payment, self._elapsed, prices))]
        return Version.of(parts, self._markets[0].assets, cash)


def _payments(option: Any, market: Market) -> list[Any]:
    if isinstance(option, ValueError):  # It stands for a row of a file that was not readable.
        raise ValueError(*option.args)
    return [] if option is None else list(checked_payoff(option, market).payments())


def is_same(first: Any, second: Any) -> bool:
    """Whether two pytrees differ by no more than rounding."""
    (ours, structure), (theirs, other) = map(jax.tree.flatten, (first, second))
    slack = _ROUNDINGS * epsilon()
    return bool(structure == other) and all(  # type: ignore[operator]
        x is y or (np.shape(x) == np.shape(y) and np.allclose(x, y, slack, slack, equal_nan=True))
        for x, y in zip(ours, theirs, strict=True)
    )
