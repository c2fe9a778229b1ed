import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, TIMES, basket, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

INDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
LARGE = ja.AsianBasket(np.arange(1, 6001) / 250, 100), market(vol=ja.ExponentialDecay(0.3, 0.2, 1))


def price(option=None, on=None, method=None, **options):
    return ja.price(option or basket(), on or market(), method, **{"key": KEY} | options)


REFUSALS = {
    r"spot\[1\] is nan": lambda: market(spot=[1, np.nan]),
    r"spot\[0\] is 0: give a positive": lambda: market(spot=[0, 1]),
    "spot is 'abc'": lambda: market(spot="abc"),
    "rate is inf": lambda: market(rate=np.inf),
    r"vol\[1\] is -0.2": lambda: market(vol=[0.1, -0.2]),
    r"vol.values\[1\] is -0.1": lambda: market(vol=ja.Piecewise([1, 2], [0.1, -0.1])),
    "vol at sample time": lambda: price(on=market(vol=ja.FunctionCurve(lambda p, t: p - t, 0.5))),
    r"vol has shape \(3,\)": lambda: market(vol=[0.1] * 3),
    r"rate has shape \(2,\)": lambda: market(rate=[0.1] * 2),
    "correlation is None": lambda: market(correlation=None),
    "correlation is 1.2": lambda: market(correlation=1.2),
    "symmetric": lambda: market(correlation=[[1, 0.2], [0.3, 1]]),
    "diagonal of correlation": lambda: market(correlation=[[0.04, 0.01], [0.01, 0.09]]),
    "eigenvalue of correlation is -0.8.*nearest_": lambda: ja.BlackScholes(
        [1] * 3, 0.2, INDEFINITE
    ),
    "eigenvalue of correlation is -0.2": lambda: ja.BlackScholes([1] * 3, 0.2, -0.6),
    "tau is 0": lambda: ja.ExponentialDecay(0.3, 0.2, 0),
    r"times\[1\] is 1: give positive": lambda: ja.Piecewise([2, 1], [0.1, 0.2]),
    r"vols\[1\] is 0.1.*falls": lambda: ja.Piecewise.from_implied_vols([1, 2], [0.3, 0.1]),
    "sum of probabilities is 0.9": lambda: ja.Mixture([market(), market()], [0.5, 0.4]),
    r"probabilities\[0\] is -0.5": lambda: ja.Mixture([market(), market()], [-0.5, 1.5]),
    "same assets": lambda: ja.Mixture([market(), ja.BlackScholes(1, 0.1)], [0.5, 0.5]),
    r"times\[1\] is 0.2.*sorted": lambda: ja.AsianBasket([0.5, 0.2], 1),
    "times is empty": lambda: ja.AsianBasket([], 1),
    r"times\[0\] is -0.1.*fixings": lambda: ja.AsianBasket([-0.1, 1], 1),
    r"times\[0\] is 0.1.*future": lambda: ja.AsianBasket([0.1, 1], 1, fixings=[[1]]),
    "payment_time is 0.5.*last fixing": lambda: ja.AsianBasket([1], 1, payment_time=0.5),
    "payment is in the past": lambda: ja.AsianBasket([-0.1], 1, fixings=[[1]]),
    r"fixings has shape \(1, 3\)": lambda: price(ja.AsianBasket([-1, 1], 1, fixings=[[1, 2, 3]])),
    "transpose": lambda: ja.AsianBasket(TIMES, 1, weights=np.ones((2, 3))),
    "market of 2 assets": lambda: price(ja.AsianBasket(TIMES, 1, weights=[1, 1, 1])),
    "time_weights has shape": lambda: ja.AsianBasket(TIMES, 1, time_weights=[1, 1]),
    "strike is nan": lambda: basket(np.nan),
    "strike has shape": lambda: basket([90, 100]),
    "kind is 'Call'": lambda: basket(kind="Call"),
    "average is 'harmonic'": lambda: basket(average="harmonic"),
    "underlying returns shape": lambda: price(ja.PathOption(TIMES, lambda s: s[-1], 1)),
    "needs a weighted average": lambda: price(
        ja.PathOption(TIMES, jnp.sum, 1), None, ja.Conditional()
    ),
    "points is 1000.*512 or 1024": lambda: ja.Simulation(ja.LT(), ja.Sobol(), 1000),
    "points is 100": lambda: ja.Conditional(100),
    "points is 2147483648": lambda: ja.Simulation(ja.LT(), ja.MonteCarlo(), 2**31),
    "not Gaussian": lambda: ja.covariance(ja.Mixture([market()], [1]), TIMES),
    "no single vol": lambda: ja.implied_volatility(
        basket(), ja.Mixture([market()], [1]), 5, key=KEY
    ),
    "replications is 1": lambda: ja.Conditional(replications=1),
    "construction is": lambda: ja.Simulation(ja.Sobol(), ja.LT()),
    "localization is -1": lambda: ja.Malliavin(-1),
    "give a Simulation": lambda: ja.delta(
        basket(), market(), ja.Conditional(), key=KEY, estimator=ja.Malliavin()
    ),
    "key is 0": lambda: price(key=0),
    "atol is -1": lambda: price(atol=-1),
    "option is": lambda: price(market(), basket()),
    "covariance needs a dense 12000": lambda: ja.covariance(LARGE[1], LARGE[0].times),
    "factor needs a dense 12000": lambda: ja.factor(*LARGE, ja.LT()),
    "PCA needs a dense 12000": lambda: price(*LARGE, ja.Simulation(ja.PCA(), ja.Sobol())),
    r"spot\[0\] is -100": lambda: price(on=jax.tree.map(lambda x: -x, market())),
    "vol is -1": lambda: jax.jit(lambda: market(vol=-1.0))(),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_a_percentage_given_as_a_number_warns():
    with pytest.warns(UserWarning, match="for 20% give 0.2"):
        market(vol=20)


@pytest.mark.slow
def test_bad_traced_values_give_nan_in_the_price_and_every_derivative():
    def value(x):
        option = ja.AsianBasket(jnp.stack([x[0], 1.0]), x[1], payment_time=x[2])
        return price(option, ja.BlackScholes(jnp.full(3, x[3]), x[4], x[5], x[6])).value

    good = np.array([0.5, 100, 1.0, 100, 0.2, 0.3, 0.01])
    bad = np.where(np.eye(7), [2.0, np.inf, 0.9, -1.0, -0.2, -0.7, np.nan], good)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.vstack([good, bad]))
    assert np.isfinite(values[0]) and np.isfinite(gradients[0]).all()
    assert np.isnan(values[1:]).all() and np.isnan(gradients[1:]).all()


def test_importing_changes_no_setting_and_touches_no_device():
    script = (
        "import jax, sys; before = dict(jax.config.values); import jaxasian;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'pandas', 'matplotlib', 'click', 'rich', 'distributed'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 2)"  # Refused once a backend has started.
    )
    subprocess.run([sys.executable, "-c", script], check=True)
