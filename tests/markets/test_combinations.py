"""Any dynamics take cash dividends and currencies, and give the prices that they should."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from support import KEY, approx, assert_agrees, assert_same, documented

import jaxasian as ja
from jaxasian._base import devices
from jaxasian._pricing.arguments import check_market
from jaxasian.extend import Diffusion, DiffusionMarket, record

pytestmark = pytest.mark.usefixtures("unoptimized")
slow = pytest.mark.slow

SABR = documented("architecture.md").SABR
METHOD = ja.Simulation(ja.LT(4), ja.Sobol(None), 2048, 16, refinement=0.5)
DOLLAR = {"USD": ja.ExchangeRate(0.75, 0.15, 0.05)}
MONTHS, DAYS = np.arange(1, 13) / 12, np.arange(1, 101) / 100


def sabr_call(forward, strike, vol=0.3, nu=0.6, rho=-0.5, pull=0.0, paths=2**15, steps=200):
    """A one-year call by Black's formula on each path of the volatility, with five errors.

    The price's Brownian motion has the drift `-pull`.
    """
    dz = np.random.default_rng(3).normal(0, steps**-0.5, (steps, paths // 2))
    t = np.linspace(0, 1, steps + 1)[:, None]
    z = np.vstack([np.zeros((1, paths)), np.hstack([dz, -dz]).cumsum(axis=0)]) - rho * pull * t
    vols = vol * np.exp(nu * z - nu**2 * t / 2)
    variance, mean = (np.trapezoid(x, dx=1 / steps, axis=0) for x in (vols**2, vols))
    logs = rho * (vols[-1] - vol) / nu - rho**2 * variance / 2 - (1 - rho**2) * pull * mean
    calls = oracle.black(forward * np.exp(logs), strike, (1 - rho**2) * variance)
    pairs = calls.reshape(2, -1).mean(axis=0)
    return pairs.mean(), 5 * pairs.std() / len(pairs) ** 0.5


@pytest.mark.slow
@pytest.mark.essential
def test_the_documented_dynamics_get_cash_dividends_and_a_quanto():
    cash = ja.CashDividends([0.7, 1.5], [2, 3])
    stock = DiffusionMarket(100, SABR(0.3, 0.6, -0.5), rate=0.03, dividend=cash)
    quanto = ja.MultiCurrency(stock, DOLLAR, "USD", -0.8, convention="quanto")
    forward = (100 - 2 * np.exp(-0.05 * 0.7) - 3 * np.exp(-0.05 * 1.5)) * np.exp(0.05)
    expected = sabr_call(forward, 100 - 3 * np.exp(-0.05 * 0.5), pull=-0.8 * 0.15)
    estimate = ja.price(ja.AsianBasket([1.0], 100), quanto, METHOD, key=KEY)
    assert_agrees(estimate, *np.exp(-0.03) * np.array(expected), within=0.03)


@record
class Exact(Diffusion):
    """Black and Scholes's dynamics, with a state that is a dictionary."""

    vol: float

    order = 2

    def start(self):
        return {"log": 0.0}

    def step(self, state, t, dt, dw):
        return {"log": state["log"] + self.vol * dw[0] - self.vol**2 * dt / 2}

    def read(self, state):
        return jnp.exp(state["log"])


VOLS, CASH = {"A": 0.3, "B": 0.2}, ja.CashDividends([0.4, 1.2], [[2, 1], [3, 0]], 0.01)
FLAT = {
    "diffusion": lambda *x: DiffusionMarket({"B": 90, "A": 100}, Exact(VOLS), *x),
    "smile": lambda *x: ja.LocalVolatility(
        {"B": 90, "A": 100}, {name: ja.SSVI(vol, 0, 0) for name, vol in VOLS.items()}, *x
    ),
}


def pair(dynamics, convention, dividend, **options):
    """A market whose stepped dynamics are lognormal after all, and that lognormal market."""
    inputs = 0.4, 0.03, dividend
    markets = FLAT[dynamics](*inputs), ja.BlackScholes({"B": 90, "A": 100}, VOLS, *inputs)
    abroad = DOLLAR, {"A": "USD"}, {"A": -0.6, "B": 0.1}
    return [ja.MultiCurrency(x, *abroad, convention=convention, **options) for x in markets]


