"""The market of a trade file or a market file."""

import contextlib
import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxasian._base.spelling import Moment
from jaxasian._contracts.ageing import KnownFixings
from jaxasian._files import models
from jaxasian._files.calendar import Calendar, read_holidays
from jaxasian._files.correlations import read_correlations
from jaxasian._files.curves import read_curve
from jaxasian._files.document import Section, match_assets, read_document, texts
from jaxasian._files.history import History, Series, read_series
from jaxasian._files.quotes.known import Known
from jaxasian._files.text import FileError, canonical, located
from jaxasian._markets.futures import Futures, nearby_name
from jaxasian._markets.market import Market
from jaxasian._markets.multi_currency import MultiCurrency

MAX_ASSETS = 500
MAX_COVARIANCES = 25_000_000
"""The most dates x assets^2 of one contract."""


class MarketFile(NamedTuple):
    """A market with its names, calendar and past prices."""

    top: Section
    assets: list[str]
    market: Market
    calendar: Calendar
    calendars: list[Calendar]
    """The calendar of each asset's own fixings."""
    history: History
    sources: list[Path]
    """The files that it points to."""
    correlation_faults: dict[tuple[int, int], FileError]
    """Why the correlation of a pair of assets is unknown, for each pair where it is."""
    prices: dict[str, float]
    """Each asset's price today as a contract sees it, which for futures is the first contract's."""
    fronts: np.ndarray | None
    """Equal weights on the front contracts, if later ones are assets too."""

    def fixings(self, moments: Sequence[Moment], used: np.ndarray) -> np.ndarray | None:
        """Look up the past prices that are `used`, converted if the market converts its prices."""
        if not moments or self.calendar.place(moments[0]) > 0:
            return None
        quoted, places = _conversions(self.market), self.calendar.places(moments).tolist()
        rows = self.history.fixings(moments, places, np.hstack([used, used @ quoted]))
        if rows is None:
            return None
        prices, rates = np.split(rows, [len(self.assets)], axis=1)
        return prices * np.where(quoted, rates[:, None], 1.0).prod(axis=2)

    def fixings_since(self, day: datetime.date) -> KnownFixings:
        """The prices on each date from this one to today, with NaN where there is none."""
        assert self.calendar.today is not None
        dates = [day + datetime.timedelta(x) for x in range((self.calendar.today - day).days + 1)]
        table = np.full((len(dates), len(self.assets)), np.nan)
        for row, asset in np.ndindex(table.shape):
            with contextlib.suppress(ValueError):  # A trade that needs it will say so.
                found = self.fixings([dates[row]], np.eye(1, len(self.assets), asset, bool))
                table[row, asset] = np.nan if found is None else found[0, asset]
        known = ~np.isnan(table).all(axis=1)
        return KnownFixings(self.calendar.times(dates)[known], table[known])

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


def read_known(path: Path, asset: str | None, encoding: str | None) -> tuple[Calendar, Known, str]:
    """Read a market file's calendar, and what it says of an asset, and how it spells its name."""
    found = read_models(read_document(path, encoding), {})
    with located(path):
        if asset is None and len(found.assets) > 1:
            raise ValueError(f"say which of {', '.join(found.assets[:8])} the quotes are on")
        place = match_assets([asset or found.assets[0]], found.assets, complete=False).index(0)
        return found.calendar, found.known(place), found.assets[place]


def read_models(top: Section, faults: dict[tuple[int, int], FileError]) -> models.Models:
    """Read what all kinds of market share, and note any unknown correlations in `faults`."""
    top.allow("format", "valuation_date", "day_count", "holidays", "market", "contract")
    calendar, section = Calendar.read(top), top.section("market")
    section.allow("assets", "correlation", "fixings", "holidays", *models.KEYS)
    named_by = "futures" if "futures" in section.table else "spot"
    assets = section.get("assets", _names, None) or section.get(named_by, _default_names)
    correlation, sources = section.table.get("correlation"), []
    if isinstance(correlation, str) and any(map(str.isalpha, correlation)):
        sources.append(section.file(correlation))
        correlation, unknown = read_correlations(sources[-1], assets, top.encoding)
        faults |= unknown
    else:
        correlation = read_curve(section, "correlation", calendar, assets, None)
    return models.Models(section, assets, calendar, correlation, sources)


