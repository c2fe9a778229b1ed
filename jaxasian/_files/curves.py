"""The constants and curves of a TOML file."""

import functools
from collections.abc import Sequence
from typing import Any

from jaxasian._curves.exponential_decay import ExponentialDecay
from jaxasian._curves.piecewise import Piecewise
from jaxasian._files.calendar import Calendar
from jaxasian._files.document import Section

_CURVES: dict[tuple[str, ...], Any] = {
    ("initial", "final", "tau"): ExponentialDecay,
    ("times", "values"): Piecewise,
    ("times", "implied_vols"): Piecewise.from_implied_vols,
    ("times", "zero_rates"): Piecewise.from_zero_rates,
}
_CURVE_KEYS = list(dict.fromkeys(key for keys in _CURVES for key in keys))


def read_curve(
    parent: Section, key: str, calendar: Calendar, assets: Sequence[str] = (), *default: Any
) -> Any:
    """Read the constant or curve under `key`, whose values may go by the names of `assets`."""
    by_asset: Any = {"assets": assets, "absent": 0.0 if key == "dividend" else None}
    numbers = functools.partial(parent.numbers, **by_asset)
    value = parent.table.get(key)
    if not isinstance(value, dict) or set(value).isdisjoint(_CURVE_KEYS):
        return parent.get(key, numbers, *default)
    section = parent.section(key).allow(*_CURVE_KEYS)
    keys = max(_CURVES, key=lambda keys: len(set(keys) & set(value)))
    section.allow(*keys)
    if "times" in keys:
        times = read_times(section, "times", calendar)
        rows = functools.partial(section.rows, **by_asset, count=len(times))
        arguments = [times, section.get(keys[1], rows)]
    else:
        arguments = [section.get(x, numbers) for x in keys]
    with section.at():
        return _CURVES[keys](*arguments)


def read_times(section: Section, key: str, calendar: Calendar, *default: Any) -> Any:
    """Read the moments under `key` as times in years."""
    return section.get(key, lambda x: calendar.times(section.moments(x)).tolist(), *default)
