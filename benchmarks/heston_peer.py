"""QuantLib's Monte Carlo price of an Asian option under Heston, and its fit of that model."""

from typing import Any

import numpy as np
import QuantLib as ql

TODAY = ql.Date(1, 1, 2027)
DAYS = ql.Actual360()


def curves(rate: float) -> list[Any]:
    ql.Settings.instance().evaluationDate = TODAY
    return [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, DAYS)) for x in (rate, 0.0)]


def monthly_call(
    parameters: tuple[float, ...], rate: float, steps: int, samples: int, sobol: bool, seed: int
) -> tuple[float, float]:
    """The price at the money on a spot of 100, and its standard error, which Sobol points lack."""
    process = ql.HestonProcess(*curves(rate), ql.QuoteHandle(ql.SimpleQuote(100)), *parameters)
    dates = [TODAY + 30 * month for month in range(1, 13)]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    sizes = {"timeSteps": steps, "requiredSamples": samples, "seed": seed}
    points = "lowdiscrepancy" if sobol else "pseudorandom"
    option.setPricingEngine(
        ql.MCDiscreteArithmeticAPHestonEngine(process, points, controlVariate=True, **sizes)
    )
    return option.NPV(), np.nan if sobol else option.errorEstimate()


def fit(expiries: Any, strikes: Any, vols: Any, spot: float) -> np.ndarray:
    """The misses of Levenberg and Marquardt's fit in volatility. Expiries are whole days of 360."""
    both, quote = curves(0.0), ql.QuoteHandle(ql.SimpleQuote(spot))
    model = ql.HestonModel(ql.HestonProcess(*both, quote, 0.05, 1.0, 0.05, 0.5, -0.5))
    engine, helpers = ql.AnalyticHestonEngine(model), []
    for expiry, strike, vol in zip(expiries, strikes, vols, strict=True):
        period, given = ql.Period(round(360 * expiry), ql.Days), ql.QuoteHandle(ql.SimpleQuote(vol))
        error = ql.BlackCalibrationHelper.ImpliedVolError
        helpers.append(
            ql.HestonModelHelper(period, ql.NullCalendar(), spot, strike, given, *both, error)
        )
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return np.array([helper.calibrationError() for helper in helpers])