def read_market_file(path: Path, encoding: str | None = None) -> MarketFile:
    """The market of a file, which may also hold a contract."""
    top = read_document(path, encoding)
    faults: dict[tuple[int, int], FileError] = {}
    section, assets, calendar, _, sources = found = read_models(top, faults)
    market, calendars = found.market(), _calendars(section, assets, calendar)
    nearby, fronts = market.assets // len(assets), None
    if nearby > 1:
        owners = [place // nearby for place in range(market.assets)]
        with section.at("nearby"):
            assets = _names([nearby_name(x, n + 1) for x in assets for n in range(nearby)])
        fronts = (np.diff(owners, prepend=-1) > 0) * nearby / len(assets)
        calendars, pairs = [calendars[i] for i in owners], np.ndindex(len(assets), len(assets))
        faults = {x: faults[own] for x in pairs if (own := (owners[x[0]], owners[x[1]])) in faults}

    names = assets
    if isinstance(market, MultiCurrency):
        with section.at("currencies"):
            both = _names([*assets, *market.currencies])
        names = both if _conversions(market).size else assets
    series = {name: Series("the market, which names no fixings file for it") for name in names}
    for source, owner in section.get("fixings", lambda x: _fixings_files(section, x, names), []):
        sources.append(source)
        chosen = names if owner is None else [owner]
        series |= read_series(source, chosen, calendar, encoding, own=owner is not None)
    history, prices = History(series), dict(zip(assets, _prices(market).tolist(), strict=True))
    return MarketFile(
        top, assets, market, calendar, calendars, history, sources, faults, prices, fronts
    )


def _prices(market: Market) -> np.ndarray:
    if isinstance(market, MultiCurrency):
        rates = [float(rate.spot) for rate in market.exchange_rates][
            : _conversions(market).shape[1]
        ]
        return _prices(market.market) * np.where(_conversions(market), rates, 1.0).prod(axis=1)
    if isinstance(market, Futures):
        return np.concatenate(
            [np.asarray(x.prices).take(range(market.nearby), mode="clip") for x in market.curves]
        )
    return np.asarray(market.spots)


def _conversions(market: Market) -> np.ndarray:
    """Mark the exchange rate that each asset's fixings are multiplied by, in a table `(M, F)`."""
    if isinstance(market, MultiCurrency) and market.convention == "composite":
        marks = [[own == name for name in market.currencies] for own in market.quoted_in]
        return np.repeat(marks, market.assets // len(marks), axis=0)
    return np.zeros((market.assets, 0), bool)


def _calendars(market: Section, assets: list[str], calendar: Calendar) -> list[Calendar]:
    """Give each asset its own holidays, if it has any, in place of those of the file."""
    if "holidays" not in market.table:
        return [calendar] * len(assets)
    section = market.section("holidays")
    with section.at():
        places = match_assets(keys := list(section.table), assets, complete=False)
    own = [section.get(key, lambda x: read_holidays(section, x)) for key in keys]
    return [calendar if i is None else calendar._replace(holidays=own[i]) for i in places]


def _fixings_files(market: Section, value: Any, assets: list[str]) -> list[tuple[Path, str | None]]:
    """Each file of past prices with its asset, or with None for one file that holds them all."""
    if not isinstance(value, dict):
        return [(market.file(value), None)]
    paths, places = list(value.values()), match_assets(list(value), assets, complete=False)
    return [
        (market.file(paths[i]), a) for a, i in zip(assets, places, strict=True) if i is not None
    ]


def _names(value: Any) -> list[str]:
    names = [name.strip() for name in texts(value)]
    if not 0 < len(names) <= MAX_ASSETS:
        raise ValueError(f"there are {len(names)} assets: give from 1 to {MAX_ASSETS}")
    if len(set(map(canonical, names)) - {""}) < len(names):
        raise ValueError("names must not be empty, and must differ in more than case and spacing")
    return names


def _default_names(spot: Any) -> list[str]:
    if isinstance(spot, dict):
        return _names(list(spot))
    return _names([f"S{i + 1}" for i in range(len(spot) if isinstance(spot, list) else 1)])
