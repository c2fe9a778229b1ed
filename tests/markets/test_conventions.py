"""What vega and theta hold fixed on each market, against markets that are built from bumped inputs.

Each case values one contract, given a move of the quotes and the time that has passed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pde_oracle
import pytest
from smile_cases import ssvi_vol
from support import KEY, approx, assert_agrees

import jaxasian as ja
from jaxasian.extend import Diffusion, DiffusionMarket, record

slow = pytest.mark.slow
CALL = ja.AsianBasket([1.0], 100)
FACTORS = {"short_vol": 0.45, "long_vol": 0.2, "mean_reversion": 1, "correlation": 0.5}
STRIKES, VOLS = [50, 60, 70, 80, 90, 100, 120], [0.52, 0.465, 0.425, 0.40, 0.39, 0.39, 0.41]


def call(variance, forward=100):
    return oracle.black(forward, 100, variance)


def by_equation(local_vol, move, elapsed=0):
    def moved(t, k):
        return local_vol(t + elapsed, k) + move

    return pde_oracle.local(moved, lambda s: np.maximum(s - 100, 0), np.array([0.5, 1]) - elapsed)[
        0
    ]


def black_scholes():
    def value(move, elapsed):
        return call((0.3 + move) ** 2 * (0.5 - elapsed) + (0.2 + move) ** 2 * 0.5)

    return ja.BlackScholes(100, ja.Piecewise([0.5, 1], [0.3, 0.2])), value


def mixture():
    def value(move, elapsed):
        return np.dot([0.7, 0.3], call((np.array([0.2, 0.4]) + move) ** 2 * (1 - elapsed)))

    return ja.Mixture([ja.BlackScholes(100, x) for x in (0.2, 0.4)], [0.7, 0.3]), value


def quanto():
    def value(move, elapsed):
        vol, life = 0.3 + move, 1 - elapsed
        return call(vol**2 * life, 100 * np.exp(0.4 * 0.1 * vol * life))

    dollar = {"USD": ja.ExchangeRate(1.0, vol=0.1, rate=0.0)}
    stock = ja.BlackScholes(100, 0.3)
    return ja.MultiCurrency(stock, dollar, "USD", correlation=-0.4, convention="quanto"), value


def heston():
    def market(move):
        return ja.Heston(100, (0.2 + move) ** 2, 2, (0.3 + move) ** 2, 0.7, -0.7)

    def value(move, elapsed):
        return ja.price(ja.AsianBasket([1.0 - elapsed], 100), market(move), key=KEY).value

    return market(0.0), value


def ssvi():
    def value(move, elapsed):
        if elapsed:
            return call(0.3**2 * (1 - elapsed))
        return by_equation(pde_oracle.dupire(ssvi_vol), move)

    return ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.8)), value


def lognormal_mixture():
    vols, chances = np.array([[0.2], [0.4]]), np.array([[0.7], [0.3]])

    def local_vol(t, k):
        logs = np.log(chances / vols) - (k / vols + vols * t / 2) ** 2 / (2 * t)
        shares = np.exp(logs - logs.max(axis=0))
        return np.sqrt((shares * vols**2).sum(axis=0) / shares.sum(axis=0))

    def value(move, elapsed):
        return mixture()[1](0, elapsed) if elapsed else by_equation(local_vol, move)

    return ja.LocalVolatility(100, ja.LognormalMixture([0.2, 0.4], [0.7, 0.3])), value


def fading_skew(vol, t, price):
    return vol * (1 - t / 2) * (price / 100) ** -0.5


def function_smile():
    def local_vol(t, k):
        return fading_skew(0.4, t, 100 * np.exp(k))

    market = ja.LocalVolatility(100, ja.FunctionSmile(fading_skew, 0.4))
    return market, lambda *moves: by_equation(local_vol, *moves)


def fitted_smile():
    expiries, strikes = np.repeat([0.5, 1.0], 5), np.tile([70.0, 85, 100, 115, 130], 2)
    vols = ssvi_vol(expiries, np.log(strikes / 100), vol=0.4 - expiries / 10)
    smile = ja.fit_smile(expiries, strikes, vols, forwards=100).smile
    return ja.LocalVolatility(100, smile), lambda *moves: by_equation(smile.local_vol, *moves)


@record
class Fading(Diffusion):
    vol: float

    def start(self):
        return 0.0

    def step(self, state, t, dt, dw):
        vol = self.vol * (1 - t / 2 - dt / 4)
        return state + vol * dw[0] - vol**2 * dt / 2

    def read(self, state):
        return jnp.exp(state)


def diffusion():
    def value(move, elapsed):
        return call((0.3 + move) ** 2 * 2 / 3 * ((1 - elapsed / 2) ** 3 - 1 / 8))

    return DiffusionMarket(100, Fading(0.3)), value


def factors_variance(move, elapsed):
    """The variance until a year from today of a contract that expires then."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    fade = np.exp(-(1 - elapsed) * (1 + nodes) / 2)
    short, long = (0.45 + move) * fade, (0.2 + move) * (1 - fade)
    return (short**2 + short * long + long**2) @ weights * (1 - elapsed) / 2


