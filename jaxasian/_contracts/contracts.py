"""The contracts: Asian baskets, and options on any function of the path."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import by_asset, settle_names
from jaxasian._base.checks import (
    Check,
    Checked,
    Numbers,
    as_array,
    as_labelled,
    enforce,
    finite,
    inspectable,
    require_one_of,
    require_type,
)
from jaxasian._base.labels import Labelled
from jaxasian._base.modes import standard_modes
from jaxasian._base.pytree import is_traced, record, static
from jaxasian._base.rows import Rows
from jaxasian._base.tags import attach
from jaxasian._contracts.underlyings import Arithmetic, Custom, Geometric

KINDS = ("call", "put", "digital_call", "digital_put")
AVERAGES = ("arithmetic", "geometric")


@record
class Terms:
    """What is left of a contract: the dates to come and the payoff on them."""

    times: Array
    underlying: Arithmetic | Geometric | Custom
    strike: Array
    sign: Array
    """1 for a call and -1 for a put."""
    payment_time: Array
    digital: bool = static()


@record
class AsianBasket(Checked):
    """An option on a weighted average of several assets over several dates.

    Args:
        times: All fixing times in years from today, sorted, past ones negative.
        strike: The strike.
        weights: One weight an asset, by default `1 / M`, or a full `(N, M)` table. Weights may be
            zero or negative and are never rescaled.
        time_weights: One weight a date, by default `1 / N`, which multiplies the assets' weights.
        kind: `"call"`, `"put"`, `"digital_call"` or `"digital_put"`; digitals pay 1.
        average: `"arithmetic"`, or `"geometric"` for `exp(sum(w * log(S)))`.
        fixings: The observed prices of the first dates, `(P, M)`. A fixing at time 0 that is not
            among them is the spot.
        payment_time: When the payoff is paid, by default at the last fixing.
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

    @standard_modes()
    def __post_init__(self) -> None:
        require_one_of("average", self.average, AVERAGES)
        rows = Rows("times", _convert(self))
        # Each field's ranks, and the ranks at which it has a row for each date or a column each.
        for name, ranks, dated, by_assets in (
            ("weights", (0, 1, 2), (2,), (1, 2)),
            ("time_weights", (0, 1), (1,), ()),
            ("fixings", (1, 2), (1, 2), (2,)),
        ):
            if (value := getattr(self, name)) is not None:
                given = as_labelled(name, value, *ranks, allow_empty=name == "fixings")
                rank = given.values.ndim
                given = rows.arrange(name, given) if rank in dated else given
                vars(self)[name] = by_asset(
                    name, given if rank in by_assets else Labelled(given.values, ())
                )
        settle_names(self)
        self.run_checks()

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
        """An option on the basket's final value, struck at `multiplier` times its average.

        The average is over `times`. The final value is observed at the last of them, or at
        `final_time`, which is then one more date, with its own row of `fixings` once past.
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
            attach(times, axes),
            0.0,
            weights=weights,
            time_weights=time_weights,
            kind=kind,
            fixings=fixings,
            payment_time=payment_time,
        )

    def checks(self) -> Iterator[Check]:
        """Raise for wrong shapes and yield conditions on values."""
        self.check_shapes(None)
        yield from _schedule_checks(self, self._observed, "give its prices as a row of fixings")
        for name in ("weights", "time_weights", "fixings"):
            if getattr(self, name) is not None:
                yield finite(name, getattr(self, name))
        if self.fixings is not None and self.average == "geometric":
            _, fixings = inspectable(self.fixings)
            yield Check(
                fixings > 0, "fixings", fixings, "a geometric average needs positive prices"
            )

    @property
    def _observed(self) -> int:
        return 0 if self.fixings is None else len(self.fixings)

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
        if self.fixings is not None and self._observed:
            observed, columns = np.shape(self.fixings), assets or (shape[-1] if shape else None)
            if observed[0] > dates or columns not in (None, (*observed, 1)[1]):
                raise ValueError(
                    f"fixings has shape {observed}: give one row for each past date, of at most "
                    f"{dates}, and one column for each of {columns or 'the'} assets"
                )

    def terms(self, assets: int) -> Terms:
        """The contract with its past folded in; in NumPy unless traced, so nothing compiles."""
        xp, dates, past = _namespace(self), len(self.times), self._observed
        weights = xp.asarray(1 / assets if self.weights is None else self.weights)
        if weights.ndim < 2:
            time_weights = xp.asarray(1 / dates if self.time_weights is None else self.time_weights)
            weights = xp.broadcast_to(time_weights, (dates,))[:, None] * weights
        weights = xp.broadcast_to(weights, (dates, assets))
        fixings = xp.asarray(self.fixings if past else []).reshape(past, assets)
        geometric = self.average == "geometric"
        accrued = (weights[:past] * (xp.log(fixings) if geometric else fixings)).sum()
        times, weights = xp.asarray(self.times)[past:], weights[past:]
        if past == dates:  # One date today with no weight spares estimators an empty path.
            times, weights = xp.zeros(1), xp.zeros((1, assets))
        return _terms(self, times, (Geometric if geometric else Arithmetic)(weights, accrued))


@record
class PathOption(Checked):
    """An option on `underlying(prices)`, a differentiable function of an `(N, M)` table.

    Write `underlying` with `jax.numpy`. No time may be in the past: close over past fixings.
    The other arguments are those of `AsianBasket`.
    """

    times: Numbers
    underlying: Callable[[Array], Array] = static()
    strike: Numbers
    _: dataclasses.KW_ONLY
    kind: str = static(default="call")
    payment_time: Numbers | None = None

    @standard_modes()
    def __post_init__(self) -> None:
        require_type("underlying", self.underlying, Callable, "a function of the table of prices")
        _convert(self)
        self.run_checks()

    def checks(self) -> Iterator[Check]:
        """Yield conditions on values."""
        return _schedule_checks(self, 0, "leave it out and close over its fixings in underlying")

    def check_shapes(self, assets: int) -> None:
        table = jax.ShapeDtypeStruct((len(self.times), assets), jnp.result_type(float))
        if shape := jax.eval_shape(Custom(self.underlying).__call__, table).shape:
            raise ValueError(f"underlying returns shape {shape}: return one number")

    def terms(self, assets: int) -> Terms:
        # What the function closes over becomes leaves, so that it can be differentiated too.
        opened, closure = jax.closure_convert(self.underlying, jnp.ones((len(self.times), assets)))
        underlying = Custom(opened, tuple(closure)) if closure else Custom(self.underlying)
        return _terms(self, self.times, underlying)


Option = AsianBasket | PathOption


def _namespace(option: Option) -> Any:
    return jnp if is_traced(option) else np


def _convert(option: Option) -> Labelled:
    """Turn the fields that all contracts have into arrays, and return the times with any labels."""
    require_one_of("kind", option.kind, KINDS)
    times = as_labelled("times", [option.times] if np.isscalar(option.times) else option.times, 1)
    if np.ndim(strike := as_array("strike", option.strike)):
        raise ValueError(f"strike has shape {strike.shape}: give one number; jax.vmap prices many")
    vars(option).update(times=as_array("times", times.values), strike=strike)
    if option.payment_time is not None:
        vars(option).update(payment_time=as_array("payment_time", option.payment_time, 0))
    return times


def _schedule_checks(option: Option, observed: int, remedy: str) -> Iterator[Check]:
    yield finite("times", option.times)
    yield finite("strike", option.strike)
    xp, times = inspectable(option.times)
    ordered = xp.diff(times, prepend=times[0]) >= 0
    yield Check(ordered, "times", times, "it is before the time ahead of it; give sorted times")
    seen = np.arange(len(times)) < observed
    yield Check(seen | (times >= 0), "times", times, f"this date is past, so {remedy}")
    future = "this date is in the future but has a row of fixings; give rows for past dates only"
    yield Check(~seen | (times <= 0), "times", times, future)
    name, payment = "payment_time (by default the last fixing)", times[-1]
    if option.payment_time is not None:
        name = "payment_time"
        yield finite(name, option.payment_time)
        _, payment, last = inspectable(option.payment_time, times[-1])
        yield Check(payment >= last, name, payment, "give a time at or after the last fixing")
    past = "the payment is in the past; give a payment_time of 0 or later if it is still due"
    yield Check(payment >= 0, name, payment, past)


def _terms(option: Option, times: Array, underlying: Arithmetic | Geometric | Custom) -> Terms:
    xp = _namespace(option)
    return Terms(
        times=times,
        underlying=underlying,
        strike=option.strike,
        sign=xp.asarray(1.0 if option.kind.endswith("call") else -1.0),
        payment_time=times[-1] if option.payment_time is None else option.payment_time,
        digital=option.kind.startswith("digital"),
    )
