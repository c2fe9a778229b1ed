"""QuantLib's two calibrations of a leverage, and its prices under one, on a spot of 100."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import QuantLib as ql
from heston_peer import DAYS, TODAY, curves

END = TODAY + 360


def surface(function: Callable[[Any, Any], Any], rate: float) -> Any:
    """Tabulate a function of the time and of the log price over its forward."""
    times, logs = (np.arange(361) + 0.5) / 360, np.sinh(np.linspace(-3, 3, 241)) / 4
    values = np.asarray(function(times, logs[:, None] - rate * times))
    strikes = (100 * np.exp(logs)).tolist()
    table = ql.FixedLocalVolSurface(
        TODAY, times.tolist(), strikes, ql.Matrix(values.tolist()), DAYS
    )
    table.enableExtrapolation()
    return table


def _model(heston: Mapping[str, float], rate: float) -> Any:
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    return ql.HestonModel(ql.HestonProcess(*curves(rate), spot, *heston.values()))


def by_particles(
    local: Any, heston: Mapping[str, float], rate: float, paths: int, steps: int
) -> Any:
    normals = ql.SobolBrownianGeneratorFactory(
        ql.SobolBrownianGenerator.Diagonal, 1, ql.SobolRsg.JoeKuoD7
    )
    bins = round(201 * (paths / 2**15) ** 0.5)
    return ql.HestonSLVMCModel(
        local, _model(heston, rate), normals, END, steps, bins, paths
    ).leverageFunction()


def by_differences(
    local: Any, heston: Mapping[str, float], rate: float, prices: int, variances: int
) -> Any:
    grid = ql.HestonSLVFokkerPlanckFdmParams(
        *(
            prices,
            variances,
            1000,
            100,
            3.0,
            0,
            2,
            0.1,
            1e-4,
            10000,
            1e-5,
            1e-5,
            2.5e-6,
            1.0,
            0.1,
            0.9,
            1e-5,
        ),
        ql.FdmHestonGreensFct.Gaussian,
        ql.FdmSquareRootFwdOp.Log,
        ql.FdmSchemeDesc.ModifiedCraigSneyd(),
    )
    return ql.HestonSLVFDMModel(local, _model(heston, rate), END, grid).leverageFunction()


def implied_vols(
    leverage: Any, heston: Mapping[str, float], rate: float, expiries: Any, strikes: Any
) -> np.ndarray:
    """Price options out of the money by finite differences. Expiries are whole days of 360."""
    scheme = ql.FdmSchemeDesc.Hundsdorfer()
    engine, vols = (
        ql.FdHestonVanillaEngine(_model(heston, rate), 120, 301, 61, 1, scheme, leverage),
        [],
    )
    for expiry, strike in zip(expiries, strikes, strict=True):
        forward = 100 * np.exp(rate * expiry)
        kind, date = (
            ql.Option.Put if strike < forward else ql.Option.Call,
            TODAY + round(360 * expiry),
        )
        option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), ql.EuropeanExercise(date))
        option.setPricingEngine(engine)
        deviation = ql.blackFormulaImpliedStdDev(kind, strike, forward, option.NPV(), 100 / forward)
        vols.append(deviation / expiry**0.5)
    return np.array(vols)
