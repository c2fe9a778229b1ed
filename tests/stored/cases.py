"""Contracts and markets, written against release 0.1, whose results and exports are stored here.

`format1/results.json` holds what that release returned for `CASES` with key 0 in float64, and
`format1/price.export` is `exported_prices` as it serialized it.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxasian as ja

TIMES = np.array([0.3, 0.7, 1.2])
WEIGHTS = np.outer([1 / 3] * 3, [0.6, 0.4])
SIMULATION = ja.Simulation(ja.LT(), ja.Sobol(), 4096, 16)


def market(vol=(0.3, 0.2), correlation=0.4):
    return ja.BlackScholes((100, 90), vol, correlation, 0.03, (0.01, 0.02))


def basket(strike=95, weights=WEIGHTS, **options):
    return ja.AsianBasket(TIMES, strike, weights=weights, **options)


def harmonic(prices):
    return 1 / jnp.mean(1 / prices)


def many_scenarios():
    vols = np.linspace([0.1, 0.3], [0.3, 0.6], 6).T
    return ja.Mixture.from_asset_scenarios([100] * 6, vols, [0.7, 0.3], correlation=0.4)


def malliavin(*arguments, key):
    return ja.delta(*arguments, key=key, estimator=ja.Malliavin())


CASES = {
    "price": lambda: (ja.price, basket(), market()),
    "spread": lambda: (ja.price, basket(5, WEIGHTS / [0.6, -0.4], kind="put"), market()),
    "simulation": lambda: (ja.price, basket(), market(), SIMULATION),
    "malliavin": lambda: (malliavin, basket(), market(), SIMULATION),
    "greeks": lambda: (ja.greeks, basket(), market()),
    "singular greeks": lambda: (ja.greeks, basket(), market(correlation=1.0)),
    "digital greeks": lambda: (ja.greeks, basket(kind="digital_call"), market()),
    "simulated greeks": lambda: (ja.greeks, basket(), market(), SIMULATION),
    "path option greeks": lambda: (
        ja.greeks,
        ja.PathOption(TIMES, harmonic, 95),
        market(),
        SIMULATION,
    ),
    "two levels": lambda: (
        ja.delta,
        ja.AsianBasket(np.arange(1, 51) / 50, 95),
        market(ja.ExponentialDecay([0.5, 0.2], 0.1, 0.7)),
    ),
    "listed mixture": lambda: (
        ja.price,
        basket(),
        ja.Mixture([market(), market(ja.Piecewise([0.5, 1], [0.2, 0.5]))], [0.4, 0.6]),
    ),
    "sampled mixture": lambda: (ja.price, ja.AsianBasket([1.0], 100), many_scenarios()),
}


def run(name):
    """The values and errors of a case, by the name of each field."""
    function, *arguments = CASES[name]()
    return by_field(function(*arguments, key=jax.random.key(0)))


def by_field(result):
    fields = vars(result) if isinstance(result, ja.Greeks) else {"estimate": result}
    return {field: [x.value.tolist(), x.stderr.tolist()] for field, x in fields.items()}


def export_inputs(spot=(100, 90), weights=(0.6, 0.4)):
    """One market of each form that an export could hold, and a seasoned contract."""
    curves = ja.BlackScholes(
        spot,
        ja.ExponentialDecay([0.5, 0.2], 0.1, 0.7),
        0.4,
        ja.Piecewise([0.5, 2], [0.02, 0.03]),
    )
    forwards = ja.BlackScholes.from_forwards(spot, [1.0], [[101, 88]], vol=0.3, correlation=0.2)
    mixture = ja.Mixture([ja.BlackScholes(spot, v, 0.4) for v in (0.1, 0.4)], [0.3, 0.7])
    option = ja.AsianBasket(
        [-0.1, 0.5, 1], 95, weights=weights, kind="put", average="geometric", fixings=[[99, 91]]
    )
    return option, [curves, forwards, mixture]


def exported_prices(option, markets):
    return [ja.price(option, on, key=jax.random.key(0)) for on in markets]
