"""An arithmetic Asian basket call in ORE, the Open Source Risk Engine, as a scripted trade.

Spots are 100, weights are equal, the rate is flat and there are no dividends. Days are Act/365F on
a null calendar, and ORE draws scrambled Sobol points on a Brownian bridge with daily steps.
"""

import datetime
import itertools
import math
import tempfile
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import ORE

_TODAY = datetime.date(2025, 1, 6)
_STRIKES = 41
_SCRIPT = """
NUMBER total, a, d;
FOR d IN (1, SIZE(Fixings), 1) DO
  FOR a IN (1, SIZE(Assets), 1) DO
    total = total + Assets[a](Fixings[d]);
  END;
END;
Value = PAY(max(total / (SIZE(Fixings) * SIZE(Assets)) - Strike, 0), Last, Last, Ccy);
"""


class Trade(NamedTuple):
    """A call and its market. Each of the `vols` maps an expiry and a strike to an implied vol."""

    vols: list[Callable[[float, float], float]]
    correlation: float
    rate: float
    days: list[int]
    strike: float


def price(trade: Trade, model: str, samples: int, seed: int = 42) -> float:
    """Price under the `model` "BlackScholes" or "LocalVolDupire", with all of ORE's set-up."""
    # Dupire's formula needs the smile's curvature, which ORE's linear interpolation drops.
    surface = "Linear" if model == "BlackScholes" else "CorbettaEtAl2019Essvi"
    zero = _tag("Zero", Id="ZERO", TenorBased="false", DayCounter="A365F", Compounding="Continuous")
    inputs = ORE.InputParameters()
    inputs.setAsOfDate(_day(0))
    inputs.setBaseCurrency("USD")
    inputs.setEntireMarket(True)
    inputs.setAllFixings(True)
    inputs.setBuildFailedTrades(False)
    inputs.setAllowModelBuilderFallbacks(False)
    inputs.setConventions(_tag("Conventions", zero))
    inputs.setCurveConfigs(_curves(trade, surface))
    inputs.setTodaysMarketParams(_market(trade))
    inputs.setPricingEngine(_engine(model, samples, seed))
    inputs.setPortfolio(_portfolio(trade))
    inputs.insertAnalytic("NPV")
    lines = [f"{_day(0)} {name} {float(value)!r}" for name, value in _quotes(trade).items()]
    with tempfile.TemporaryDirectory() as folder:
        inputs.setResultsPath(folder)
        app = ORE.OREApp(inputs, f"{folder}/log.txt", 7, False)
        app.run(ORE.StrVector(lines), ORE.StrVector([]))
        errors = list(app.getErrors())
        app.closeLog()
    if errors:
        raise RuntimeError("\n".join(errors))
    report = app.getReport("npv")
    return report.dataAsReal([report.header(i) for i in range(report.columns())].index("NPV"))[0]


def _tag(head: str, *children: str, **leaves: Any) -> str:
    """An XML element, whose `head` is its name and any attributes."""
    body = "".join(f"<{name}>{value}</{name}>" for name, value in leaves.items())
    return f"<{head}>{body}{''.join(children)}</{head.split()[0]}>"


def _each(head: str, values: Iterable[Any]) -> str:
    return "".join(_tag(head, str(value)) for value in values)


def _day(offset: int) -> str:
    return (_TODAY + datetime.timedelta(days=int(offset))).isoformat()


def _pairs(trade: Trade) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(len(trade.vols)), 2))


def _zeros(trade: Trade) -> list[str]:
    return [f"ZERO/RATE/USD/FLAT/A365F/{_day(day)}" for day in (1, trade.days[-1] + 3650)]


def _quotes(trade: Trade) -> dict[str, float]:
    """Expiries are about 25% apart, with strikes from 6 deviations below the forward to 4 above."""
    quotes, expiries = dict.fromkeys(_zeros(trade), trade.rate), [2]
    while expiries[-1] <= trade.days[-1]:
        expiries.append(max(expiries[-1] + 1, round(1.25 * expiries[-1])))
    for asset, vol in enumerate(trade.vols):
        quotes[f"EQUITY/PRICE/S{asset}/USD"] = 100.0
        for day, i in itertools.product(sorted({*expiries, trade.days[-1]}), range(_STRIKES)):
            years, distance = day / 365, 10 * i / (_STRIKES - 1) - 6
            forward = 100 * math.exp(trade.rate * years)
            strike = round(forward * math.exp(distance * vol(years, forward) * years**0.5), 8)
            name = f"EQUITY_OPTION/RATE_LNVOL/S{asset}/USD/{_day(day)}/{strike:.8f}"
            quotes[name] = vol(years, strike)
    pairs = (f"CORRELATION/RATE/EQ-S{i}/EQ-S{j}/1Y/ATM" for i, j in _pairs(trade))
    return quotes | dict.fromkeys(pairs, trade.correlation)


