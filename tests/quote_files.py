"""Invented files of quotes on one flat volatility, whose right reading is known."""

import warnings
from pathlib import Path

import numpy as np
import oracle

import jaxasian as ja

STRIKES = np.arange(180.0, 221, 5)


def price(strike, side, life=0.25, forward=200.0, vol=0.25, rate=0.0):
    kind = "call" if side[0] == "C" else "put"
    return np.exp(-rate * life) * oracle.black(forward, strike, vol**2 * life, kind)


def both_sides(strikes=STRIKES):
    return [(strike, side) for strike in strikes for side in "CP"]


def out_of_the_money(strikes=STRIKES, forward=200):
    return [(strike, "P" if strike < forward else "C") for strike in strikes]


def write(header, rows, name="quotes.csv"):
    Path(name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return name


def read(header, rows, name="quotes.csv", *, warns=False, **arguments):
    with warnings.catch_warnings(action="always" if warns else "error"):
        return ja.read_quotes(write(header, rows, name), **arguments)


def assert_flat(quotes, forward=200, vol=0.25, within=1e-6):
    np.testing.assert_allclose(quotes.forwards, forward, rtol=within)
    np.testing.assert_allclose(quotes.implied_vols, vol, atol=within)
