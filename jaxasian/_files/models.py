"""The kinds of market that the `[market]` table of a file can describe."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxasian._base.assets import without_names
from jaxasian._curves.cash_dividends import CashDividends
from jaxasian._files import heston, path_fits, smiles
from jaxasian._files.calendar import Calendar, choose
from jaxasian._files.curves import read_curve, read_times
from jaxasian._files.document import Section, flag, match_assets, texts
from jaxasian._files.futures import read_futures_curve
from jaxasian._files.quotes.early_exercise import Dividends
from jaxasian._files.quotes.known import Known
from jaxasian._forwards.carry import Carry
from jaxasian._markets.black_scholes import BlackScholes
from jaxasian._markets.exchange_rate import ExchangeRate
from jaxasian._markets.futures import Futures
from jaxasian._markets.heston import Heston
from jaxasian._markets.local_volatility import LocalVolatility
from jaxasian._markets.market import Market
from jaxasian._markets.mixture import Mixture
from jaxasian._markets.multi_currency import MultiCurrency

_MODELS = "vol", "smile", "heston", "scenarios", "futures"
_NEEDS = {
    "nearby": "futures",
    "theta_holds": "futures",
    "by_asset": "scenarios",
    "local": "scenarios",
    "index": "smile",
    "local_correlation": "smile",
    "leverage": "smile",
    "convention": "currencies",
    "currency_correlation": "currencies",
}
_EXCLUDES = {
    "futures": ("spot", "dividend", "forwards", "cash_dividends"),
    "leverage": ("local_correlation",),
    "forwards": ("dividend", "cash_dividends"),
}
KEYS = tuple(dict.fromkeys([*_MODELS, *_NEEDS, *_NEEDS.values(), *_EXCLUDES["futures"], "rate"]))


class Models(NamedTuple):
    """A `[market]` table with what has been read of it, and a list for the files that it names."""

    section: Section
    assets: list[str]
    calendar: Calendar
    correlation: Any
    sources: list[Path]

    def market(self) -> Market:
        """Build the market that the table describes."""
        table = self.section.table
        with self.section.at():
            self._require_one_model()
            market = self._futures() if "futures" in table else self.on_spots()
            market = path_fits.with_any_table(self, market)
            return self._with_currencies(market) if "currencies" in table else market

    def _require_one_model(self) -> None:
        # Under a leverage, Heston's parameters are no model of their own.
        table = self.section.table
        given = [key for key in table if key != "heston" or "leverage" not in table]
        for key in given:
            rivals = [*(_MODELS if key in _MODELS else ()), *_EXCLUDES.get(key, ())]
            if clash := [x for x in rivals if x != key and x in given]:
                raise ValueError(f"{key} and {clash[0]} cannot both be given: keep one")
            if (needed := _NEEDS.get(key, key)) not in given:
                verb = "are" if needed.endswith("s") else "is"
                raise ValueError(f"{key} is given, but there {verb} no {needed}")

    def _curve(self, key: str, *default: Any, section: Section | None = None) -> Any:
        return read_curve(section or self.section, key, self.calendar, self.assets, *default)

    def _by_asset(self, key: str) -> tuple[Section, list[str]]:
        """The table under `key`, and how it spells each asset."""
        section = self.section.section(key)
        with section.at():
            places = match_assets(names := list(section.table), self.assets, complete=True)
        return section, [names[place or 0] for place in places]

    def known(self, asset: int) -> Known:
        """What the market says of an asset whose quotes are to be read. It fits no smile."""
        rate, name = self.own_rate(asset), self.assets[asset]

        def discounts(expiries: np.ndarray) -> np.ndarray:
            return 1 / np.asarray(Carry(jnp.ones(1), rate, 0.0).at_expiries(expiries)[0])[:, 0]

        known = Known(discounts=None if rate is None else discounts)
        if "futures" in self.section.table:
            return known._replace(curve=read_futures_curve(self._commodity(name), self.calendar))
        plain = without_names(self._plain(0.0))
        # Quoted forwards already hold the asset's own rate.
        own = plain.rate if rate is None or "forwards" in self.section.table else rate
        carry = Carry(plain.spot, own, plain.dividend)
        forwards, dividends = (
            lambda x, part=part: np.asarray(carry.at_expiries(x)[part])[:, asset] for part in (0, 1)
        )
        known = known._replace(spot=float(plain.spots[asset]), forwards=forwards)
        if not isinstance(paid := plain.dividend, CashDividends):
            return known
        cash = Dividends(np.array(paid.times), np.array(paid.table(plain.assets, None))[:, asset])
        return known._replace(dividends=dividends, cash=cash)

    def own_rate(self, asset: int) -> Any:
        """The interest rate of an asset's currency, or None if the file does not give it."""
        if "currencies" in self.section.table and (currency := self.quoted_in()[asset]):
            section = self.section.section("currencies").section(currency)
            return read_curve(section, "rate", self.calendar)
        return self._curve("rate", None)

    def _plain(self, vol: Any) -> BlackScholes:
        spot = dict(zip(self.assets, self.section.get("spot", self._spots), strict=True))
        rate = self._curve("rate", 0.0)
        return BlackScholes(spot, vol, self.correlation, rate, self._dividend(spot, rate))

    def on_spots(self) -> Market:
        """The market of spots, without any currencies, local correlation or leverage."""
        table = self.section.table
        own = {"smile", "heston", "scenarios"}.isdisjoint(table)
        plain = self._plain(self._curve("vol") if own else 0.0)
        spot: Any = dict(zip(self.assets, np.asarray(plain.spot), strict=True))
        parts = self.correlation, plain.rate, plain.dividend
        if "smile" in table:
            return LocalVolatility(spot, self._for_each("smile", smiles.KEYS, self._smile), *parts)
        if "heston" in table:
            return Heston(spot, *[*self.heston(), *parts])
        return self._mixture(plain) if "scenarios" in table else plain

    def _spots(self, value: Any) -> list[float]:
        spot, count = self.section.numbers(value, self.assets), len(self.assets)
        if isinstance(spot, list) and len(spot) != count:
            raise ValueError(f"there are {len(spot)} spots for {count} assets: give one each")
        return spot if isinstance(spot, list) else [spot] * count

    def _dividend(self, spot: dict[str, float], rate: Any) -> Any:
        dividend = self._curve("dividend", 0.0)
        for key, column, absent in ("forwards", "values", None), ("cash_dividends", "amounts", 0.0):
            if key in self.section.table:
                section = self.section.section(key)
                section.allow("times", column, *["until_expiry"] * (key == "cash_dividends"))
                times = read_times(section, "times", self.calendar)
                read = partial(section.rows, assets=self.assets, absent=absent, count=len(times))
                rows, own = section.get(column, read), section.get("until_expiry", flag, False)
                with section.at():
                    if key == "cash_dividends":
                        make = CashDividends.until_expiry if own else CashDividends
                        return make(times, rows, dividend)
                    flat: Any = {"vol": 0, "correlation": 0, "rate": rate}
                    return BlackScholes.from_forwards(spot, times, rows, **flat).dividend
        return dividend

    def _for_each(self, key: str, fields: tuple[str, ...], read: Callable[..., Any]) -> list[Any]:
        """Read each asset's model. One table of its `fields`, or one file, may serve them all."""
        given = self.section.table[key]
        parent, keys = self.section, [key] * len(self.assets)
        if isinstance(given, dict) and given.keys().isdisjoint(("file", *fields)):
            parent, keys = self._by_asset(key)
        return [read(parent, own, asset) for asset, own in enumerate(keys)]

    def heston(self) -> list[Any]:
        """Heston's five parameters, each of which may go by asset."""

        def read(parent: Section, key: str, asset: int) -> dict[str, float]:
            name, known = self.assets[asset], self.known(asset)
            return heston.read_parameters(parent, key, name, self.calendar, known, self.sources)

        given = self.section.table["heston"]
        if isinstance(given, dict) and not given.keys().isdisjoint(heston.KEYS):
            return list(heston.by_name(self.section.section("heston"), self.assets).values())
        rows = self._for_each("heston", heston.KEYS, read)
        return [[row[name] for row in rows] for name in heston.KEYS]

    def _smile(self, parent: Section, key: str, asset: int) -> Any:
        name, known = self.assets[asset], self.known(asset)
        return smiles.read_smile(parent, key, name, self.calendar, known, self.sources)

    def _mixture(self, plain: BlackScholes) -> Market:
        by_asset, markets, chances = self.section.get("by_asset", flag, False), [], []
        for scenario in self.section.sections("scenarios"):
            scenario.allow("probability", "vol", *["correlation"] * (not by_asset))
            chance = scenario.get(
                "probability",
                partial(scenario.numbers, assets=self.assets) if by_asset else scenario.number,
            )
            vol = self._curve("vol", section=scenario)
            correlation = self._curve("correlation", plain.correlation, section=scenario)
            with scenario.at():
                chances.append(np.broadcast_to(chance, len(self.assets)) if by_asset else chance)
                markets.append(dataclasses.replace(plain, vol=vol, correlation=correlation))
        mixture, local = Mixture(markets, chances), self.section.get("local", flag, False)
        return LocalVolatility.from_mixture(mixture) if local else mixture

    def _futures(self) -> Futures:
        curves = {
            name: self._smile(section, "smile", asset)
            if "smile" in (section := self._commodity(name)).table
            else read_futures_curve(section, self.calendar)
            for asset, name in enumerate(self.assets)
        }
        choices = {x: y for x, y in self.section.table.items() if x in ("nearby", "theta_holds")}
        return Futures(curves, self.correlation, self._curve("rate", 0.0), **choices)

    def _commodity(self, name: str) -> Section:
        parent, keys = self._by_asset("futures")
        return parent.section(keys[self.assets.index(name)])

    def quoted_in(self) -> list[str | None]:
        """The currency of each asset, or None for that of the payment."""
        parent = self.section.section("currencies")
        quoted: list[str | None] = [None] * len(self.assets)
        for name in parent.table:
            with (section := parent.section(name)).at():
                own = section.get("assets", texts)
                for asset, place in enumerate(match_assets(own, self.assets, complete=False)):
                    if place is not None and quoted[asset]:
                        raise ValueError(
                            f"{self.assets[asset]} is already quoted in {quoted[asset]}"
                        )
                    quoted[asset] = quoted[asset] if place is None else name
        return quoted

    def _with_currencies(self, market: Market) -> MultiCurrency:
        parent, rates, columns = self.section.section("currencies"), {}, []
        for name in parent.table:
            section = parent.section(name).allow("spot", "vol", "rate", "assets", "correlation")
            curves = [read_curve(section, key, self.calendar) for key in ("vol", "rate")]
            correlation = section.get("correlation", partial(section.numbers, assets=self.assets))
            with section.at():
                rates[name] = ExchangeRate(section.get("spot", section.number), *curves)
                columns.append(np.broadcast_to(correlation, len(self.assets)))
        convention = partial(choose, options=("quanto", "composite"), what="convention")
        return MultiCurrency(
            market,
            rates,
            self.quoted_in(),
            np.transpose(columns),
            convention=self.section.get("convention", convention),
            rate_correlation=self.section.get("currency_correlation", self.section.numbers, None),
        )
