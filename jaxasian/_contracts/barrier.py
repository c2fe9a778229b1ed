"""Contracts that a basket's reaching a level makes void, or brings to life."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import AFTER_FIRST, ALL, Named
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
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import added_static, assemble, is_traced, record, static
from jaxasian._base.rows import Rows
from jaxasian._contracts.asian_basket import AsianBasket, ContinuousAsian
from jaxasian._contracts.knock_out import SAME_TIME, KnockOut, Touch
from jaxasian._contracts.paid_history import PaidHistory
from jaxasian._contracts.payoff import Payment, Payoff

BARRIERS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")
WATCHED = "basket", "worst", "best"
REBATE_TIMES = "end", "hit"


@record
class Barrier(Payoff, Named):
    """A contract that is knocked out, or knocked in, if a basket reaches a level on given dates.

    The barrier is hit if `sum(weights * prices)` is at or beyond `level` at any of the `times`. In
    a `Strip` a hit leaves alone the periods that have ended before it. All Greeks include the jump
    at the barrier.

    Args:
        option: Any contract.
        level: The barrier, in the units of the prices.
        kind: `"up-and-out"`, `"up-and-in"`, `"down-and-out"` or `"down-and-in"`.
        times: The times at which the basket is watched, sorted, by default the option's fixings.
            Past ones are checked against the option's `fixings`, or against those given here.
        weights: One weight for each asset, by default the option's.
        rebate: What is paid if the option ends up void.
        fixings: The observed prices at the first of the `times`, of shape `(P, M)`. They are needed
            for past dates on which the option has none.
        on: `"basket"`, or `"worst"` or `"best"` to watch the least or the largest of `weights *
            prices`, among the assets with a weight. By default that is 1 for each asset of the
            option. To watch performances, give the reciprocals of the initial levels.
        rebate_at: `"end"` for the option's payment time, or `"hit"` for the date of a knock-out.

    Examples:
        >>> import jax, numpy as np, jaxasian as ja
        >>> call = ja.AsianBasket([0.5], strike=100)
        >>> barrier = ja.Barrier(call, 95, "down-and-out", times=np.arange(1, 26) / 50)
        >>> market = ja.BlackScholes(100, 0.2, rate=0.1)
        >>> print(f"{ja.price(barrier, market, key=jax.random.key(0)).value:.1f}")
        6.6
    """

    option: Payoff
    level: Numbers
    kind: str = static()
    _: dataclasses.KW_ONLY
    times: Numbers = None
    weights: Numbers = None
    rebate: Numbers = 0.0
    fixings: Numbers = None
    on: str = added_static("basket")
    rebate_at: str = added_static("end")

    asset_axes: ClassVar = {"weights": ALL, "fixings": AFTER_FIRST}

    @standard_modes()
    def __post_init__(self) -> None:
        require_type("option", self.option, Payoff, "a contract, such as an AsianBasket")
        require_one_of("kind", self.kind, BARRIERS)
        require_one_of("on", self.on, WATCHED)
        require_one_of("rebate_at", self.rebate_at, REBATE_TIMES)
        if self.rebate_at == "hit" and self.kind.endswith("in"):
            raise ValueError("rebate_at is 'hit', but a knock-in pays its rebate if there is none")
        fields = vars(self)
        fields.update({name: as_array(name, fields[name], 0) for name in ("level", "rebate")})
        if self.weights is not None:
            fields.update(weights=as_labelled("weights", self.weights, 0, 1))
        if isinstance(self.fixings, PaidHistory):  # It is that of the barrier that this replaces.
            fields.update(fixings=None)
        if self.times is not None:
            times = as_labelled("times", [self.times] if np.isscalar(self.times) else self.times, 1)
            fields.update(times=times.values)
            if self.fixings is not None:
                given = as_labelled("fixings", self.fixings, 1, 2, allow_empty=True)
                fields.update(fixings=Rows("times", times).arrange("fixings", given))
        elif self.fixings is not None:
            raise ValueError("fixings is given without times: say when the barrier is watched")
        else:
            fields.update(fixings=PaidHistory.of(self.option))
        self.settle_names()
        self.run_checks()

    def checks(self) -> Iterator[Check]:
        for name in ("level", "rebate", "times", "weights", "fixings"):
            if not isinstance(getattr(self, name), PaidHistory | None):
                yield finite(name, getattr(self, name))
        yield from self._basket()[1]
        legs = [leg for _, leg in self.option.leaves()]
        if self.times is None:
            if any(isinstance(x, ContinuousAsian) and x.fixings is not None for x in legs):
                raise ValueError(
                    "option is a continuous average that has begun, and has no past fixings to "
                    "check the barrier against: give the barrier times and fixings of its own"
                )
            return
        xp, times, known, paid = inspectable(self.times, self._known()[0], last_payment(legs))
        yield Check(xp.diff(times, prepend=times[:1]) >= 0, "times", times, "give sorted times")
        late = "it is after the option's payment, so leave it out or give a later payment_time"
        yield Check(times <= paid + SAME_TIME, "times", times, late)
        seen = (abs(times[:, None] - known) < SAME_TIME).any(axis=1)
        unseen = "this date is past, but has no fixing to check the barrier against: give fixings"
        yield Check(seen | (times >= 0), "times", times, unseen)
        if self.fixings is not None:
            if (count := len(self.fixings)) > len(times):
                raise ValueError(
                    f"fixings has {count} rows: give at most one for each of the times"
                )
            future = "this date is in the future but has a row of fixings"
            yield Check(times[:count] <= 0, "times", times[:count], future)

    def payments(self) -> Sequence[tuple[Numbers, Payoff]]:
        parts, knocks_in = list(self.option.leaves()), self.kind.endswith("in")
        legs = [leg for _, leg in parts]
        xp: Any = jnp if is_traced(self) else np
        times = self.times
        if times is None:
            paid = [] if self.fixings is None else [self.fixings]
            times = xp.concatenate([x.times for x in (*paid, *(leg.observer for leg in legs))])
        (known, tables), times, fixings = self._known(), xp.asarray(times), None
        seen = abs(times[:, None] - known) < SAME_TIME
        if tables:  # Of several rows for one date, the first counts.
            table = xp.concatenate([xp.asarray(x).reshape(len(x), -1) for x in tables])
            fixings = table[xp.argmax(seen, axis=1)]
        side = 1.0 if self.kind.startswith("up") else -1.0
        end = xp.max(xp.stack([xp.asarray(leg.times)[-1] for leg in legs]))

        def watching(leg: Payment, kind: type[KnockOut] = KnockOut) -> KnockOut:
            last = xp.asarray(leg.times)[-1]
            until = xp.where(last < end, last, last_payment(legs)) + SAME_TIME
            fields = {"watched": times, "weights": self._basket()[0], "level": self.level}
            fields |= {"side": side, "until": until, "seen": 1.0 * seen.any(axis=1)}
            own = self.times is None and len(legs) == 1 and leg is legs[0]
            return assemble(kind, leg=leg, past=fixings, own_dates=own, on=self.on, **fields)

        sign = -1.0 if knocks_in else 1.0
        found = [*parts * knocks_in, *((sign * number, watching(x)) for number, x in parts)]
        if is_traced(self.rebate) or np.asarray(self.rebate):
            bond = bond_paid_at(end, last_payment(legs))
            if self.rebate_at == "hit":
                return [*found, (self.rebate, watching(bond, Touch))]
            found += [(-sign * self.rebate, watching(bond))]
            found += [] if knocks_in else [(self.rebate, bond)]
        return found

    def _known(self) -> tuple[Any, list[Array]]:
        """The times that have fixings, and the tables that hold those one after another."""
        own = self.fixings if isinstance(self.fixings, PaidHistory) else self
        holders: list[Any] = [own, *(leg.observer for _, leg in self.option.leaves())]
        holders = [x for x in holders if x.fixings is not None and len(x.fixings)]
        holders = [x for x in holders if not isinstance(x, ContinuousAsian)]
        xp: Any = jnp if is_traced([x.times for x in holders]) else np
        times = [xp.asarray(x.times)[: len(x.fixings)] for x in holders]
        return xp.concatenate([np.zeros(0), *times]), [x.fixings for x in holders]

    def _basket(self) -> tuple[Any, list[Check]]:
        """The weights, or None for equal ones, and the conditions under which they are clear."""
        if self.weights is not None:
            return self.weights, []
        legs = [leg.observer for _, leg in self.option.leaves()]
        vectors: list[Any] = [getattr(x, "weights", None) for x in legs if not isinstance(x, Bond)]
        # A table of weights by date is a basket whose assets each have their own dates.
        first, *others = (x.sum(axis=0) if np.ndim(x) == 2 else x for x in vectors)
        remedy = "so give the barrier weights of its own"
        if any(np.shape(x) != np.shape(first) or (x is None) != (first is None) for x in others):
            raise ValueError(f"the parts of option have different weights, {remedy}")
        if first is None:
            return None, []
        _, table, total = inspectable(vectors[0], first)
        checks = [Check(abs(total).sum() > 1e-6 * abs(table).sum(), "the basket", 0, remedy)]
        for other in others:
            _, a, b = inspectable(first, other)
            gap = abs(a - b).max()
            checks.append(Check(gap <= 1e-6 * abs(a).max(), "the gap between weights", gap, remedy))
        return first if self.on == "basket" else 1.0 * (total != 0), checks


def last_payment(legs: Sequence[Payment]) -> Any:
    times = [leg.paid_at for leg in legs]
    xp: Any = jnp if is_traced(times) else np
    return xp.max(xp.asarray(times))


@record
class Bond(AsianBasket):
    """A forward that pays 1, as a rebate does. It has no basket for another barrier to watch."""


def bond_paid_at(last_fixing: Any, paid: Any) -> Bond:
    xp: Any = jnp if is_traced((last_fixing, paid)) else np
    fields = {"times": xp.maximum(last_fixing, 0.0)[None], "strike": np.float32(-1)}
    fields |= {"weights": np.float32(0), "time_weights": None, "fixings": None}
    return assemble(Bond, **fields, kind="forward", average="arithmetic", payment_time=paid)
