"""Scripted contracts under local volatility in DAL, a C++ engine with adjoint Greeks.

Spots are 100, the rate is flat, there are no dividends, and days are Act/365F. DAL draws Sobol
points on a Brownian bridge, takes Euler steps, compiles its script, and uses all cores.
"""

from collections.abc import Callable
from typing import NamedTuple

import dal
import numpy as np

_TODAY = dal.Date_(2025, 1, 6)
_SMOOTHING = 0.01
"""DAL's usual width for a condition that gives none. Only its adjoint run smooths."""

Surface = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A local volatility, as a function of the time and of the log of the price over its forward."""


class Trade(NamedTuple):
    """A `script` for each day, and a market that takes steps of at most so many days."""

    script: dict[int, str]
    surfaces: list[Surface]
    correlation: float
    rate: float
    step: int


def fixing(asset: int) -> str:
    """How a script names an asset's price on the day."""
    return f"FIX(EQ[S{asset}])"


def price(trade: Trade, paths: int, *, deltas: bool = False) -> float:
    """The last variable that the script names, with all of DAL's set-up."""
    dal.EvaluationDate_Set(_TODAY)
    days = [dal.Cell_(_TODAY.AddDays(day)) for day in trade.script]
    product = dal.Product_New(days, list(trade.script.values()))
    options = "sobol", True, deltas, _SMOOTHING, True
    return dal.MonteCarlo_Value(product, _model(trade), paths, *options)["PV"]


def _model(trade: Trade) -> object:
    count = len(trade.surfaces)
    drivers = [f"W{asset}" for asset in range(count)]
    matrix = dal.DoubleMatrix_(np.where(np.eye(count), 1.0, trade.correlation).tolist())
    correlation = dal.HybridConstantCorrelationData_New("correlation", drivers, matrix)
    rate = dal.HybridDeterministicRateData_New("rate", "USD", trade.rate)
    assets = [_asset(trade, asset, driver) for asset, driver in enumerate(drivers)]
    return dal.HybridModelData_New("model", "USD", [rate, *assets], correlation)


def _asset(trade: Trade, asset: int, driver: str) -> object:
    life, step = max(trade.script) / 365, (trade.step + 1e-3) / 365
    surface, times = trade.surfaces[asset], life * np.linspace(0, 1, 25) ** 2
    # The nodes crowd near the spot, where a short smile bends, and reach far into the low wing.
    logs = surface(life / 2, 0.0) * life**0.5 * np.sinh(np.linspace(-4.5, 4, 61)) / 7
    # DAL reads a step's volatility at its start, which is less biased if it holds the middle's.
    middles = times + step / 2
    table = dal.DoubleMatrix_(surface(middles, logs[:, None] - trade.rate * middles).tolist())
    prices = (100 * np.exp(logs)).tolist()
    nodes = dal.LocalVolSurfaceData_New(f"surface {asset}", prices, times.tolist(), table)
    name = f"asset {asset}", f"EQ[S{asset}]", "USD", driver
    return dal.HybridLocalVolEquityData_New(*name, 100.0, 0.0, nodes, step)
