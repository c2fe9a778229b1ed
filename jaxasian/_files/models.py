"""The kinds of market that the `[market]` table of a file can describe."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxasian._curves.cash_dividends import CashDividends
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._files import smiles
from jaxasian._files.calendar import Calendar, choose
from jaxasian._files.curves import read_curve, read_times
from jaxasian._files.document import Section, flag, match_assets, texts
from jaxasian._files.quotes.forwards import Known
from jaxasian._forwards.carry import Carry
from jaxasian._markets.black_scholes import BlackScholes
from jaxasian._markets.exchange_rate import ExchangeRate
from jaxasian._markets.futures import Futures
from jaxasian._markets.local_volatility import LocalVolatility
from jaxasian._markets.market import Market
from jaxasian._markets.mixture import Mixture
from jaxasian._markets.multi_currency import MultiCurrency
from jaxasian._problems.view import View

_MODELS = "vol", "smile", "scenarios", "futures"
_FACTORS = "short_vol", "long_vol", "mean_reversion", "correlation", "shift"
_NEEDS = {
    "by_asset": "scenarios",
    "local": "scenarios",
    "convention": "currencies",
    "currency_correlation": "currencies",
}
_EXCLUDES = {
    "futures": ("spot", "dividend", "forwards", "cash_dividends"),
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
            for key in table:
                rivals = [*(_MODELS if key in _MODELS else ()), *_EXCLUDES.get(key, ())]
                if clash := [x for x in rivals if x != key and x in table]:
                    raise ValueError(f"{key} and {clash[0]} cannot both be given: keep one")
                if _NEEDS.get(key, key) not in table:
                    raise ValueError(f"{key} is given, but there are no {_NEEDS[key]}")
            market = self._futures() if "futures" in table else self._on_spots()
            return self._with_currencies(market) if "currencies" in table else market

    def _curve(self, key: str, *default: Any, section: Section | None = None) -> Any:
        return read_curve(section or self.section, key, self.calendar, self.assets, *default)

    def _by_asset(self, key: str) -> tuple[Section, list[str]]:
        """The table under `key`, and how it spells each asset."""
        section = self.section.section(key)
        with section.at():
            places = match_assets(names := list(section.table), self.assets, complete=True)
        return section, [names[place or 0] for place in places]

    def _on_spots(self) -> Market:
        section, table = self.section, self.section.table
        spot = dict(zip(self.assets, section.get("spot", self._spots), strict=True))
        vol = self._curve("vol") if table.keys().isdisjoint(("smile", "scenarios")) else 0.0
        rate = self._curve("rate", 0.0)
        plain = BlackScholes(spot, vol, self.correlation, rate, self._dividend(spot, rate))
        if "smile" in table:
            smile = self._smiles(plain)
            return LocalVolatility(spot, smile, self.correlation, rate, plain.dividend)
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

    def _smiles(self, plain: BlackScholes) -> list[Any]:
        given = self.section.table["smile"]
        parent, keys = self.section, ["smile"] * len(self.assets)
        if isinstance(given, dict) and given.keys().isdisjoint(smiles.KEYS):
            parent, keys = self._by_asset("smile")

        def growth(dividend: Any, expiries: np.ndarray) -> np.ndarray:
            times, which = np.unique(expiries, return_inverse=True)
            table = Carry(plain.spot, plain.rate, dividend).growth(jnp.asarray(times), View())
            return np.asarray(table)[which]

        def forwards(asset: int, expiries: np.ndarray) -> np.ndarray:
            if "currencies" in self.section.table:
                raise ValueError("in a market with currencies, quotes need a column of forwards")
            return float(plain.spots[asset]) * growth(plain.dividend, expiries)[:, asset]

        def discounts(expiries: np.ndarray) -> np.ndarray:
            return 1 / growth(0.0, expiries)[:, 0]

        # A foreign asset's options are discounted at its own rate, which this market does not hold.
        rated = "rate" in self.section.table and "currencies" not in self.section.table
        found = []
        for i, (key, name) in enumerate(zip(keys, self.assets, strict=True)):
            spot = float(plain.spots[i])
            known = Known(spot, partial(forwards, i), discounts if rated else None)
            found.append(
                smiles.read_smile(parent, key, name, spot, self.calendar, known, self.sources)
            )
        return found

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
        parent, keys = self._by_asset("futures")
        curves = {
            name: self._futures_curve(parent.section(key))
            for name, key in zip(self.assets, keys, strict=True)
        }
        return Futures(curves, self.correlation, self._curve("rate", 0.0))

    def _futures_curve(self, section: Section) -> FuturesCurve:
        def vector(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: section.number(x) for name, x in value.items()}
            return np.atleast_1d(section.numbers(value))

        section.allow("expiries", "prices", "implied_vols", "option_expiries", *_FACTORS)
        options = {
            key: section.get(key, section.number)
            for key in _FACTORS
            if key in section.table or key == "short_vol"
        }
        with section.at():
            return FuturesCurve(
                read_times(section, "expiries", self.calendar),
                section.get("prices", vector),
                implied_vols=section.get("implied_vols", vector, None),
                option_expiries=read_times(section, "option_expiries", self.calendar, None),
                **options,
            )

    def _with_currencies(self, market: Market) -> MultiCurrency:
        parent, rates, columns = self.section.section("currencies"), {}, []
        quoted: list[str | None] = [None] * len(self.assets)
        for name in parent.table:
            section = parent.section(name).allow("spot", "vol", "rate", "assets", "correlation")
            curves = [read_curve(section, key, self.calendar) for key in ("vol", "rate")]
            correlation = section.get("correlation", partial(section.numbers, assets=self.assets))
            with section.at():
                rates[name] = ExchangeRate(section.get("spot", section.number), *curves)
                columns.append(np.broadcast_to(correlation, len(self.assets)))
                own = section.get("assets", texts)
                for asset, place in enumerate(match_assets(own, self.assets, complete=False)):
                    if place is not None and quoted[asset]:
                        raise ValueError(
                            f"{self.assets[asset]} is already quoted in {quoted[asset]}"
                        )
                    quoted[asset] = quoted[asset] if place is None else name
        convention = partial(choose, options=("quanto", "composite"), what="convention")
        return MultiCurrency(
            market,
            rates,
            quoted,
            np.transpose(columns),
            convention=self.section.get("convention", convention),
            rate_correlation=self.section.get("currency_correlation", self.section.numbers, None),
        )
