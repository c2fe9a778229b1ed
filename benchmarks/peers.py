"""Other pricers, each as a ladder of settings from cheap to accurate.

A peer that cannot express a contract gets it as one basket of lognormals. It is handed the
covariance and forwards ready-made, and is not charged for them.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyfeng
import QuantLib as ql
from scipy import linalg, special, stats

import jaxasian as ja

Ladder = Iterator[tuple[str, Callable[[], Any]]]
"""Settings, each with a function that returns its price, or its independent replications."""


class Basket(NamedTuple):
    """A call on a weighted sum of lognormals."""

    weights: np.ndarray
    forwards: np.ndarray
    covariance: np.ndarray
    strike: float
    discount: float

    @classmethod
    def of(cls, option: ja.AsianBasket, market: ja.BlackScholes) -> "Basket":
        """For a fresh call on flat rates."""
        times, rate = np.asarray(option.times), float(market.rate)
        weights = 1 / market.assets if option.weights is None else np.asarray(option.weights)
        carry = (rate - np.asarray(market.dividend)) * np.ones(market.assets)
        forwards = np.asarray(market.spot) * np.exp(np.outer(times, carry))
        return cls(
            (weights * np.ones_like(forwards) / len(times)).ravel(),
            forwards.ravel(),
            np.array(ja.covariance(market, times)),
            float(option.strike),
            np.exp(-rate * times[-1]),
        )


def pyfeng_choi(basket: Basket, nodes: list[int]) -> float:
    """Choi's (2018) quadrature, with this many nodes in each leading direction."""
    model = pyfeng.BsmBasketChoi2018(
        sigma=None, cov_m=basket.covariance, weight=basket.weights, is_fwd=True
    )
    model.configure(n_quad=nodes)
    return basket.discount * model.price(basket.strike, basket.forwards, 1.0)


def scipy_sobol(basket: Basket, points: int, replications: int = 10) -> np.ndarray:
    """Scrambled Sobol points in every dimension, on a dense PCA factor."""
    values, vectors = linalg.eigh(basket.covariance, driver="evd")
    factor = np.ascontiguousarray((vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1].T)
    amounts = basket.weights * basket.forwards * np.exp(-np.diag(basket.covariance) / 2)
    means = []
    for seed in range(replications):
        uniforms = stats.qmc.Sobol(len(amounts), rng=seed).random(points) + 2.0**-31
        averages = np.exp(special.ndtri(uniforms) @ factor) @ amounts
        means.append(np.maximum(averages - basket.strike, 0).mean())
    return basket.discount * np.array(means)


def pyfeng_ladder(basket: Basket) -> Ladder:
    """Grids that are deep in few directions, and wide in many."""
    size = len(basket.weights)
    if size > 1000:  # The decomposition alone takes seconds, so small grids save nothing.
        grids = [[3] * 6, [3] * 7, [3] * 8, [3] * 9]
    else:
        grids = [[n] * k for n in (3, 4, 5, 7, 9) for k in range(1, 9)]
        grids += [
            [5, 4, 3, 3, 3],
            [4, 3, 3, 3, 3],
            [15, 9, 5, 3],
            [25, 9, 7, 5, 2, 2],
            [41, 11, 7, 5],
        ]
    usable = [grid for grid in grids if len(grid) < size and np.prod(grid) < 20_000]
    for grid in sorted(usable, key=np.prod):
        yield f"n_quad={grid}", partial(pyfeng_choi, basket, grid)


def scipy_ladder(basket: Basket) -> Ladder:
    """Up to about twenty seconds' worth of points."""
    for power in range(7, 20, 3):
        if 2**power * len(basket.weights) < 3e7:
            yield f"10 x {2**power}", partial(scipy_sobol, basket, 2**power)


_TODAY = ql.Date(1, 1, 2026)


def _process(spot: Any, rate: float, vol: float) -> Any:
    ql.Settings.instance().evaluationDate = _TODAY
    days = ql.Actual365Fixed()
    return ql.BlackScholesProcess(
        ql.QuoteHandle(spot if isinstance(spot, ql.Quote) else ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(_TODAY, ql.NullCalendar(), vol, days)),
    )