def futures():
    market = ja.Futures(ja.FuturesCurve([1], [100], **FACTORS))
    return market, lambda *moves: call(factors_variance(*moves))


def quoted_futures():
    def value(move, elapsed):
        return call((0.35 + move) ** 2 * factors_variance(0, elapsed) / factors_variance(0, 0))

    return ja.Futures(ja.FuturesCurve([1], [100], **FACTORS, implied_vols=[0.35])), value


def held_quotes():
    market = ja.Futures(quoted_futures()[0].curves, theta_holds="quotes")
    return market, lambda move, elapsed: call((0.35 + move) ** 2 * (1 - elapsed))


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize(
    "case",
    [
        *(
            pytest.param(x, marks=[slow, pytest.mark.essential])
            for x in (quoted_futures, held_quotes)
        ),
        *(pytest.param(x, marks=slow) for x in (black_scholes, mixture, quanto, heston, futures)),
        *(pytest.param(x, marks=slow) for x in (ssvi, lognormal_mixture, function_smile)),
        *(pytest.param(x, marks=slow) for x in (fitted_smile, diffusion)),
    ],
)
def test_vega_and_theta_are_those_of_bumped_inputs(case):
    (market, value), h = case(), 1e-4
    found = ja.greeks(CALL, market, key=KEY)
    vega = (value(h, 0.0) - value(-h, 0.0)) / (2 * h)
    theta = (value(0.0, 2 * h) - value(0.0, h)) / h
    first = ja.Estimate(found.vega.value[0], found.vega.stderr[0])
    assert_agrees(first, vega, 1e-4 * vega, within=0.01 * vega)
    assert_agrees(found.theta, theta, -1e-3 * theta, within=-0.02 * theta)


@pytest.fixture(scope="module")
def smiling():
    return ja.FuturesCurve([0.5], [80], **FACTORS).fit_smiles([0] * 7, STRIKES, VOLS).curve


def put(curve, strike, move=0.0, elapsed=0.0):
    variance = (curve.implied_vol(0, strike).item() + move) ** 2 * (0.5 - elapsed)
    return oracle.black(80, strike, variance, "put")


@slow
@pytest.mark.essential
@pytest.mark.parametrize("strike", [50, 80, 100])
def test_a_contracts_whole_smile_moves_with_vega_and_stays_as_time_passes(smiling, strike):
    market, h = ja.Futures(smiling, theta_holds="quotes"), 1e-6
    found = ja.greeks(ja.AsianBasket([0.5], strike, kind="put"), market, key=KEY)
    today = put(smiling, strike)
    assert_agrees(found.price, today, 1e-9, within=1e-5)
    assert found.vega.value == approx((put(smiling, strike, h) - today) / h, rel=0.01)
    assert found.theta.value == approx((put(smiling, strike, 0, h) - today) / h, rel=0.01)


@slow
@pytest.mark.parametrize("strike", [60, 80, 100])
def test_a_contracts_whole_smile_moves_in_a_ladder(smiling, strike):
    option, moves = ja.AsianBasket([0.5], strike, kind="put"), [-0.1, 0.1]
    found = ja.ladder([option], ja.Futures(smiling), key=KEY, spot_moves=[0], vol_moves=moves)
    expected = [put(smiling, strike, x) - put(smiling, strike) for x in moves]
    np.testing.assert_allclose(found.profit.value[0], expected, rtol=0.01)


def test_a_choice_of_theta_is_checked_and_leaves_the_released_structure_alone():
    curve = ja.FuturesCurve([1, 2], [80, 80], short_vol=0.3)
    with pytest.raises(ValueError, match="theta_holds is 'prices'"):
        ja.Futures(curve, theta_holds="prices")
    stored = [tuple(jax.tree.structure(ja.Futures(curve, nearby=n)).node_data()[1]) for n in (1, 2)]
    assert stored == [(), (2,)]
