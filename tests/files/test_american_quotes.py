"""American prices from a plain binomial tree come back as the volatility that made them."""

from pathlib import Path

import numpy as np
import pytest
from quote_files import assert_flat, both_sides, price, read
from support import approx

STRIKES, VOL, RATE = np.arange(75.0, 126, 5), 0.25, 0.045
HEADER = "expiry,strike,type,price"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_tree(life, carry, cash, steps):
    """Price calls and puts on a Cox-Ross-Rubinstein tree of the price less its dividends."""
    strikes, sides = np.repeat(STRIKES, 2)[:, None], np.tile([1, -1], len(STRIKES))[:, None]
    dt, due = life / steps, [(t, x) for t, x in cash if t <= life]

    def exercise(step):
        # The dividends fall on steps, where a call is exercised before them and a put after.
        t, moves = step * dt, np.exp(VOL * dt**0.5 * np.arange(-step, step + 1, 2))
        to_come = sum(x * np.exp(RATE * (t - s)) * (s > t - 1e-9 * sides) for s, x in due)
        return sides * (
            (100 - sum(x * np.exp(-RATE * s) for s, x in due)) * moves + to_come - strikes
        )

    up = (np.exp(carry * dt) - np.exp(-VOL * dt**0.5)) / (2 * np.sinh(VOL * dt**0.5))
    values = np.maximum(exercise(steps), 0)
    for step in reversed(range(steps)):
        held = np.exp(-RATE * dt) * (up * values[:, 1:] + (1 - up) * values[:, :-1])
        values = np.maximum(held, exercise(step))
    return values[:, 0]


def chain(carry=RATE, cash=(), lives=(1.0, 2.0)):
    rows = []
    for life in lives:
        prices = np.mean([by_tree(life, carry, cash, n) for n in (800, 1000)], axis=0)
        rows += [(life, *x, round(p, 4)) for x, p in zip(both_sides(STRIKES), prices, strict=True)]
    return rows


@pytest.mark.parametrize("carry", [RATE, -0.02], ids=["no dividend", "a high yield"])
def test_a_stock_gets_its_forwards_and_volatilities_back(carry):
    rows = chain(carry)
    quotes = read(HEADER, rows, spot=100, rate=RATE, american=True)
    assert len(quotes.strikes) == 22
    assert_flat(quotes, 100 * np.exp(carry * quotes.expiries), VOL, within=5e-4)
    for given in {"spot": 100, "rate": RATE}, {}:
        with pytest.warns(UserWarning, match="shows early exercise.* american=True"):
            read(HEADER, rows, warns=True, **given)


def test_cash_dividends():
    cash = [(0.25, 3.0), (0.95, 3.0)]
    Path("market.toml").write_text(
        f"format = 1\n[market]\nspot = 100\nvol = 0\nrate = {RATE}\n"
        "cash_dividends = { times = [0.25, 0.95, 1.5], amounts = [3, 3, 3] }"
    )
    quotes = read(HEADER, chain(cash=cash, lives=[1.0]), market="market.toml", american=True)
    forward = (100 - sum(x * np.exp(-RATE * t) for t, x in cash)) * np.exp(RATE)
    assert_flat(quotes, forward, VOL, within=5e-4)


def test_futures_with_bids_and_asks():
    rows = [(*x[:3], x[3] - 0.02, x[3] + 0.02, 100) for x in chain(0.0)]
    header = "expiry,strike,type,bid,ask,futures_price"
    assert_flat(quotes := read(header, rows, rate=RATE, american=True), 100, VOL, within=5e-4)
    assert (quotes.spreads > 5e-4).all() and (quotes.spreads < 3e-3).all()
    with pytest.warns(UserWarning, match="shows early exercise"):
        read(header, rows, rate=RATE, warns=True)


def test_a_put_that_would_be_exercised_today_has_no_volatility():
    rows = [(2.0, 100.0, "P", chain(lives=[2.0])[11][3]), (2.0, 150.0, "P", 50.0001)]
    with pytest.warns(UserWarning, match="skipped 1 of 2"):
        quotes = read(HEADER, rows, spot=100, carry=RATE, american=True, warns=True)
    assert quotes.implied_vols == approx([VOL], abs=5e-4)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_european_prices_show_no_early_exercise_and_may_say_so(noise):
    rng, forward = np.random.default_rng(0), 100 * np.exp(2 * RATE)
    prices = [price(*x, 2, forward, VOL, RATE) + noise * rng.normal() for x in both_sides(STRIKES)]
    rows = [(2, *x, round(p, 2), "E") for x, p in zip(both_sides(STRIKES), prices, strict=True)]
    for american in False, True:
        quotes = read(HEADER + ",style", rows, spot=100, rate=RATE, american=american)
        assert_flat(quotes, forward, VOL, within=3e-4 + noise / 10)


@pytest.mark.parametrize(
    ("given", "message"), [({"spot": 100}, "give rate"), ({"rate": 0.04}, "give spot")]
)
def test_early_exercise_needs_the_rate_and_the_spot(given, message):
    rows = [(0.25, *x, price(*x)) for x in both_sides()]
    with pytest.raises(ValueError, match=message):
        read(HEADER, rows, american=True, **given)