@slow
@pytest.mark.parametrize("dynamics", FLAT)
@pytest.mark.parametrize(
    ("convention", "dividend", "times", "average"),
    [
        ("composite", 0.01, DAYS, "arithmetic"),
        ("composite", 0.01, DAYS, "geometric"),
        ("composite", CASH, DAYS, "arithmetic"),
        ("composite", CASH, MONTHS, "geometric"),
        ("quanto", CASH, DAYS, "geometric"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_flat_model_has_the_lognormal_price(dynamics, convention, dividend, times, average):
    option = ja.AsianBasket(times, 85, average=average)
    stepped, plain = (ja.price(option, x, key=KEY) for x in pair(dynamics, convention, dividend))
    assert_same(stepped, plain)
    assert stepped.stderr < 5e-3


@slow
@pytest.mark.parametrize("dynamics", FLAT)
@pytest.mark.parametrize(("convention", "observed"), [("composite", False), ("quanto", True)])
def test_a_flat_model_has_the_lognormal_greeks(dynamics, convention, observed):
    option = ja.AsianBasket(MONTHS, 85, weights=[0.5, 0.4, 10][: 2 + observed])
    markets = pair(dynamics, convention, CASH, observe_rates=observed)
    stepped, plain = (
        ja.greeks(option, markets[0], METHOD, key=KEY),
        ja.greeks(option, markets[1], key=KEY),
    )
    for name, estimate in vars(stepped).items():
        assert_same(estimate, getattr(plain, name), 1e-9)
        assert estimate.stderr.max() < 0.02 * abs(estimate.value).max()


@slow
def test_a_composite_under_a_smile_is_a_mixture_of_black_prices():
    # With no correlation, each of the smile's lognormals is converted by itself.
    smile = ja.LognormalMixture([0.15, 0.4], [0.7, 0.3])
    market = ja.MultiCurrency(
        ja.LocalVolatility(100, smile, rate=0.03), DOLLAR, "USD", 0, convention="composite"
    )
    calls = oracle.black(75 * np.exp(0.03), 80, np.array([0.15, 0.4]) ** 2 + 0.15**2)
    estimate = ja.price(ja.AsianBasket([1.0], 80), market, key=KEY)
    assert_agrees(estimate, np.exp(-0.03) * calls @ [0.7, 0.3], within=5e-3)


@slow
def test_cash_dividends_under_a_smile():
    # The reference is from a PDE for the Laplace transform of the average.
    cash = ja.CashDividends([0.3, 0.8], [2, 2])
    market = ja.LocalVolatility(100, ja.SSVI(0.25, -0.6, 0.8), rate=0.03, dividend=cash)
    estimate = ja.price(ja.AsianBasket(MONTHS, 85, kind="put"), market, key=KEY, atol=1e-3)
    assert estimate.converged
    assert_agrees(estimate, 1.8160014, 2e-5)


@slow
def test_own_dynamics_in_books_ladders_calibration_and_gradients():
    def on(nu):
        return DiffusionMarket([100, 90], SABR([0.3, 0.2], nu, -0.5), 0.4)

    call = ja.AsianBasket([1.0], 100, weights=[1, 0])
    book = ja.price_book([call], on(0.6), key=KEY, atol=0.03)
    assert book.price.converged.all() and book.delta.value[0, 1] == 0
    assert_agrees(book.price, *sabr_call(100, 100))
    profit = ja.ladder([call], on(0.6), METHOD, key=KEY, spot_moves=[0], vol_moves=[0.05]).profit
    assert_agrees(profit, sabr_call(100, 100, vol=0.35)[0] - sabr_call(100, 100)[0], 0.02)
    wing = ja.AsianBasket([1.0], 130, weights=[1, 0])
    slope = jax.grad(lambda nu: ja.price(wing, on(nu), METHOD, key=KEY).value)(0.6)
    assert slope == approx(oracle.slope(lambda h: sabr_call(100, 130, nu=0.6 + h)[0]), abs=0.1)
    quote = ja.price(wing, on(0.2), METHOD, key=KEY).value
    fit = ja.calibrate(on, 0.3, [wing], [quote], key=KEY, method=METHOD)
    assert fit.parameters == approx(0.2, abs=1e-3)


@record
class Unnamed(Diffusion):
    sigma: float

    start, step, read = Exact.start, Exact.step, Exact.read
    vol = property(lambda self: self.sigma)


FAULTS = {
    r"vol has shape \(3,\)": lambda: DiffusionMarket([100, 90], Exact([0.1, 0.2, 0.3]), 0.4),
    "vol is nan": lambda: Exact(np.nan),
    "Unnamed has no field vol": lambda: ja.greeks(
        ja.AsianBasket([1.0], 100), DiffusionMarket(100, Unnamed(0.2)), key=KEY
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()


@pytest.mark.parametrize(("schedule", "traces"), [("cpu", 3), (None, 4)])
def test_greeks_build_the_problem_once_and_share_the_trace_of_the_steps(schedule, traces):
    calls = []

    @record
    class Counted(Exact):
        def bumped(self, vol):
            calls.append("build")
            return super().bumped(vol)

        def step(self, state, t, dt, dw):
            calls.append("step")
            return super().step(state, t, dt, dw)

    def greeks():
        check_market(market, MONTHS)  # The check of the drift is a small program of its own.
        calls.clear()
        return ja.greeks(ja.AsianBasket(MONTHS, 95), market, METHOD, key=KEY)

    market = DiffusionMarket([100, 90], Counted(0.2), 0.4)
    with devices.schedule(schedule):
        jax.eval_shape(greeks)
    # Steps are traced in the construction, in the pilot, and in a block on each schedule.
    assert calls.count("build") == 1 and calls.count("step") <= traces


CURVE = ja.FuturesCurve([0.5, 1.0], [80, 79], short_vol=0.4, shift=-5, implied_vols=[0.4, 0.3])
MARKETS = {
    "futures": ja.Futures([CURVE, ja.SmileCurve(**vars(CURVE), smiles=np.eye(8)[[0, 0]])], 0.5),
    "smile": pair("smile", "composite", CASH)[0],
    "diffusion": pair("diffusion", "quanto", 0.01)[0],
}


@pytest.mark.parametrize("name", MARKETS)
def test_any_one_input_may_be_traced_while_the_others_are_checked(name):
    option = ja.AsianBasket(MONTHS, 85, average="geometric")
    leaves, structure = jax.tree.flatten((option, MARKETS[name]))
    for place, leaf in enumerate(leaves):

        def valid(leaf, place=place):
            option, market = structure.unflatten([*leaves[:place], leaf, *leaves[place + 1 :]])
            return [x.ok for x in market.contract_checks(option.terms(market.assets))]

        assert len(jax.eval_shape(valid, leaf)) == len(valid(leaf))
