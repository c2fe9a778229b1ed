"""The market of a trade file or a market file."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxasian._curves.exponential_decay import ExponentialDecay
from jaxasian._curves.piecewise import Piecewise
from jaxasian._files.calendar import Calendar
from jaxasian._files.correlations import read_correlations
from jaxasian._files.document import Section, match_assets, read_document, text
from jaxasian._files.history import History, Series, read_series
from jaxasian._files.text import FileError, canonical
from jaxasian._markets.black_scholes import BlackScholes

MAX_ASSETS = 500
MAX_COVARIANCES = 25_000_000
"""The most dates x assets^2 of one contract."""


_CURVES: dict[tuple[str, ...], Any] = {
    ("initial", "final", "tau"): ExponentialDecay,
    ("times", "values"): Piecewise,
    ("times", "implied_vols"): Piecewise.from_implied_vols,
    ("times", "zero_rates"): Piecewise.from_zero_rates,
}
_CURVE_KEYS = list(dict.fromkeys(key for keys in _CURVES for key in keys))


class MarketFile(NamedTuple):
    """A market with its names, calendar and past prices."""

    top: Section
    assets: list[str]
    market: BlackScholes
    calendar: Calendar
    history: History
    sources: list[Path]
    """The CSV files that it points to."""
    correlation_faults: dict[tuple[int, int], FileError]
    """Why the correlation of a pair of assets is unknown, for each pair where it is."""

    def require_correlations(self, used: np.ndarray) -> None:
        """Refuse a contract on the `used` assets if any correlation among them is unknown."""
        for (first, second), fault in self.correlation_faults.items():
            if used[first] and used[second]:
                raise FileError(*fault.args)

    def require_within_limit(self, dates: int, assets: int) -> None:
        """Refuse a contract too large to hold in memory."""
        if dates * assets**2 > MAX_COVARIANCES:
            raise ValueError(
                f"{dates} dates x {assets} assets squared is past the limit of {MAX_COVARIANCES:,}"
            )


def read_market(path: Path, encoding: str | None = None) -> MarketFile:
    """The market of a file, which may also hold a contract."""
    top = read_document(path, encoding)
    top.allow("format", "valuation_date", "day_count", "holidays", "market", "contract")
    calendar, section = Calendar.read(top), top.section("market")
    section.allow("assets", "spot", "vol", "correlation", "rate", "dividend", "fixings")
    assets = section.get("assets", _names, None) or section.get("spot", _default_names)
    spot = section.get("spot", lambda x: _spots(section.numbers(x, assets), len(assets)))

    def curve(key: str, default: Any = None) -> Any:
        return _curve(section, key, assets, calendar) if key in section.table else default

    vol = _curve(section, "vol", assets, calendar)
    sources: list[Path] = []
    faults: dict[tuple[int, int], FileError] = {}
    correlation = section.table.get("correlation")
    if isinstance(correlation, str) and any(map(str.isalpha, correlation)):
        sources.append(section.file(correlation))
        correlation, faults = read_correlations(sources[-1], assets, encoding)
    else:
        correlation = curve("correlation")
    series = {asset: Series("the market, which names no fixings file for it") for asset in assets}
    for source, owner in section.get("fixings", lambda x: _fixings_files(section, x, assets), []):
        sources.append(source)
        chosen = assets if owner is None else [owner]
        series |= read_series(source, chosen, calendar, encoding, own=owner is not None)
    with section.at():
        named = dict(zip(assets, spot, strict=True))
        market = BlackScholes(named, vol, correlation, curve("rate", 0.0), curve("dividend", 0.0))
    return MarketFile(top, assets, market, calendar, History(series), sources, faults)


def _fixings_files(market: Section, value: Any, assets: list[str]) -> list[tuple[Path, str | None]]:
    """Each file of past prices with its asset, or with None for one file that holds them all."""
    if not isinstance(value, dict):
        return [(market.file(value), None)]
    paths, places = list(value.values()), match_assets(list(value), assets, complete=False)
    return [
        (market.file(paths[i]), a) for a, i in zip(assets, places, strict=True) if i is not None
    ]


def _names(value: Any) -> list[str]:
    names = [text(name).strip() for name in (value if isinstance(value, list) else [value])]
    if not 0 < len(names) <= MAX_ASSETS:
        raise ValueError(f"there are {len(names)} assets: give from 1 to {MAX_ASSETS}")
    if len(set(map(canonical, names)) - {""}) < len(names):
        raise ValueError("names must not be empty, and must differ in more than case and spacing")
    return names


def _default_names(spot: Any) -> list[str]:
    if isinstance(spot, dict):
        return _names(list(spot))
    return _names([f"S{i + 1}" for i in range(len(spot) if isinstance(spot, list) else 1)])


def _spots(spot: Any, count: int) -> Any:
    if isinstance(spot, list) and len(spot) != count:
        raise ValueError(f"there are {len(spot)} spots for {count} assets: give one each")
    return spot if isinstance(spot, list) else [spot] * count


def _curve(market: Section, key: str, assets: list[str], calendar: Calendar) -> Any:
    numbers = functools.partial(
        market.numbers, assets=assets, absent=0.0 if key == "dividend" else None
    )
    value = market.table.get(key)
    if not isinstance(value, dict) or set(value).isdisjoint(_CURVE_KEYS):
        return market.get(key, numbers)
    section = market.section(key).allow(*_CURVE_KEYS)
    keys = max(_CURVES, key=lambda keys: len(set(keys) & set(value)))
    section.allow(*keys)
    arguments = [
        section.get(
            name, (lambda x: calendar.times(section.moments(x))) if name == "times" else numbers
        )
        for name in keys
    ]
    with section.at():
        return _CURVES[keys](*arguments)
