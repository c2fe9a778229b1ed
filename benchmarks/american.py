"""American quotes: how well and how quickly QuantLib's prices come back as volatilities."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from common import duration, print_table, timed

import jaxasian as ja

TODAY, DAYS = ql.Date(2, 3, 2026), ql.Actual365Fixed()
EXPIRIES = 30, 91, 182, 365, 730


class Case(NamedTuple):
    """A market at 100 with one volatility, and any cash dividends by their days from today."""

    rate: float
    dividend: float
    vol: float
    cash: tuple[tuple[int, float], ...] = ()
    futures: bool = False

    def price(self, days: int, strike: float, call: bool) -> float:
        def flat(rate: float) -> ql.YieldTermStructureHandle:
            return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))

        vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), self.vol, DAYS)
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(100)),
            flat(self.rate if self.futures else self.dividend),
            flat(self.rate),
            ql.BlackVolTermStructureHandle(vol),
        )
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if call else ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + days))
        if due := [(TODAY + day, amount) for day, amount in self.cash if day <= days]:
            engine, paid = (
                ql.FdBlackScholesVanillaEngine,
                ql.DividendVector(*zip(*due, strict=True)),
            )
            scheme = ql.FdmSchemeDesc.Douglas(), False, -ql.nullDouble(), engine.Escrowed
            option.setPricingEngine(engine(process, paid, 1500, 600, 0, *scheme))
        else:
            option.setPricingEngine(ql.QdFpAmericanEngine(process))
        return option.NPV()

    def read(self, folder: Path, rows: list[str]) -> ja.SmileQuotes:
        lines = ["format = 1", "[market]", "spot = 100", "vol = 0", f"rate = {self.rate}"]
        if self.cash:
            days, amounts = np.transpose(self.cash)
            times = (days / 365).tolist()
            lines.append(f"cash_dividends = {{ times = {times}, amounts = {amounts.tolist()} }}")
        (folder / "market.toml").write_text("\n".join(lines))
        header = "days,strike,type,price" + ",forward" * self.futures
        rows = [row + ",100" * self.futures for row in rows]
        (folder / "quotes.csv").write_text("\n".join([header, *rows]))
        given = {"rate": self.rate} if self.futures else {"market": folder / "market.toml"}
        return ja.read_quotes(folder / "quotes.csv", american=True, **given)

    def rows(self, expiries: tuple[int, ...], strikes: int) -> Iterator[str]:
        for days in expiries:
            for strike in 100 * np.exp(
                np.linspace(-2, 2, strikes) * self.vol * (days / 365) ** 0.5
            ):
                for side in "CP":
                    yield f"{days},{strike},{side},{self.price(days, strike, side == 'C')}"


CASES = {
    "no dividend, 4.5% and 25%": Case(0.045, 0.0, 0.25),
    "no dividend, 8% and 15%": Case(0.08, 0.0, 0.15),
    "a yield of 6%, 3% and 40%": Case(0.03, 0.06, 0.4),
    "1.5 each quarter, 4.5% and 25%": Case(
        0.045, 0.0, 0.25, tuple((x, 1.5) for x in range(20, 730, 91))
    ),
    "5 each year, 3% and 30%": Case(0.03, 0.0, 0.3, ((85, 5.0), (450, 5.0))),
    "futures, 6% and 60%": Case(0.06, 0.0, 0.6, futures=True),
}


def main(folder: Path) -> None:
    rows = []
    for name, case in CASES.items():
        quotes = case.read(folder, list(case.rows(EXPIRIES, 9)))
        misses = abs(quotes.implied_vols - case.vol)
        rows.append([name, len(misses), f"{np.median(misses):.0e}", f"{misses.max():.1e}"])
    print_table(["dividends, rate and volatility", "quotes", "median miss", "largest"], rows)

    case = CASES["a yield of 6%, 3% and 40%"]
    lines = list(case.rows(tuple(range(73, 731, 73)), 500))
    quotes, reading = timed(lambda: case.read(folder, lines))
    first, later = (timed(quotes.fit)[1] for _ in range(2))
    print(
        f"Reading {len(lines):,} quotes takes {duration(reading)}, or {reading / later:.1f} times"
    )
    print(f"their warm fit of {duration(later)}. The first fit takes {duration(first)}.")


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = TODAY
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="default"):
        main(Path(name))