def quantlib_basket_ladder(basket: Basket) -> Ladder:
    """`ChoiBasketEngine`; its own decomposition is too slow past a few hundred fixings."""

    def price(fineness: float) -> float:
        vols = np.sqrt(np.diag(basket.covariance))
        processes = [_process(f, 0.0, v) for f, v in zip(basket.forwards, vols, strict=True)]
        matrix = ql.Matrix((basket.covariance / np.outer(vols, vols)).tolist())
        call = ql.PlainVanillaPayoff(ql.Option.Call, basket.strike)
        payoff = ql.AverageBasketPayoff(call, ql.Array(basket.weights.tolist()))
        option = ql.BasketOption(payoff, ql.EuropeanExercise(_TODAY + 365))
        option.setPricingEngine(ql.ChoiBasketEngine(processes, matrix, fineness, 2**19, True, True))
        return basket.discount * option.NPV()

    if len(basket.weights) <= 250:
        for fineness in (2, 4, 6, 9, 13, 18, 25, 35, 50):
            yield f"ChoiBasketEngine, lambda={fineness}", partial(price, fineness)


def turnbull_wakeman_options(
    trades: list[tuple[np.ndarray, float]], vol: float, rate: float, spot: Any = 100.0
) -> list[Any]:
    """Calls on fixing days and a strike, which QuantLib prices by that formula when asked."""
    engine, options = ql.TurnbullWakemanAsianEngine(_process(spot, rate, vol)), []
    for days, strike in trades:
        fixings = [_TODAY + day for day in days.tolist()]
        terms = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(fixings[-1])
        options.append(
            ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, *terms)
        )
        options[-1].setPricingEngine(engine)
    return options


def turnbull_wakeman_profits(
    trades: list[tuple[np.ndarray, float]], vol: float, rate: float, moves: np.ndarray
) -> np.ndarray:
    """The profit of each such call under each relative move of the spot."""
    spot, prices = ql.SimpleQuote(100.0), []
    options = turnbull_wakeman_options(trades, vol, rate, spot)
    for move in 0.0, *moves:
        spot.setValue(100 * (1 + move))
        prices.append([x.NPV() for x in options])
    return (np.array(prices[1:]) - prices[0]).T


def quantlib_continuous(spot: float, vol: float, rate: float, life: int) -> float:
    """A continuous average call at 2 by Levy's formula, the only such engine in the Python API."""
    process, so_far = _process(spot, rate, vol), ql.QuoteHandle(ql.SimpleQuote(0.0))
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 2.0), ql.EuropeanExercise(_TODAY + 365 * life)
    option = ql.ContinuousAveragingAsianOption(ql.Average.Arithmetic, *terms)
    option.setPricingEngine(ql.ContinuousArithmeticAsianLevyEngine(process, so_far, _TODAY))
    return option.NPV()


def quantlib_asian_ladders(dates: int, vol: float, rate: float) -> list[Ladder]:
    """For one year of even fixings at the money. Time is rescaled so that they are a day apart."""

    def price(engine: Callable[..., Any], *settings: Any) -> float:
        years, fixings = dates / 365, [_TODAY + day for day in range(1, dates + 1)]
        call = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
        option = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, 0.0, 0, fixings, call, ql.EuropeanExercise(fixings[-1])
        )
        option.setPricingEngine(engine(_process(100.0, rate / years, vol / years**0.5), *settings))
        return option.NPV()

    choi = (
        (f"ChoiAsianEngine, lambda={n}", partial(price, ql.ChoiAsianEngine, n, 2**19))
        for n in (2, 4, 6, 9, 13, 18, 25)
    )
    grids = (
        (
            f"FdBlackScholesAsianEngine, grids of {n}",
            partial(price, ql.FdBlackScholesAsianEngine, n, n, n),
        )
        for n in (50, 100, 200, 400)
    )
    return [choi, grids]
