"""The markets that lie between those of two days, as one kind of input moves after another."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxasian._base.checks import as_array
from jaxasian._base.compilation import quick_jit
from jaxasian._base.labels import listed
from jaxasian._base.numerics import as_floats
from jaxasian._base.pytree import evolve, field_names, is_record, map_fields
from jaxasian._contracts.ageing import nearer
from jaxasian._contracts.timeline import bare_timeline
from jaxasian._curves.cash_dividends import CashDividends
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._curves.piecewise import Piecewise
from jaxasian._markets.exchange_rate import ExchangeRate
from jaxasian._markets.fitted import LocalCorrelation
from jaxasian._markets.futures import Futures
from jaxasian._markets.market import Market
from jaxasian._markets.multi_currency import MultiCurrency
from jaxasian._markets.scenarios import gaussian_markets
from jaxasian._problems.lognormal import lognormal_like
from jaxasian._problems.view import View
from jaxasian._smiles.spline_smile import SplineSmile

RATES = "rate", "dividend"
CORRELATIONS = "correlation", "rate_correlation"
"""The fields of a market that are rates and correlations. The rest are spots and volatilities."""

_LOCAL_CORRELATION = "times", "widths", "lifts", "weights", "miss"
_BY_PERIOD: dict[type, tuple[str, ...]] = {
    Piecewise: ("times", "values"),
    SplineSmile: ("expiries", "widths", "coefficients"),
}
"""The fields of the inputs that have a row for each period, starting with the periods' ends."""


def require_same_assets(before: Market, after: Market) -> None:
    """Raise unless the contracts of either day can be priced on both markets."""

    def assets(market: Market) -> list[Any]:
        return [*(market.names or range(market.assets)), *getattr(market, "currencies", ())]

    if assets(before) != assets(after):
        raise ValueError(
            f"the market before has {listed(assets(before))}, and the one after has "
            f"{listed(assets(after))}: give both the same assets and currencies, in one order"
        )


def aged(inputs: Any, elapsed: float) -> Any:
    """A market, or any part of one, once time has passed and nothing else has happened.

    What has dates keeps them, and a spot drops by its cash dividends. What is a function of the
    time from today, such as an `SSVI` smile, stays as it is written.
    """
    later = _map_parts(lambda _, x: aged(x, elapsed), inputs)
    if isinstance(inputs, CashDividends | FuturesCurve):
        names = {"times", "expiries", "option_expiries"} & set(field_names(type(inputs)))
        dates = jax.tree.map(lambda x: nearer(x, elapsed), {x: getattr(inputs, x) for x in names})
        return _with_arrays(later, dates)
    if fields := _BY_PERIOD.get(type(inputs)):
        ends, *tables = (np.asarray(getattr(inputs, name)) for name in fields)
        # The last period goes on for ever, wherever it is said to end.
        ends = np.append(nearer(ends[:-1], elapsed), max(float(ends[-1]) - elapsed, 0) or 1.0)
        rows = (x[ends > 0] for x in (ends, *tables))
        return _with_arrays(later, dict(zip(fields, rows, strict=True)))
    if isinstance(dividends := getattr(inputs, "dividend", None), CashDividends):
        paid = (nearer(dividends.times, elapsed) <= 0) @ dividends.table(inputs.assets, None)
        return _with_spots(later, -np.asarray(paid, float), nested=False)
    return later


def with_spots_of(market: Any, later: Any) -> Any:
    """Give a market the spots of a later one. A futures contract that has gone keeps its price."""
    if isinstance(market, MultiCurrency) and isinstance(later, MultiCurrency):
        pairs = zip(market.exchange_rates, later.exchange_rates, strict=True)
        rates = tuple(evolve(old, spot=new.spot) for old, new in pairs)
        inner = with_spots_of(market.market, later.market)
        return evolve(market, market=inner, exchange_rates=rates)
    if isinstance(market, Futures) and isinstance(later, Futures):
        return evolve(market, curves=tuple(map(_with_prices_of, market.curves, later.curves)))
    if isinstance(market, Futures) or isinstance(later, Futures):
        raise ValueError("only one of the two markets is of futures: give both in the same way")
    moved = _with_spots(market, np.subtract(later.spots, market.spots), nested=True)
    if not np.allclose(moved.spots, later.spots):
        raise ValueError(f"{type(market).__name__} must keep its spots in a field of their own")
    return moved


def with_inputs_of(market: Any, other: Any, fields: tuple[str, ...]) -> Any:
    """Give a market, and any within it, the other's `RATES` or `CORRELATIONS`."""
    if isinstance(market, tuple) and isinstance(other, tuple) and len(market) == len(other):
        return tuple(with_inputs_of(*pair, fields) for pair in zip(market, other, strict=True))
    # The correlation of a futures curve's two factors shapes its volatilities.
    if isinstance(market, FuturesCurve) or not is_record(other):
        return market
    taken, known = fields, field_names(type(other))
    if fields == CORRELATIONS and type(market) is type(other) is LocalCorrelation:
        taken += _LOCAL_CORRELATION

    def chosen(name: str, own: Any) -> Any:
        theirs = getattr(other, name) if name in known else None
        if name in taken and isinstance(market, Market | ExchangeRate):
            return own if own is None or theirs is None else theirs
        return with_inputs_of(own, theirs, fields)

    return _map_parts(chosen, market, into_tuples=False)


def prices_today(market: Market) -> np.ndarray:
    """What a contract that fixes today sees of each asset."""
    return np.asarray(_prices_today(gaussian_markets(market.same_forwards() or market)[0]))


@quick_jit
def _prices_today(market: Market) -> Array:
    like = lognormal_like(as_floats(market).problem(bare_timeline(jax.numpy.zeros(1)), View()))
    return like.underlying.observed(like.forwards)[0]  # type: ignore[union-attr]


def _with_prices_of(curve: FuturesCurve, later: FuturesCurve) -> FuturesCurve:
    own, others = np.asarray(curve.expiries), np.asarray(later.expiries)
    gaps = abs(own[:, None] - others)
    reach = np.diff(own).min(initial=1 / 12) / 2
    kept = gaps.min(axis=1) < reach
    prices = np.where(kept, np.asarray(later.prices)[gaps.argmin(axis=1)], curve.prices)
    return _with_arrays(curve, {"prices": prices})


def _with_spots(market: Any, changes: np.ndarray, *, nested: bool) -> Any:
    """Add to the field that holds the spots, and with `nested` to those of any markets within."""
    spots = np.asarray(market.spots) if isinstance(market, Market) else None

    def moved(name: str, value: Any) -> Any:
        if spots is None or not isinstance(value, Array | np.ndarray | float):
            return _with_spots(value, changes, nested=True) if nested else value
        named = "spot" in field_names(type(market))
        if name == "spot" or (not named and np.array_equal(np.ravel(value), spots)):
            return as_array(name, np.asarray(value) + changes.reshape(np.shape(value)))
        return value

    return _map_parts(moved, market)


def _with_arrays(record: Any, fields: dict[str, Any]) -> Any:
    return evolve(record, **jax.tree.map(lambda x: as_array("an input", x), fields))


def _map_parts(function: Callable[[str, Any], Any], node: Any, into_tuples: bool = True) -> Any:
    """Apply a function to the name and the value of each part of a record or a tuple."""
    if type(node) is tuple and into_tuples:
        return tuple(function("", x) for x in node)
    return evolve(node, **map_fields(function, node)) if is_record(node) else node
