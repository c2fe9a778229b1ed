"""Making a contract from the terms that a trade file or a row of a book gives."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxasian._base.checks import require_one_of
from jaxasian._base.pytree import assemble
from jaxasian._base.spelling import Moment
from jaxasian._contracts.asian_basket import AVERAGES, AsianBasket
from jaxasian._contracts.lookback import EXTREMES, Lookback
from jaxasian._contracts.option import KINDS, Option
from jaxasian._contracts.schedules import merge_legs
from jaxasian._files import slips
from jaxasian._files.calendar import CONTINUOUS, Span
from jaxasian._files.document import text
from jaxasian._files.market import MarketFile
from jaxasian._files.text import canonical

_CONTINUOUS_DATES = 2048
LOOKBACK = "lookback"
"""As an average, this stands for the highest or the lowest fixing, whichever favours the holder."""
_EXTREME_WORDS = {"max": "highest", "maximum": "highest", "min": "lowest", "minimum": "lowest"}


class Paid(ValueError):
    """A trade whose payment is in the past."""

    def __init__(self, when: str) -> None:
        super().__init__(f"{when}: give a payment of today or later if it is still due")
        self.when = when


class Written(NamedTuple):
    """A contract as a file writes it.

    Attributes:
        times: The fixing moments, or a schedule of them.
        strike: The strike, which a floating strike may leave out.
        floating: The multiple of the average that a floating strike is, or None for a fixed one.
        final: When the final value of a floating strike is observed, by default at the last fixing.
        so_far: What the weighted average has been until today, if it is continuous.
        percentage: Whether the strike was written as one.

    The other fields are the arguments of `AsianBasket`.
    """

    times: list[Moment] | Span
    strike: float | None
    weights: Any
    time_weights: Any
    kind: str
    average: str
    payment: Moment | None
    floating: float | None
    final: Moment | None
    so_far: float | None
    percentage: bool

    def contract(self, file: MarketFile, *, in_book: bool) -> tuple[Option, list[str]]:
        """Build it, and list what looks like a slip in it.

        A book's trade is priced on the assets that it uses, and is left for `on_device` to finish.
        """
        if self.floating is None and (self.strike is None or self.final is not None):
            raise ValueError(
                "strike is missing" if self.strike is None else "final needs a floating strike"
            )
        assets = len(file.assets)
        if self.weights is None and file.fronts is not None:
            return self._replace(weights=file.fronts).contract(file, in_book=in_book)
        if self.average in (LOOKBACK, *EXTREMES):
            return self._lookback(file)
        if in_book and self.weights is not None and file.market.splits_by_asset():
            assets = int(np.count_nonzero(self.weights))
        terms: dict[str, Any] = {"kind": self.kind, "average": self.average}
        if isinstance(self.times, Span) and self.times.frequency == CONTINUOUS:
            file.require_within_limit(_CONTINUOUS_DATES, assets)
            terms["payment_time"], found = self._payment(file, [self.times.end])
            option = self._continuous(file, self.times, terms)
            return option, found + self._strike_slips(file, np.asarray(option.weights))
        if self.so_far is not None:
            raise ValueError("average_so_far is for continuous averages: give past fixings instead")
        moments, weights, time_weights = self._legs(file)
        file.require_within_limit(len(moments), assets)
        times = file.calendar.times(moments)
        terms["payment_time"], found = self._payment(file, moments)
        table = _table(weights, time_weights, (len(times), len(file.assets)))
        used = table != 0
        file.require_correlations(used[times > 0].any(axis=0))
        fixings = file.fixings(moments, used)
        terms |= {"weights": weights, "time_weights": time_weights, "fixings": fixings}
        option = (_on_host if in_book else AsianBasket)(times, self.strike or 0.0, **terms)
        option.check_shapes(len(file.assets))
        if fixings is not None:
            found += slips.of_fixings(moments, fixings, used, file.prices)
        return option, found + self._strike_slips(file, table)

    def moments(self, file: MarketFile) -> list[Moment]:
        """The fixing moments, or the two ends of a continuous average."""
        if isinstance(self.times, Span) and self.times.frequency == CONTINUOUS:
            return [self.times.start, self.times.end]
        if self.average in (LOOKBACK, *EXTREMES):
            return sorted(self.shared_moments(file, self.used(file)), key=file.calendar.place)
        return self._legs(file)[0]

    def shared_moments(self, file: MarketFile, used: np.ndarray) -> set[Moment]:
        """The moments of the schedule at which all the `used` assets have a price."""
        if not isinstance(self.times, Span):
            return set(self.times)
        calendars = set(itertools.compress(file.calendars, used)) or {file.calendar}
        return set.intersection(*(set(x.schedule(self.times)) for x in calendars))

    def used(self, file: MarketFile) -> np.ndarray:
        """Mark the assets that have any weight."""
        weights = np.atleast_2d(1.0 if self.weights is None else self.weights)
        return np.broadcast_to(weights.any(axis=0), len(file.assets))

    def _lookback(self, file: MarketFile) -> tuple[Lookback, list[str]]:
        continuous = getattr(self.times, "frequency", None) == CONTINUOUS
        if (
            continuous
            or self.floating not in (None, 1)
            or (self.final, self.so_far) != (None, None)
        ):
            raise ValueError(
                "a lookback needs fixing dates, and takes no final, no average_so_far and no "
                "multiple for its floating strike"
            )
        weights, moments = self.asset_weights(file, "a lookback"), self.moments(file)
        file.require_within_limit(len(moments), len(weights))
        file.require_correlations(weights != 0)
        used, (paid, found) = np.tile(weights != 0, (len(moments), 1)), self._payment(file, moments)
        option = Lookback(
            file.calendar.times(moments),
            self.strike or 0.0,
            on=None if self.average == LOOKBACK else self.average,
            floating=bool(self.floating),
            weights=weights,
            kind=self.kind,
            fixings=(fixings := file.fixings(moments, used)),
            payment_time=paid,
        )
        if fixings is not None:
            found += slips.of_fixings(moments, fixings, used, file.prices)
        return option, found + self._strike_slips(file, weights)

    def _payment(
        self, file: MarketFile, moments: Sequence[Moment]
    ) -> tuple[float | None, list[str]]:
        """Find the time of any payment that is given, and the slips in the last dates."""
        if not moments:
            return None, []
        time = file.calendar.time
        given = {"payment": self.payment, "final": self.final}
        later = {name: (x, time(x)) for name, x in given.items() if x is not None}
        last = time(moments[-1])
        if self.payment is None and last < 0:
            raise Paid(f"its last fixing, {moments[-1]}, is past and it has no later payment")
        if self.payment is not None and last <= later["payment"][1] < 0:
            raise Paid(f"it was paid on {self.payment}")
        return later.get("payment", (None, None))[1], list(slips.of_dates(moments, last, later))

    def _strike_slips(self, file: MarketFile, weights: np.ndarray) -> list[str]:
        parts = weights * list(file.prices.values())
        if self.average == "geometric":
            parts = np.prod(np.abs(list(file.prices.values())) ** weights, keepdims=True)
        return list(slips.of_strike(self.strike or 0.0, parts, percentage=self.percentage))

    def _legs(self, file: MarketFile) -> tuple[list[Moment], Any, Any]:
        """Find the moments and their weights, once each asset has followed its own calendar."""
        times = self.times
        if isinstance(times, Span) and len(set(file.calendars)) > 1:
            shares = self.asset_weights(file, "assets with calendars of their own")
            legs = {i: (x, file.calendars[i].schedule(times)) for i, x in enumerate(shares) if x}
            dates, columns = merge_legs(legs or {0: (0.0, file.calendar.schedule(times))})
            moments, table = dates.tolist(), np.zeros((len(dates), len(shares)))
            table[:, list(columns)] = np.transpose(list(columns.values()))
        else:
            moments = file.calendars[0].schedule(times) if isinstance(times, Span) else times
            if self.floating is None:
                return moments, self.weights, self.time_weights
            shares = self.asset_weights(file, "a floating strike")
            table = np.tile(shares / max(len(moments), 1), (len(moments), 1))
        if self.floating is None:
            return moments, table, None
        if self.average != "arithmetic":
            raise ValueError("a floating strike needs an arithmetic average")
        table *= -self.floating
        if self.final is None:  # Each asset's final value is its own last fixing.
            last = len(table) - 1 - (table[::-1] != 0).argmax(axis=0)
            table[last, np.arange(len(shares))] += shares
            return moments, table, None
        if file.calendar.place(self.final) < file.calendar.place(moments[-1]):
            raise ValueError(f"final is {self.final}, before the last fixing, {moments[-1]}")
        return [*moments, self.final], np.vstack([table, shares]), None

    def _continuous(self, file: MarketFile, span: Span, terms: dict[str, Any]) -> AsianBasket:
        if self.floating is not None or span.fixings is not None:
            raise ValueError("a continuous average takes no count and no floating strike")
        shares, so_far = self.asset_weights(file, "a continuous average"), None
        file.require_correlations(shares != 0)
        if self.so_far is not None:  # Only the weighted whole matters, so one asset carries it.
            lead, geometric = abs(shares).argmax(), self.average == "geometric"
            so_far = np.full(len(shares), 1.0 * geometric)
            so_far[lead] = (
                np.power(self.so_far, 1 / shares[lead]) if geometric else self.so_far / shares[lead]
            )
        start, end = file.calendar.times([span.start, span.end])
        return AsianBasket.continuous(
            start, end, self.strike, weights=shares, average_so_far=so_far, **terms
        )

    def asset_weights(self, file: MarketFile, user: str) -> np.ndarray:
        """The weight of each asset, for a `user` that can take no table of them."""
        count = len(file.assets)
        default = 1 / count if file.fronts is None else file.fronts
        weights = np.asarray(default if self.weights is None else self.weights, float)
        if weights.shape not in ((), (count,)) or self.time_weights is not None:
            raise ValueError(f"with {user}, give one weight for each asset and no time_weights")
        return np.broadcast_to(weights, count)


def read_average(value: Any) -> str:
    """Read the kind of an average, which may also be the highest or the lowest fixing."""
    return _EXTREME_WORDS.get(word := canonical(text(value)), word)


def _on_host(times: np.ndarray, strike: float, **terms: Any) -> AsianBasket:
    """What `AsianBasket` makes of a row's tidy terms, but in NumPy, which is far quicker."""
    require_one_of("average", terms["average"], AVERAGES)
    require_one_of("kind", terms["kind"], KINDS)
    dtype = jax.dtypes.canonicalize_dtype(float)
    for name, value in (terms := terms | {"times": times, "strike": strike}).items():
        if value is not None and not isinstance(value, str):
            terms[name] = np.asarray(value, dtype)
    (option := assemble(AsianBasket, **terms)).run_checks()
    return option


def on_device(options: Iterable[AsianBasket]) -> None:
    """Turn the NumPy fields of new contracts into JAX arrays, all at once and each value once."""
    places, values = defaultdict(list), {}
    for fields in map(vars, options):
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                values[key := (value.shape, value.tobytes())] = value
                places[key].append((fields, name))
    for key, array in zip(values, jax.device_put(list(values.values())), strict=True):
        for fields, name in places[key]:
            fields[name] = array


def _table(weights: Any, time_weights: Any, shape: tuple[int, int]) -> np.ndarray:
    """The weight of each fixing. Wrong shapes are left for the contract to refuse, in its words."""
    with contextlib.suppress(ValueError):
        table = np.asarray(1 / shape[1] if weights is None else weights, float)
        if table.ndim < 2:
            shares = 1 / max(shape[0], 1) if time_weights is None else time_weights
            table = np.asarray(shares).reshape(-1, 1) * table
        return np.full(shape, table)
    return np.ones(shape)
