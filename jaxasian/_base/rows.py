"""Lining up the rows of per-date inputs by their dates, times or other labels."""

import contextlib
import datetime
import numbers
from typing import Any

import numpy as np

from jaxasian._base.checks import as_labelled
from jaxasian._base.labels import Labelled, listed, matching_order, meaningful
from jaxasian._base.names import Names
from jaxasian._base.pytree import is_traced
from jaxasian._base.spelling import Dialect

_SAME_TIME = 1e-6
"""Half a minute in years, which is more than float32 rounds a time by."""
_MONTHS = ("%Y-%m", "%b %Y", "%B %Y", "%b-%Y", "%b-%y")


class Rows:
    """The order of one schedule, which each input with a row for each time is brought into.

    Dated rows are sorted by date, and rows labelled by time in years are matched to the times.
    Other labels are matched to those of the times, or else to those of the first labelled input.
    """

    def __init__(self, name: str, times: Labelled) -> None:
        self._name, self._times = name, times.values
        self._source, self._labels = name, meaningful(times.labels(0))
        if self._labels and (moments := _moments(name, self._labels)):
            self._labels = _days(moments)

    def arrange(self, name: str, given: Labelled) -> Labelled:
        """Put the rows of an input in order. It may cover only the first of the times."""
        arranged = self._in_order(name, given)
        return given if arranged is given else as_labelled(name, arranged, allow_empty=True)

    def _in_order(self, name: str, given: Labelled) -> Labelled:
        labels = meaningful(given.labels(0))
        if labels is None:
            return given
        wanted = self._labels and self._labels[: len(labels)]
        if moments := _moments(name, labels):
            given = given.take(np.argsort(np.array(moments), kind="stable"), 0)
            labels = _days(sorted(moments))
            wanted = wanted if wanted and isinstance(wanted[0], datetime.date) else None
        elif wanted is None or set(wanted).isdisjoint(labels):
            if (order := self._order_of_times(name, labels)) is not None:
                return given.take(order, 0)
            if len(labels) < len(self._times) or all(isinstance(x, int) for x in labels):
                return given  # These are row numbers left by a filter, or labels with no match.
        if self._labels is None and len(labels) == len(self._times):
            self._source, self._labels = name, labels
        return given.take(matching_order(f"the rows of {name}", labels, self._source, wanted), 0)

    def _order_of_times(self, name: str, labels: Names) -> np.ndarray | None:
        """The order of rows whose labels are the times themselves."""
        if is_traced(self._times) or not all(isinstance(x, numbers.Real) for x in labels):
            return None
        times, values = np.asarray(self._times)[: len(labels)], np.array(labels, float)
        order = np.argsort(values, kind="stable")
        if len(times) == len(values) and np.allclose(values[order], times, 1e-6, _SAME_TIME):
            return order
        known = np.isclose(values[:, None], times, 1e-6, _SAME_TIME).any(axis=1)
        if (known & (values % 1 != 0)).any():
            rounded = np.round(times.astype(float), 6).tolist()
            raise ValueError(
                f"the rows of {name} are labelled by the times {listed(labels)}, but {self._name} "
                f"has {listed(rounded)}: give the same times to both"
            )
        return None


def _days(moments: list[datetime.datetime]) -> Names:
    return tuple(moment.date() for moment in moments)


def _moments(name: str, labels: Names) -> list[datetime.datetime] | None:
    """The labels as dates with their times of day, or None unless all of them are dates."""
    readings = [[_moment(label, day_first) for label in labels] for day_first in (True, False)]
    whole: list[Any] = [reading for reading in readings if None not in reading]
    if len({tuple(np.argsort(reading, kind="stable")) for reading in whole}) > 1:
        raise ValueError(
            f"the order of the rows of {name} depends on whether the day or the month comes first "
            f"in {listed(labels)}: label them with dates, or with text like '2026-03-31'"
        )
    if not whole and any(isinstance(label, datetime.date) for label in labels):
        unread = [label for label, x in zip(labels, readings[0], strict=True) if x is None]
        raise ValueError(f"the rows of {name} are dated, except {listed(unread)}: date every row")
    return whole[0] if whole else None


def _moment(label: Any, day_first: bool) -> datetime.datetime | None:
    label = getattr(label, "start_time", label)  # A pandas Period.
    if isinstance(label, np.datetime64):
        label = label.astype("M8[us]").item()
    if isinstance(label, str | int):
        label = _read(str(label).strip(), day_first)
    if not isinstance(label, datetime.date) or label != label:
        return None
    return datetime.datetime(*label.timetuple()[:6])


def _read(text: str, day_first: bool) -> datetime.date | None:
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    for spelling in _MONTHS:
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(text, spelling)
    with contextlib.suppress(ValueError):
        return Dialect(day_first=day_first).date(text)
    return None
