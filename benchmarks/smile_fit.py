"""The time and the misses of `fit_smile`, beside QuantLib's fit by Andreasen and Huge's method.

With `--coverage`, this instead fits 200 spoilt surfaces, and measures how often the 95% interval
holds the fitted smile's own price. With `--quotes FILE [SPOT]`, it fits a file of quotes by both
libraries, and prices some of the quotes again.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import duration, in_fresh_process, print_table, timed, warm

import jaxasian as ja

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from chains import otm_price, spoilt
from smile_cases import ssvi_vol

Quotes = tuple[np.ndarray, np.ndarray, np.ndarray, Any]
SURFACES = range(7000, 7200)


def surface(expiries: int, strikes: int, noise: float) -> tuple[Quotes, np.ndarray]:
    """Quotes on an SSVI surface from a week to two years, and their volatilities without noise."""
    days = np.round(np.linspace(7**0.5, 730**0.5, expiries) ** 2)
    t = np.repeat(days / 365, strikes)
    k = 0.3 * np.sqrt(t) * np.tile(np.linspace(-2.5, 1.5, strikes), expiries)
    truth = ssvi_vol(t, k)
    vols = truth + np.random.default_rng(0).normal(0, noise, len(t))
    return (t, 100 * np.exp(k), vols, 100.0), truth


def by_quantlib(quotes: Quotes) -> np.ndarray:
    """The fitted volatility of each quote, with QuantLib's default cubic spline on 500 nodes."""
    import QuantLib as ql

    today, count = ql.Date(1, 1, 2026), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    days, shares = np.round(365 * quotes[0]).astype(int).tolist(), quotes[1] / quotes[3]
    options = ql.CalibrationSet()
    for day, share, vol in zip(days, shares, quotes[2], strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if share < 1 else ql.Option.Call, share)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + day))
        options.push_back((option, ql.SimpleQuote(vol)))
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, count))
    fit = ql.AndreasenHugeVolatilityInterpl(options, ql.QuoteHandle(ql.SimpleQuote(1)), flat, flat)
    vols = ql.AndreasenHugeVolatilityAdapter(fit)
    return np.array([vols.blackVol(today + x, y) for x, y in zip(days, shares, strict=True)])


def ours(quotes: Quotes) -> tuple[float, float, np.ndarray]:
    """The seconds of a first fit and of later ones, and the fitted volatilities."""
    fit, first = timed(lambda: ja.fit_smile(*quotes))
    assert fit.converged
    return first, warm(lambda: ja.fit_smile(*quotes), repeats=3)[0], quotes[2] + fit.residuals


def race() -> None:
    rows = []
    for expiries, strikes, noise, peer in (
        (10, 10, 0, True),
        (10, 10, 0.002, True),
        (10, 30, 0.002, True),
        (10, 100, 0.002, False),
        (10, 1000, 0, False),
        (10, 1000, 0.002, False),
        (40, 250, 0.002, False),
    ):
        quotes, truth = surface(expiries, strikes, noise)
        (first, later, vols), memory = in_fresh_process(ours, quotes)
        row = [
            f"{expiries} x {strikes:,}",
            noise,
            duration(first),
            duration(later),
            f"{memory:.2f}",
        ]
        row += [f"{abs(vols - truth).mean():.1e}", "", ""]
        if peer:  # It has a parameter for each quote, and takes minutes for a thousand.
            vols, seconds = timed(lambda quotes=quotes: by_quantlib(quotes))
            row[-2:] = duration(seconds), f"{abs(vols - truth).mean():.1e}"
        rows.append(row)
    header = ["expiries x strikes", "noise", "first", "later", "GB", "miss"]
    print_table([*header, "QuantLib", "its miss"], rows)


def european(smile: ja.SplineSmile, expiry: float, k: float, seed: int) -> tuple[Any, float]:
    """An option out of the money by the pricer, and by the smile's own implied volatility."""
    # Padding the periods changes nothing in the smile, and lets all fits share one program.
    extra = -len(smile.expiries) % 6
    smile = ja.SplineSmile(
        np.append(smile.expiries, smile.expiries[-1] + np.arange(1, extra + 1)),
        np.pad(smile.widths, (0, extra), "edge"),
        np.pad(smile.coefficients, ((0, extra), (0, 0)), "edge"),
    )
    option = ja.AsianBasket([expiry], 100 * np.exp(k), kind="put" if k < 0 else "call")
    found = ja.price(option, ja.LocalVolatility(100, smile), key=jax.random.key(seed))
    return found, 100 * otm_price(k, float(smile.implied_vol(expiry, k)) * expiry**0.5)


def score(pairs: list[tuple[Any, float]]) -> list[str]:
    """How often the interval holds the price, the worst miss in errors, and how many converged."""
    held = [low <= worth <= high for x, worth in pairs for low, high in [x.interval()]]
    worst = max(abs(x.value - worth) / x.stderr for x, worth in pairs)
    return [
        f"{np.mean(held):.1%}",
        f"{worst:.1f}",
        f"{np.mean([x.converged for x, _ in pairs]):.1%}",
    ]


def coverage() -> None:
    pairs, fitted = [], 0
    for seed in SURFACES:
        quotes, rng = spoilt(seed)[0], np.random.default_rng(seed)
        fit = ja.fit_smile(*quotes)
        if fit.converged:
            fitted, expiry = fitted + 1, rng.choice(quotes[0])
            near = np.argmin(abs(np.log(quotes[1] / 100)) + (quotes[0] != expiry))
            deviation = float(quotes[2][near] + fit.residuals[near]) * expiry**0.5
            pairs.append(european(fit.smile, expiry, rng.uniform(-2, 1.5) * deviation, seed))
    header = ["surfaces", "fits that converge", "coverage", "worst, in errors", "prices converged"]
    print_table(header, [[len(SURFACES), fitted, *score(pairs)]])


def round_trip(path: str, spot: float | None) -> None:
    """Both fits of a file, and the prices of 30 of the quotes that ours keeps."""
    quotes = ja.read_quotes(path, spot=spot)
    fit, seconds = quotes.fit(), warm(quotes.fit, repeats=3)[0]
    theirs, their_seconds = timed(lambda: by_quantlib(quotes[:4]))
    rows = [
        [name, duration(time), f"{abs(misses).mean():.1e}", f"{abs(misses).max():.1e}"]
        for name, time, misses in (
            ("jaxasian", seconds, np.asarray(fit.residuals)),
            ("QuantLib", their_seconds, theirs - quotes.implied_vols),
        )
    ]
    print_table(["fit", "time", "mean miss", "largest"], rows)
    k, kept = np.log(quotes.strikes / quotes.forwards), np.flatnonzero(~np.asarray(fit.set_aside))
    chosen = np.random.default_rng(0).permutation(kept)[:30]
    pairs = [european(fit.smile, quotes.expiries[i], k[i], i) for i in chosen]
    print_table(["coverage", "worst, in errors", "prices converged"], [score(pairs)])


if __name__ == "__main__":
    if "--quotes" in sys.argv:
        round_trip(sys.argv[2], float(sys.argv[3]) if len(sys.argv) > 3 else None)
    elif "--coverage" in sys.argv:
        coverage()
    else:
        race()
