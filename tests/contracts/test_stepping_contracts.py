"""Contracts that step over their dates with a state, against quadrature and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from barrier_oracle import autocallable, knock_out
from support import KEY, assert_agrees, assert_same, compilations, documented, market

import jaxasian as ja
from jaxasian.extend import Contract, record

slow = pytest.mark.slow
Autocallable = documented("architecture.md").Autocallable
QUARTERS = np.arange(1, 5) / 4
NOTE, STOCK = Autocallable(QUARTERS, 105, 2), ja.BlackScholes(100, 0.3, rate=0.02)
FLAT = ja.LocalVolatility(100, ja.SSVI(0.3, 0, 0), rate=0.02)
METHOD = ja.Simulation(ja.KPA(), ja.Sobol(None), 4096, 16)


def note(spot=0.0, vol=0.0, rate=0.0, time=0.0, trigger=0.0):
    """The price of `NOTE` by quadrature, under shifts of `STOCK`."""
    return autocallable(100 + spot, 0.3 + vol, 0.02 + rate, QUARTERS - time, 105 + trigger, 2)


def slope(name):
    return oracle.slope(lambda h: note(**{name: h}), 1e-3)


@record
class Coupons(Contract):
    """On each date that the first asset is above a level, pay 1 for it and each missed date."""

    times: np.ndarray
    level: float
    fixings: np.ndarray = None
    payment_times: np.ndarray = None

    def start(self):
        return {"missed": 0.0}

    def step(self, state, date, prices, above):
        paid, due = above(prices[0], self.level), state["missed"] + 1
        return {"missed": (1 - paid) * due}, paid * due


@record
class Average(Contract):
    """An Asian call on the mean of all assets, paid only if each of them ends above a level."""

    times: np.ndarray
    strike: float
    level: float = -1.0

    def start(self):
        return 0.0

    def step(self, total, date, prices, above):
        total += prices.mean() / len(self.times)
        paid = jnp.maximum(total - self.strike, 0.0) * above(prices, self.level)
        return total, (date == len(self.times) - 1) * paid


def digital(time, level=100, spot=100):
    return oracle.black(spot * np.exp(0.02 * time), level, 0.09 * time, "digital_call")


def test_the_documented_note_and_its_delta():
    price, delta = ja.price_and_delta(NOTE, STOCK, METHOD, key=KEY)
    assert_agrees(price, note(), within=0.02)
    assert_agrees(delta, slope("spot"), within=5e-3)


@slow
@pytest.mark.parametrize(
    "on", [pytest.param(STOCK, marks=pytest.mark.essential), FLAT], ids=["lognormal", "steps"]
)
def test_its_greeks_include_the_jumps(on):
    found = ja.greeks(NOTE, on, key=KEY)
    assert_agrees(found.price, note(), within=5e-3)
    assert_agrees(found.delta, slope("spot"), within=2e-3)
    assert_agrees(found.gamma, (note(0.1) - 2 * note() + note(-0.1)) / 0.01, within=1e-3)
    for name, field in ("vega", "vol"), ("rho", "rate"), ("theta", "time"):
        assert_agrees(getattr(found, name), slope(field), within=0.15)


@slow
def test_it_under_jit_grad_and_vmap(x64):
    def price(spot, trigger):
        on = ja.BlackScholes(spot, 0.3, rate=0.02)
        return ja.price(Autocallable(QUARTERS, trigger, 2), on, METHOD, key=KEY).value

    slopes = jax.jit(jax.grad(price, (0, 1)))(100.0, 105.0)
    np.testing.assert_allclose(slopes, [slope("spot"), slope("trigger")], atol=0.01)
    prices = jax.vmap(price, (None, 0))(100.0, jnp.array([105.0, 110.0]))
    np.testing.assert_allclose(prices, [note(), note(trigger=5)], atol=0.05)


@slow
@pytest.mark.parametrize("on", [STOCK, FLAT], ids=["lognormal", "steps"])
def test_it_to_a_tolerance(on):
    found = ja.price(NOTE, on, key=KEY, atol=0.02)
    assert found.converged and found.interval()[1] - found.value <= 0.02
    assert_agrees(found, note())


@slow
def test_its_deltas_agree_with_differences_of_the_exact_payoff():
    check = ja.cross_check(NOTE, STOCK, key=KEY)
    assert check.agrees and len(check.estimates) == 4 and "finite differences" in check.estimates
    assert "no Malliavin weights" in check.left_out["Malliavin bare"]


@slow
def test_past_fixings_decide_the_state_and_paid_flows_drop_out():
    times, fixings = [-0.5, -0.25, -0.1, 0.5], [[101], [100], [99]]
    # The first coupon has been paid. A fixing at the level is not above it, so two are owed.
    found = ja.price(Coupons(times, 100, fixings), STOCK, METHOD, key=KEY)
    assert_agrees(found, 3 * np.exp(-0.01) * digital(0.5), within=5e-3)
    late = ja.price(Coupons(times, 100, fixings, [0.1, 0.1, 0.1, 1]), STOCK, METHOD, key=KEY)
    assert_agrees(late, np.exp(-0.002) + 3 * np.exp(-0.02) * digital(0.5), within=5e-3)


@slow
def test_a_contract_with_all_its_fixings_is_worth_what_is_still_to_be_paid():
    settled = Coupons([-0.5, -0.1], 100, [[99], [101]], [-0.4, 0.5])
    price, delta = ja.price_and_delta(settled, STOCK, METHOD, key=KEY)
    assert_agrees(price, 2 * np.exp(-0.01), within=1e-12)
    assert_agrees(delta, 0.0, within=1e-12)


def test_its_amount_is_the_sum_of_its_flows():
    assert Coupons(QUARTERS, 100).amount(np.array([[99], [101], [101], [98]])) == 3


MARKETS = {
    "singular": lambda: market(correlation=1.0),
    "singular smile": lambda: ja.LocalVolatility([100, 90], ja.SSVI(0.3, -0.6, 0.8), 1.0, 0.03),
    "cash": lambda: market(dividend=ja.CashDividends([0.6], [2])),
    "mixture": lambda: ja.Mixture([market(), market(vol=(0.5, 0.1))], [0.5, 0.5]),
    "quanto": lambda: ja.MultiCurrency(
        market(),
        {"USD": ja.ExchangeRate(0.75, vol=0.1, rate=0.02)},
        "USD",
        correlation=-0.4,
        convention="quanto",
    ),
    "smile": lambda: ja.LocalVolatility([100, 90], ja.SSVI(0.3, -0.6, 0.8), 0.4, 0.03),
    "Heston": lambda: ja.Heston([100, 90], 0.05, 2.0, 0.06, 0.4, -0.5, correlation=0.4),
}


@slow
@pytest.mark.parametrize("name", MARKETS)
def test_an_average_in_steps_has_the_greeks_of_an_asian_basket(name):
    on = MARKETS[name]()
    found = ja.greeks(Average(QUARTERS, 95), on, METHOD, key=KEY)
    for greek, expected in vars(ja.greeks(ja.AsianBasket(QUARTERS, 95), on, key=KEY)).items():
        size = np.abs(expected.value).max()
        assert_same(getattr(found, greek), expected, 1e-9, within=1e-9 + 0.1 * size)


@slow
def test_a_condition_on_several_assets():
    on = ja.BlackScholes([100, 90], [0.3, 0.2], 0.0, 0.02)
    # With a strike this low it pays about 1e6 where both independent assets end above 85.
    found = ja.price(Average([1.0], -1e6, 85), on, METHOD, key=KEY)
    chance = digital(1, 85) * oracle.black(90 * np.exp(0.02), 85, 0.04, "digital_call")
    assert_agrees(found, 1e6 * np.exp(-0.02) * chance, 100, within=1e3)


@slow
@pytest.mark.parametrize("on", [STOCK, FLAT], ids=["lognormal", "steps"])
def test_a_barrier_spares_the_flows_before_its_hit(on):
    def survives(count):  # The coupon of a date on which the barrier is hit is void too.
        times = np.append(1e-6, QUARTERS[:count])  # The oracle needs two dates.
        return knock_out(100, 0.3, 0.02, times[count > 1 :], 120, True, 0.0, None)

    first = np.exp(-0.005) * (1 - digital(0.25, 120))
    expected = first + sum(map(survives, (2, 3, 4)))
    found = ja.price(ja.Barrier(Coupons(QUARTERS, 0), 120, "up-and-out"), on, METHOD, key=KEY)
    assert_agrees(found, expected, within=5e-3)


@slow
def test_the_parts_of_a_strip_share_paths_so_their_noise_cancels():
    both = ja.Strip([Average(QUARTERS, 95), ja.AsianBasket(QUARTERS, 95)], [1, -1])
    found = ja.price(both, market(), METHOD, key=KEY)
    assert abs(found.value) < 1e-9 and np.ptp(found.samples) < 1e-9


@slow
@pytest.mark.essential
def test_a_book_shares_paths_and_each_trade_keeps_its_own_digits():
    triggers = np.linspace(95, 115, 5)
    notes = [Autocallable(QUARTERS, x, 2) for x in triggers]
    book = ja.price_book(notes, FLAT, METHOD, key=KEY)
    assert_agrees(book.price, [note(trigger=x - 105) for x in triggers], within=0.03)
    with compilations() as compiled:
        other = ja.price_book(notes[::-2], FLAT, METHOD, key=KEY)
    assert not [x for x in compiled if "simulate" in x or "evaluate" in x]
    np.testing.assert_array_equal(other.delta.samples, book.delta.samples[::-2])

    with compilations() as compiled:
        ja.price_book([Coupons(QUARTERS, 100)], FLAT, METHOD, key=KEY)
    assert any("evaluate" in x for x in compiled) and not any("simulate" in x for x in compiled)


@slow
def test_a_ladder():
    found = ja.ladder([NOTE], STOCK, key=KEY, spot_moves=[-0.1], vol_moves=[0.05])
    assert_agrees(found.profit, note(-10, 0.05) - note(), within=0.02)


@record
class Vector(Coupons):
    def step(self, state, date, prices, above):
        return state, prices


FAULTS = {
    r"Vector pays a cash flow of shape \(2,\)": lambda: Vector(QUARTERS, 100),
    "payment_times has 1 entries": lambda: Coupons(QUARTERS, 100, None, [1.0]),
    "at or after its date": lambda: Coupons([0.5, 1], 100, None, [0.4, 1]),
    "give sorted times": lambda: Coupons([0.5, 1], 100, None, [2, 1]),
    "fixings": lambda: Coupons([-0.5, 1], 100),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        ja.price(FAULTS[message](), market(), key=KEY)


def test_malliavin_weights_are_refused():
    with pytest.raises(ValueError, match="no Malliavin weights"):
        ja.delta(NOTE, STOCK, key=KEY, estimator=ja.Malliavin())
