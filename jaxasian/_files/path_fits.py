"""A local correlation or a leverage in a market file: fitted as the file is read, or stored."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxasian._calibration.correlation_fit import fit_local_correlation
from jaxasian._calibration.leverage_fit import fit_leverage
from jaxasian._dynamics.driven import require_per_asset
from jaxasian._files import heston, stored_tables
from jaxasian._files.quoted import accepted_fit, named_file
from jaxasian._files.quotes.known import Known, Told
from jaxasian._files.quotes.reader import quotes_in
from jaxasian._files.quotes.smile_quotes import SmileQuotes
from jaxasian._files.text import located
from jaxasian._markets.market import Market
from jaxasian._results.market_fit import MarketFit

if TYPE_CHECKING:
    from jaxasian._files.models import Models


def with_any_table(models: "Models", smiles: Market) -> Market:
    """Add to a market the local correlation or the leverage that its file asks for, if any."""
    for key in models.section.table.keys() & stored_tables.KEYS:
        return stored_tables.with_tables(smiles, key, _tables(models, key, smiles))
    return smiles


def _tables(models: "Models", key: str, smiles: Market) -> Mapping[str, Any]:
    section, seed = models.section, jax.random.key(0)
    named = named_file(section, key)
    if named is None and key == "leverage":
        fit = partial(leverage_on, models, smiles, key=seed)
        return vars(accepted_fit(section.path, fit, "leverage").market)
    stored = named is not None and named[0].suffix.lower() == ".toml"
    if named is None or (key == "leverage" and not stored):
        other = "a table with a horizon" if key == "leverage" else "that of the index's quotes"
        with section.at(key):
            raise ValueError(f"give the name of the TOML file that jaxasian fit wrote, or {other}")
    models.sources.append(path := named[0])
    if stored:
        if "heston" in section.table:
            raise ValueError(f"{path.name} holds Heston's parameters too, so leave heston out")
        return stored_tables.read_tables(path, key, models.assets, section.encoding)
    with located(path):
        fit = partial(correlation_on, models, smiles, index_quotes(models, *named), key=seed)
        return vars(accepted_fit(path, fit, "local correlation").market)


def leverage_on(models: "Models", smiles: Market, *, key: Array, **choices: Any) -> MarketFit:
    """Fit a leverage to the file's `heston`. Any `choices` replace the file's own."""
    market, own = models.section, {}
    if "leverage" in market.table and named_file(market, "leverage") is None:
        own = market.section("leverage").table
    section = market._replace(table={"leverage": own | choices}).section("leverage")
    section.allow("horizon", "mixing")
    market.get("heston", bool)  # This says so if it is missing.
    parameters = dict(zip(heston.KEYS, models.heston(), strict=True))
    horizon = section.get("horizon", lambda x: models.calendar.times([section.moment(x)])[0])
    mixing = section.get("mixing", partial(section.numbers, assets=models.assets), 1.0)
    with section.at():
        return fit_leverage(smiles, parameters, horizon, key=key, mixing=mixing)


def correlation_on(models: "Models", smiles: Any, quotes: SmileQuotes, *, key: Array) -> MarketFit:
    """Fit a local correlation to quotes on the file's `index`, in the currency of its assets."""
    weights = _index(models)
    rate = models.own_rate(int(weights.argmax()))
    if rate is not None and "forwards" not in models.section.table:
        smiles = dataclasses.replace(smiles, rate=rate)
    options: Any = {"key": key, "quote_weights": quotes.weights, "spreads": quotes.spreads}
    return fit_local_correlation(smiles, weights, *quotes[:3], **options)


def index_quotes(models: "Models", path: Path, told: Told, name: str | None = None) -> SmileQuotes:
    """Read quotes on the file's `index`, whose forwards are those of its assets."""
    weights = _index(models)
    held = weights[weights > 0]
    members: list[Any] = list(map(models.known, weights.nonzero()[0].tolist()))
    index = Known(
        spot=float(held @ [x.spot for x in members]),
        forwards=lambda expiries: held @ [x.forwards(expiries) for x in members],
        discounts=members[0].discounts,
    )
    return quotes_in(path, models.calendar, index, name, models.section.encoding, told)


def _index(models: "Models") -> np.ndarray:
    """The units of each asset in the index."""
    section, count = models.section, len(models.assets)
    with section.at("index"):
        if "index" not in section.table:
            raise ValueError("this key is missing: give the units of each asset in the index")
        weights = np.array(section.numbers(section.table["index"], models.assets, 0.0))
        require_per_asset("index", weights, count)
        weights = np.broadcast_to(weights, count)
        if not (weights >= 0).all() or np.count_nonzero(weights) < 2:
            raise ValueError("give two or more assets a positive weight, and none a negative one")
        quoted = models.quoted_in() if "currencies" in section.table else []
        if len({x for x, held in zip(quoted, weights, strict=False) if held}) > 1:
            raise ValueError("the assets of an index must all be quoted in one currency")
    return weights
