"""A differentiable pricer of Asian basket options in JAX."""

from jaxasian._base import interrupts as _interrupts  # noqa: F401
from jaxasian._base import sources as _sources

# isort: split
from jaxasian import boomerang, extend, transforms
from jaxasian._base.cache import use_cache
from jaxasian._books.book import price_book
from jaxasian._books.explain import explain
from jaxasian._books.hedge import hedge
from jaxasian._books.ladder import ladder
from jaxasian._books.scenarios import scenarios
from jaxasian._books.smile_risk import smile_risk
from jaxasian._calibration.calibration import calibrate
from jaxasian._calibration.correlation_fit import fit_local_correlation
from jaxasian._calibration.fair_strike import fair_strike
from jaxasian._calibration.fair_terms import fair_coupon, fair_participation
from jaxasian._calibration.heston_fit import fit_heston
from jaxasian._calibration.implied import implied_correlation, implied_volatility
from jaxasian._calibration.leverage_fit import fit_leverage
from jaxasian._calibration.smile_fit import fit_smile
from jaxasian._constructions.brownian_bridge import BrownianBridge
from jaxasian._constructions.construction import Cholesky
from jaxasian._constructions.kpa import KPA
from jaxasian._constructions.lt import LT
from jaxasian._constructions.pca import PCA
from jaxasian._contracts.asian_basket import AsianBasket
from jaxasian._contracts.autocallable import Autocallable
from jaxasian._contracts.barrier import Barrier
from jaxasian._contracts.dates import business_days, roll_dates, year_fractions
from jaxasian._contracts.lookback import Lookback
from jaxasian._contracts.path_option import PathOption
from jaxasian._contracts.performance_basket import PerformanceBasket
from jaxasian._contracts.schedules import merge_legs, schedule
from jaxasian._contracts.strip import Strip
from jaxasian._contracts.target_redemption import TargetRedemption
from jaxasian._curves.cash_dividends import CashDividends
from jaxasian._curves.correlation import nearest_correlation
from jaxasian._curves.exponential_decay import ExponentialDecay
from jaxasian._curves.function_curve import FunctionCurve
from jaxasian._curves.futures_curve import FuturesCurve
from jaxasian._curves.piecewise import Piecewise
from jaxasian._estimators.conditional.estimator import Conditional
from jaxasian._estimators.quantities import Malliavin, Pathwise
from jaxasian._estimators.simulation import Simulation
from jaxasian._files.book_trades import Trades
from jaxasian._files.quotes.smile_quotes import SmileQuotes
from jaxasian._files.readers import (
    Trade,
    read_book,
    read_market,
    read_moves,
    read_quotes,
    read_trade,
)
from jaxasian._markets.black_scholes import BlackScholes
from jaxasian._markets.exchange_rate import ExchangeRate
from jaxasian._markets.fitted import LocalCorrelation, StochasticLocalVolatility
from jaxasian._markets.futures import Futures
from jaxasian._markets.heston import Heston
from jaxasian._markets.local_volatility import LocalVolatility
from jaxasian._markets.mixture import Mixture
from jaxasian._markets.multi_currency import MultiCurrency
from jaxasian._pricing.cash_flows import cash_flows
from jaxasian._pricing.convergence import convergence
from jaxasian._pricing.cross_check import cross_check
from jaxasian._pricing.dense import covariance, effective_dimension, factor
from jaxasian._pricing.greeks import greeks
from jaxasian._pricing.price import delta, price, price_and_delta
from jaxasian._results.book import Book
from jaxasian._results.calibration import Calibration
from jaxasian._results.cash_flows import ExpectedCashFlows
from jaxasian._results.convergence import Convergence
from jaxasian._results.cross_check import CrossCheck
from jaxasian._results.estimate import Estimate
from jaxasian._results.explanation import Explanation
from jaxasian._results.futures_fit import FuturesFit
from jaxasian._results.greeks import Greeks
from jaxasian._results.hedge import Hedge
from jaxasian._results.heston_fit import HestonFit
from jaxasian._results.ladder import Ladder
from jaxasian._results.market_fit import MarketFit
from jaxasian._results.scenarios import ScenarioProfits
from jaxasian._results.smile_fit import SmileFit
from jaxasian._results.smile_risk import SmileRisk
from jaxasian._samplers.latin_hypercube import LatinHypercube
from jaxasian._samplers.monte_carlo import MonteCarlo
from jaxasian._samplers.sobol import Sobol
from jaxasian._smiles.function_smile import FunctionSmile
from jaxasian._smiles.lognormal_mixture import LognormalMixture
from jaxasian._smiles.smile_curve import SmileCurve
from jaxasian._smiles.spline_smile import SplineSmile
from jaxasian._smiles.ssvi import SSVI

__all__ = [
    "KPA",
    "LT",
    "PCA",
    "SSVI",
    "AsianBasket",
    "Autocallable",
    "Barrier",
    "BlackScholes",
    "Book",
    "BrownianBridge",
    "Calibration",
    "CashDividends",
    "Cholesky",
    "Conditional",
    "Convergence",
    "CrossCheck",
    "Estimate",
    "ExchangeRate",
    "ExpectedCashFlows",
    "Explanation",
    "ExponentialDecay",
    "FunctionCurve",
    "FunctionSmile",
    "Futures",
    "FuturesCurve",
    "FuturesFit",
    "Greeks",
    "Hedge",
    "Heston",
    "HestonFit",
    "Ladder",
    "LatinHypercube",
    "LocalCorrelation",
    "LocalVolatility",
    "LognormalMixture",
    "Lookback",
    "Malliavin",
    "MarketFit",
    "Mixture",
    "MonteCarlo",
    "MultiCurrency",
    "PathOption",
    "Pathwise",
    "PerformanceBasket",
    "Piecewise",
    "ScenarioProfits",
    "Simulation",
    "SmileCurve",
    "SmileFit",
    "SmileQuotes",
    "SmileRisk",
    "Sobol",
    "SplineSmile",
    "StochasticLocalVolatility",
    "Strip",
    "TargetRedemption",
    "Trade",
    "Trades",
    "boomerang",
    "business_days",
    "calibrate",
    "cash_flows",
    "convergence",
    "covariance",
    "cross_check",
    "delta",
    "effective_dimension",
    "explain",
    "extend",
    "factor",
    "fair_coupon",
    "fair_participation",
    "fair_strike",
    "fit_heston",
    "fit_leverage",
    "fit_local_correlation",
    "fit_smile",
    "greeks",
    "hedge",
    "implied_correlation",
    "implied_volatility",
    "ladder",
    "merge_legs",
    "nearest_correlation",
    "price",
    "price_and_delta",
    "price_book",
    "read_book",
    "read_market",
    "read_moves",
    "read_quotes",
    "read_trade",
    "roll_dates",
    "scenarios",
    "schedule",
    "smile_risk",
    "transforms",
    "use_cache",
    "year_fractions",
]

_sources.seal()
