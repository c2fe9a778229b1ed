"""Markets that cannot be right are refused, and those that are likely slips get a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stored.extensions_0_3 import SABR
from support import KEY

import jaxasian as ja
from jaxasian._base.checks import enforce
from jaxasian._base.notices import warn
from jaxasian._pricing.arguments import checked_terms

pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.filterwarnings("error")]


@ja.extend.record
class Logarithm(ja.extend.Diffusion):
    vol: float
    reversion: float = 0.0
    drag: float = 0.5
    first: float = 0.0

    def start(self):
        return self.first

    def step(self, state, t, dt, dw):
        return state - (self.reversion * state + self.drag * self.vol**2) * dt + self.vol * dw[0]

    def read(self, state):
        return jnp.exp(state)


@ja.extend.record
class Absorbed(ja.extend.Diffusion):
    vol: float

    def start(self):
        return 1.0

    def step(self, state, t, dt, dw):
        return jnp.maximum(state + self.vol * jnp.sqrt(state) * dw[0], 0.0)

    def read(self, state):
        return state


@ja.extend.record
class Defaulting(Absorbed):
    drivers = 2

    def step(self, state, t, dt, dw):
        survives = jax.scipy.stats.norm.cdf(dw[1] / jnp.sqrt(dt)) < jnp.exp(-0.02 * dt)
        return survives * state * jnp.exp(self.vol * dw[0] + (0.02 - self.vol**2 / 2) * dt)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"vol": 0.6, "reversion": 2, "drag": 0}, "drift of Logarithm.*must be a martingale"),
        ({"vol": 0.05, "drag": 0}, "must be a martingale"),
        ({"vol": 0.3, "first": 0.01}, r"read\(start\(\)\) of Logarithm"),
    ],
    ids=["mean reversion", "no drag", "start"],
)
def test_a_diffusion_that_is_no_martingale_is_refused(parameters, message):
    market = ja.extend.DiffusionMarket(100, Logarithm(**parameters))
    with pytest.raises(ValueError, match=message):
        ja.price(ja.AsianBasket([1.0], 100), market, key=KEY)


@pytest.mark.slow
def test_under_jit_its_price_is_nan():
    price = jax.jit(lambda x: ja.price(ja.AsianBasket([1.0], 100), x, key=KEY).value)
    found = [price(ja.extend.DiffusionMarket(100, Logarithm(0.3, x))) for x in (0.0, 2.0)]
    assert np.isnan(found).tolist() == [False, True]


@pytest.mark.parametrize("make", [Logarithm, Absorbed, Defaulting, lambda vol: SABR(vol, 1.0, 0.5)])
def test_martingales_pass_whatever_the_error_of_their_steps(make, x64):
    for vol, horizon in (0.01, 1e-3), (0.3, 1.0), (0.5, 30.0), (1.5, 5.0):
        enforce(ja.extend.DiffusionMarket(100, make(vol)).checks(jnp.asarray(horizon)))


def test_a_trade_that_long_outlasts_the_quotes_of_its_own_asset():
    smiles = [ja.SplineSmile([x], [0.6], np.log(np.full((1, 5), 0.25))) for x in (2.0, 0.25)]
    market = ja.LocalVolatility([100, 100], smiles, 0.5)
    checked_terms(ja.AsianBasket([3.0], 100, weights=[1, 0]), market)
    checked_terms(ja.AsianBasket([0.4], 100), market)
    with pytest.warns(UserWarning, match="smile of asset 1, which end after 0.25 years"):
        checked_terms(ja.AsianBasket([3.0], 100), market)


def test_hestons_parameters_in_percent(tmp_path):
    heston = "heston = { v0 = 4, kappa = 2, theta = 4, xi = 70, rho = -0.7 }"
    (tmp_path / "market.toml").write_text(f"format = 1\n[market]\nspot = 100\n{heston}\n")
    with pytest.warns(UserWarning) as caught:
        ja.read_market(tmp_path / "market.toml")
    said = " ".join(str(x.message) for x in caught)
    assert "v0 is 4, which means a volatility of 200%" in said and "for 70% give 0.7" in said
    ja.Heston(100, 1.0, 50, 1.0, 5, -0.9)


def test_an_absurd_number_of_nearby_contracts():
    with pytest.raises(ValueError, match="nearby is 100000000: give at most 1,000"):
        ja.Futures({"Brent": ja.FuturesCurve([1], [80], short_vol=0.4)}, nearby=10**8)


def test_a_warning_from_under_one_of_numpys_decorators_names_the_users_line():
    with pytest.warns(UserWarning) as caught:
        np.errstate(all="ignore")(warn)("look here")
    assert caught[0].filename == __file__
