"""Trades brought to a few standard shapes, and the pricing of a batch of them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxasian._base.compilation import compiled
from jaxasian._base.modes import expecting_non_finite, standard_modes
from jaxasian._contracts.contract import Contract, Terms
from jaxasian._contracts.padding import pad_dates, round_up, select_assets
from jaxasian._estimators.job import Job
from jaxasian._estimators.method import Draw, Method
from jaxasian._estimators.quantities import Pathwise
from jaxasian._markets.market import Market
from jaxasian._pricing import replications
from jaxasian._pricing.arguments import as_floats, checked_option, default_method

REPLICATIONS = 16
"""By default all trades have this many, because totals add them up one by one."""
# A small contract costs little less than a middling one, and a compilation costs as much as 100
# trades. So dates are padded to 16, 256, 512, 1024, ... and assets to 4, 12, 36, ...
_FEW_DATES, _MANY_DATES = 16, 256
_FEW_ASSETS, _ASSET_GROWTH = 4, 3


class Shape(NamedTuple):
    """All that decides which program prices a trade."""

    method: Method
    structure: Any
    sizes: tuple[tuple[int, ...], ...]


class Trade(NamedTuple):
    """A trade's place in the book, the arrays of its terms, and the assets that it is priced on."""

    place: int
    leaves: list[np.ndarray]
    assets: np.ndarray | None


class Setting(NamedTuple):
    """What all trades share. It is held in NumPy, so a worker's JAX settings cannot change it."""

    market: Market
    seeds: np.ndarray
    float64: bool


Outcome = tuple[int, np.ndarray | str]
"""A trade's place, and either why it failed or a table of results.

The table has a row for the price and one for each delta. Its columns are the replications and then
the part of the error that their scatter does not show.
"""


def standardize(
    place: int, option: Contract, market: Market, method: Method | None
) -> tuple[Shape, Trade]:
    """Bring a trade to its standard shape, which depends on nothing else in the book."""
    option = checked_option(option, market)
    if method is None:
        method = default_method(option, market, Pathwise()).resized(replications=REPLICATIONS)
    terms = jax.device_get(option.terms(market.assets))
    count = len(terms.times)
    dates = _FEW_DATES if count <= _FEW_DATES else round_up(count, _MANY_DATES, 2)
    terms, assets = pad_dates(terms, dates), None
    if market.splits_by_asset():
        terms, assets = select_assets(terms, _FEW_ASSETS, _ASSET_GROWTH)
    leaves, structure = jax.tree.flatten(terms)
    shape = Shape(method, structure, tuple(map(np.shape, leaves)))
    return shape, Trade(place, [np.asarray(leaf, np.float64) for leaf in leaves], assets)


@standard_modes()
@expecting_non_finite()
def price_batch(setting: Setting, shape: Shape, trades: list[Trade]) -> list[Outcome]:
    """Price trades of one shape. A trade that fails does not stop the others."""
    with jax.enable_x64(setting.float64):
        market, seeds = jax.device_put((setting.market, setting.seeds))
        return [(trade.place, _price_trade(shape, trade, market, seeds)) for trade in trades]


def _price_trade(shape: Shape, trade: Trade, market: Market, seeds: Array) -> np.ndarray | str:
    terms = jax.tree.unflatten(shape.structure, trade.leaves)
    try:
        result = jax.device_get(_evaluate(terms, market, trade.assets, seeds, method=shape.method))
    except (ValueError, TypeError, jax.errors.JaxRuntimeError) as error:
        return str(error).partition("\n")[0]
    price, delta = (
        np.concatenate([x.samples, x.floor()[..., None]], axis=-1)
        for x in (result["price"], result["delta"])
    )
    rows = np.zeros((1 + market.assets, len(price)))
    rows[0], rows[1:][slice(None) if trade.assets is None else trade.assets] = price, delta
    return rows if np.isfinite(rows).all() else "the price or a delta is not finite"


@compiled()
def _evaluate(
    terms: Terms, market: Market, assets: Array, seeds: Array, *, method: Method, cpu_only: bool
) -> Any:
    terms, market = as_floats((terms, market))
    return replications.run(
        Job(Pathwise(), method, terms, assets), market, Draw(seeds, cpu_only=cpu_only)
    )
