"""What all notes share: several schedules, whose dates have one table of past fixings."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxasian._base.assets import Named
from jaxasian._base.checks import Check, Numbers, as_labelled, finite, inspectable
from jaxasian._base.labels import Labelled
from jaxasian._base.modes import standard_modes
from jaxasian._base.notices import warn
from jaxasian._base.pytree import is_traced
from jaxasian._base.rows import Rows
from jaxasian._contracts.knock_out import SAME_TIME
from jaxasian._contracts.payoff import Payoff

_PERCENTAGES = 20, 200
"""A share of an initial level that lies in this range is more likely meant as a percentage."""


class Dates(NamedTuple):
    """The distinct `times` of all of a note's schedules, and the `fixings` of the first few."""

    times: Array
    fixings: Array | None

    @property
    def past(self) -> int:
        """The number of dates that have fixings."""
        return 0 if self.fixings is None else len(self.fixings)


def date_count() -> Any:
    """Declare the field that keeps a note's number of distinct dates, which `jit` must know."""
    return dataclasses.field(default=0, init=False, repr=False, metadata={"static": True})


class Note(Payoff, Named):
    """A contract with several schedules. Its `fixings` have one row for each distinct past date."""

    fixings: Numbers
    _date_count: int

    @standard_modes()
    def __post_init__(self) -> None:
        self._read()
        vars(self).update(_date_count=count_distinct(self._all_times()))
        if self.fixings is not None:
            given = as_labelled("fixings", self.fixings, 1, 2, allow_empty=True)
            rows = Rows("the note", Labelled(self.distinct_times(), (None,)))
            vars(self).update(fixings=rows.arrange("fixings", given))
        self.settle_names()
        self.run_checks()

    @abc.abstractmethod
    def schedules(self) -> dict[str, Array]:
        """The times of each schedule, by the name of its argument."""

    @abc.abstractmethod
    def assets_in_use(self) -> Numbers:
        """Whether the note depends on each asset, or one answer for all."""

    def dates(self) -> Dates:
        """Merge the schedules. Any fixing that is missing and not needed gets a stand-in."""
        xp, times = self.namespace(), self.distinct_times()
        if self.fixings is None or not len(self.fixings):
            return Dates(xp.maximum(times, 0.0), None)
        fixings = xp.nan_to_num(xp.asarray(self.fixings), nan=1.0).reshape(len(self.fixings), -1)
        known = np.arange(len(times)) < len(fixings)
        return Dates(xp.where(known, times, xp.maximum(times, 0.0)), fixings)

    def rows(self, schedule: Array) -> Array:
        """The place of each date of a schedule among the `dates`."""
        xp, times, schedule = inspectable(self.distinct_times(), schedule)
        return xp.searchsorted(times, schedule - SAME_TIME)

    def checks(self) -> Iterator[Check]:
        for name, times in self.schedules().items():
            yield finite(name, times)
            xp, times = inspectable(times)
            yield Check(xp.diff(times, prepend=times[:1]) >= 0, name, times, "give sorted times")
        lengths = (np.shape(getattr(self, x)) for x in self.by_asset_fields())
        self.check_shapes(next((x[0] for x in lengths if x), None))
        yield from self._checks_of_terms()
        yield from self._checks_of_fixings()

    def by_asset_fields(self) -> list[str]:
        """The names of the fields that hold one number, or one for each asset."""
        return [name for name in self.asset_axes if name != "fixings"]

    def check_shapes(self, assets: int | None) -> None:
        """Raise unless the note fits a market of this many assets."""
        for name in self.by_asset_fields():
            if (shape := np.shape(getattr(self, name))) not in ((), (assets,)):
                raise ValueError(f"{name} has shape {shape}: give one for each of {assets} assets")
        rows, columns = (*np.shape(self.fixings), 1)[:2] if self.fixings is not None else (0, 0)
        if rows and (rows > self._date_count or assets not in (None, columns)):
            raise ValueError(
                f"fixings has shape {np.shape(self.fixings)}: give one row for each past date, of "
                f"at most {self._date_count}, and one column for each of {assets or 'the'} assets"
            )

    def namespace(self) -> Any:
        """NumPy, so that nothing compiles, or JAX if the note is traced."""
        return jnp if is_traced(self) else np

    def by_asset(self, value: Numbers, assets: int) -> Array:
        """Make a table of one row, with a column for each asset."""
        xp = self.namespace()
        return xp.broadcast_to(1.0 * xp.asarray(value), (1, assets))

    @abc.abstractmethod
    def _read(self) -> None:
        """Turn the fields other than the fixings into arrays."""

    @abc.abstractmethod
    def _checks_of_terms(self) -> Iterator[Check]:
        """Yield the conditions on those fields."""

    def ended_at(self) -> Any:
        """When the fixings have ended the note, or infinity. Later fixings are not needed."""
        return np.inf

    def _checks_of_fixings(self) -> Iterator[Check]:
        past = self.dates().past
        table = self.namespace().reshape(self.fixings, (past, -1)) if past else np.ones((1, 1))
        used, end = self.assets_in_use(), self.ended_at()
        for name, times in self.schedules().items():
            xp, times, rows, prices, used = inspectable(times, self.rows(times), table, used)
            future = "this date is in the future but has a row of fixings"
            yield Check((rows >= past) | (times <= 0), name, times, future)
            whole = (xp.isfinite(prices) | ~used).all(axis=1)[xp.minimum(rows, len(prices) - 1)]
            known = xp.where(rows < past, whole, times >= 0) | (times > end)
            missing = (
                "this date is past, but its prices are missing: give fixings one row for each "
                "distinct past date of the note, in order"
            )
            yield Check(known, name, times, missing)

    def _all_times(self) -> Array:
        schedules = list(self.schedules().values())
        xp: Any = jnp if is_traced(schedules) else np
        return xp.sort(xp.concatenate(schedules))

    def distinct_times(self) -> Array:
        """The dates of all schedules in order, each once."""
        times = self._all_times()
        xp: Any = jnp if is_traced(times) else np
        repeated = xp.diff(times, prepend=times[0] - 1) <= SAME_TIME
        return xp.sort(xp.where(repeated, np.inf, times))[: self._date_count].clip(max=times[-1])


def as_times(name: str, times: Numbers) -> Array:
    """Convert a schedule, which may be one number."""
    return as_labelled(name, [times] if np.isscalar(times) else times, 1).values


def count_distinct(times: Array) -> int:
    """Count the dates among sorted times. Traced ones are all taken to differ."""
    return len(times) if is_traced(times) else 1 + int(np.sum(np.diff(times) > SAME_TIME))


def warn_of_percentages(**shares: Numbers | None) -> None:
    """Warn of a share of the initial levels that looks like a percentage, such as 100 for 1."""
    for name, share in shares.items():
        if share is not None and not is_traced(share):
            values = np.ravel(share)
            for value in values[(_PERCENTAGES[0] <= values) & (values <= _PERCENTAGES[1])][:1]:
                warn(
                    f"{name} is {value:g}, which is {value:g} times the initial level: "
                    f"for {value:g}% give {value / 100:g}"
                )