def _curves(trade: Trade, surface: str) -> str:
    quotes = _tag("Quotes", _each("Quote", _zeros(trade)))
    rates = _tag(
        "YieldCurve",
        _tag("Segments", _tag("Direct", quotes, Type="Zero", Conventions="ZERO")),
        CurveId="FLAT",
        CurveDescription="",
        Currency="USD",
        DiscountCurve="",
        InterpolationVariable="Discount",
        InterpolationMethod="LogLinear",
        YieldCurveDayCounter="A365F",
    )
    grid = _tag(
        "StrikeSurface",
        Strikes="*",
        Expiries="*",
        TimeInterpolation=surface,
        StrikeInterpolation=surface,
        Extrapolation="true",
        TimeExtrapolation="Flat",
        StrikeExtrapolation="Flat",
    )
    common = {"CurveDescription": "", "Calendar": "NullCalendar", "DayCounter": "A365F"}
    names = [f"S{asset}" for asset in range(len(trade.vols))]
    equities = (
        _tag(
            "EquityCurve",
            CurveId=x,
            Currency="USD",
            ForecastingCurve="FLAT",
            Type="NoDividends",
            SpotQuote=f"EQUITY/PRICE/{x}/USD",
            **common,
        )
        for x in names
    )
    vols = (
        _tag(
            "EquityVolatility", _tag("VolatilityConfig", grid), CurveId=x, Currency="USD", **common
        )
        for x in names
    )
    correlations = (
        _tag(
            "Correlation",
            CurveId=f"EQ-S{i}&amp;EQ-S{j}",
            CorrelationType="Generic",
            Index1=f"EQ-S{i}",
            Index2=f"EQ-S{j}",
            Conventions="",
            Dimension="Constant",
            QuoteType="RATE",
            Extrapolation="true",
            BusinessDayConvention="Unadjusted",
            OptionTenors="1Y",
            **common,
        )
        for i, j in _pairs(trade)
    )
    return _tag(
        "CurveConfiguration",
        _tag("YieldCurves", rates),
        _tag("EquityCurves", *equities),
        _tag("EquityVolatilities", *vols),
        _tag("Correlations", *correlations),
    )


def _market(trade: Trade) -> str:
    names = [f"S{asset}" for asset in range(len(trade.vols))]
    pairs = [f"EQ-S{i}&amp;EQ-S{j}" for i, j in _pairs(trade)]
    groups = {
        "DiscountingCurves": [_tag('DiscountingCurve currency="USD"', "Yield/USD/FLAT")],
        "EquityCurves": [_tag(f'EquityCurve name="{x}"', f"Equity/USD/{x}") for x in names],
        "EquityVolatilities": [
            _tag(f'EquityVolatility name="{x}"', f"EquityVolatility/USD/{x}") for x in names
        ],
        "Correlations": [_tag(f'Correlation name="{x}"', f"Correlation/{x}") for x in pairs],
    }
    return _tag("TodaysMarket", *(_tag(f'{x} id="default"', *items) for x, items in groups.items()))


def _portfolio(trade: Trade) -> str:
    dates = _tag("Dates", _each("Date", map(_day, trade.days)))
    schedule = _tag("Dates", dates, Calendar="NullCalendar", Convention="Unadjusted")
    assets = _each("Value", (f"EQ-S{asset}" for asset in range(len(trade.vols))))
    data = _tag(
        "Data",
        _tag("Event", _tag("ScheduleData", schedule), Name="Fixings"),
        _tag("Event", Name="Last", Value=_day(trade.days[-1])),
        _tag("Number", Name="Strike", Value=trade.strike),
        _tag("Currency", Name="Ccy", Value="USD"),
        _tag("Index", _tag("Values", assets), Name="Assets"),
    )
    scripted = _tag(
        "ScriptedTradeData", _tag("Script", Code=f"<![CDATA[{_SCRIPT}]]>", NPV="Value"), data
    )
    envelope = _tag("Envelope", CounterParty="X", NettingSetId="X")
    return _tag(
        "Portfolio", _tag('Trade id="asian"', envelope, scripted, TradeType="ScriptedTrade")
    )


def _engine(model: str, samples: int, seed: int) -> str:
    def parameters(head: str, **values: Any) -> str:
        return _tag(head, *(_tag(f'Parameter name="{x}"', str(y)) for x, y in values.items()))

    product = _tag(
        'Product type="ScriptedTrade"',
        parameters(
            "ModelParameters",
            Model=model,
            BaseCcy="USD",
            EnforceBaseCcy="false",
            FullDynamicFx="false",
            GridCoarsening="",
        ),
        parameters(
            "EngineParameters",
            Engine="MC",
            Samples=samples,
            TimeStepsPerYear=365,
            RegressionOrder=2,
            Interactive="false",
            Seed=seed,
            SequenceType="Burley2020SobolBrownianBridge",
            CalibrationMoneyness="-2,-1.5,-1,-0.5,0,0.5,1,1.5,2",
        ),
        Model="Generic",
        Engine="Generic",
    )
    return _tag("PricingEngines", product)
