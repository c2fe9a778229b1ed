"""Payoffs of a user's own: several payments, each with its conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import integrate
from scipy.stats import norm
from stored.extensions_0_3 import Autocallable
from support import KEY, TIMES, approx, assert_agrees, assert_same, basket, market

import jaxasian as ja
from jaxasian.extend import Payment, Payoff, record, static

pytestmark = pytest.mark.usefixtures("unoptimized")
slow = pytest.mark.slow

NOTE, STOCK = Autocallable([0.5, 1.0], 105, 4), ja.BlackScholes(100, 0.3, rate=0.02)
METHOD = ja.Simulation(ja.LT(), ja.Sobol(), 4096, 16)


def note(spot=0.0, vol=0.0, correlation=0.0, rate=0.0, dividend=0.0, time=0.0):
    """The note by quadrature over its first date, under shifts of `STOCK`."""
    spot, vol, rate = 100 + np.sum(spot), 0.3 + np.sum(vol), 0.02 + rate
    carry, first = rate - np.sum(dividend), 0.5 - time
    mean, deviation = np.log(spot) + (carry - vol**2 / 2) * first, vol * np.sqrt(first)

    def later(z):
        forward = np.exp(mean + deviation * z + carry / 2)
        call, up = (oracle.black(forward, 105, vol**2 / 2, x) for x in ("call", "digital_call"))
        return norm.pdf(z) * (108 * up + forward - call - 105 * up)

    edge = (np.log(105) - mean) / deviation
    rest = integrate.quad(later, -10, edge, epsabs=1e-12, epsrel=1e-12)[0]
    return np.exp(-rate * first) * (104 * norm.sf(edge) + np.exp(-rate / 2) * rest)


@pytest.mark.slow
@pytest.mark.essential
def test_a_note_that_is_a_sum_of_payments():
    assert_agrees(ja.price(NOTE, STOCK, METHOD, key=KEY), note(), within=0.05)


@slow
def test_its_greeks_include_the_jumps():
    method, expected = METHOD.resized(points=2**15), oracle.greeks(note, 1)
    found = ja.greeks(NOTE, STOCK, method, key=KEY)
    for name, estimate in vars(found).items():
        assert_agrees(estimate, expected[name], 1e-6)
    assert found.delta.stderr < 0.02 and found.gamma.stderr < 0.005
    smile = ja.LocalVolatility(100, ja.SSVI(0.3, 0, 0), rate=0.02)
    assert_agrees(ja.delta(NOTE, smile, METHOD, key=KEY), expected["delta"], within=0.1)


@slow
def test_it_under_jit_and_grad_and_to_a_tolerance(x64):
    def price(spot, trigger):
        on = ja.BlackScholes(spot, 0.3, rate=0.02)
        return ja.price(Autocallable([0.5, 1.0], trigger, 4), on, METHOD, key=KEY).value

    slopes = jax.jit(jax.grad(price, (0, 1)))(100.0, 105.0)
    assert slopes[0] == approx(oracle.slope(lambda h: note(h), 0.1), abs=0.03)
    assert np.isfinite(slopes[1]) and slopes[1] != 0
    close = ja.price(NOTE, STOCK, key=KEY, atol=0.2)
    assert close.converged and close.interval()[1] - close.value <= 0.2
    assert_agrees(close, note())


@record
class KnockOut(Payment):
    """An Asian call that is void if the basket is ever fixed at or above a level."""

    times: np.ndarray
    level: float
    fixings: np.ndarray = None

    def amount(self, prices):
        return jnp.maximum(prices.mean() - 100, 0.0)

    def conditions(self, prices):
        return self.level - prices.mean(axis=1)


@slow
def test_a_barrier_on_a_basket():
    # The references are from a NumPy pricer that integrates one direction exactly.
    on, option = (
        ja.BlackScholes([100, 100], [0.3, 0.2], 0.5, 0.03),
        KnockOut(np.arange(1, 13) / 12, 125),
    )
    found = ja.greeks(option, on, key=KEY)
    assert_agrees(found.price, 1.4499226, 7e-4, within=0.02)
    first = jax.tree.map(lambda x: x[(0,) * min(x.ndim, 1)], found.delta)
    assert_agrees(first, 0.0453318, 2e-4, within=5e-3)
    assert abs(found.gamma.value[0, 0] + 9.49e-4) < 5 * found.gamma.stderr[0, 0] < 0.01
    assert ja.cross_check(option, on, key=KEY).agrees


@slow
@pytest.mark.parametrize(("fixing", "paid"), [(120, 10), (130, 0)])
def test_past_fixings_decide_conditions(fixing, paid):
    option = KnockOut([-0.5, 0.0], 125, [fixing])
    price, delta = ja.price_and_delta(option, STOCK, METHOD, key=KEY)
    assert_agrees(price, paid, 1e-12)
    assert_agrees(delta, paid / 20, 1e-12)


@record
class Sum(Payoff):
    parts: list
    numbers: tuple = static()

    def payments(self):
        return list(zip(self.numbers, self.parts, strict=True))


def test_options_of_any_kind_add_up_and_their_noise_cancels():
    swap = Sum([basket(), Sum([basket(kind="put")], (2,))], (1, -0.5))
    expected = np.exp(-0.036) * (oracle.moments(TIMES)[0] @ np.tile([0.2, 0.4 / 3], 3) - 95)
    assert_agrees(ja.price(swap, market(), key=KEY), expected, within=1e-5)


@slow
def test_sums_in_books_and_calibration():
    straddle = Sum([basket(), basket(kind="put", average="geometric")], (1, 2))
    broken = Sum([basket(), basket(weights=[1, 1, 1])], (1, 1))
    done = []
    book = ja.price_book(
        [straddle, broken, NOTE], market(), key=KEY, quantities=[3, 1, 0], progress=done.append
    )
    price, delta = ja.price_and_delta(straddle, market(), key=KEY)
    assert list(book.errors) == [1] and sum(done) == 3
    assert_agrees(book.total_price, 3 * price.value, 1e-9)
    assert_agrees(book.total_delta, 3 * delta.value, 1e-9)
    assert_same(jax.tree.map(lambda x: x[2], book.price), ja.price(NOTE, market(), key=KEY))
    quote = ja.price(straddle, market(vol=0.25), key=KEY).value
    assert ja.implied_volatility(straddle, market(), quote, key=KEY) == approx(0.25, abs=1e-5)


@record
class Restated(Payment):
    times: np.ndarray
    option: Payment

    def amount(self, prices):
        return self.option.amount(prices)

    def conditions(self, prices):
        return self.option.conditions(prices)


@slow
@pytest.mark.parametrize(
    "on",
    [
        market(correlation=1.0),
        market(dividend=ja.CashDividends([0.5], [2])),
        market(vol=ja.FunctionCurve(lambda p, t: p * (1 + t), [0.2, 0.1])),
        ja.Mixture([market(), market(vol=(0.5, 0.1))], [0.5, 0.5]),
    ],
    ids=["singular", "cash", "function", "mixture"],
)
def test_an_option_is_its_own_amount_and_condition(on):
    option = basket(kind="put")
    found = ja.greeks(Restated(TIMES, option), on, METHOD, key=KEY)
    for name, expected in vars(ja.greeks(option, on, key=KEY)).items():
        assert_same(getattr(found, name), expected, 1e-9)


@record
class Vector(KnockOut):
    def amount(self, prices):
        return prices[-1]


FAULTS = {
    "Sum without payments": Sum([], ()),
    "option is 3": Sum([3], (1,)),
    "number of a payment is nan": Sum([basket()], (np.nan,)),
    r"Vector pays an amount of shape \(2,\)": Vector(TIMES, 125),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        ja.price(FAULTS[message], market(), key=KEY)
