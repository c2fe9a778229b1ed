"""`LocalVolatility` with every contract, method and entry point, and with bad input."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from smile_cases import cases, power_law
from support import KEY, TIMES, assert_agrees, assert_same, basket, market

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

slow = pytest.mark.slow
SMALL = ja.Simulation(ja.LT(4), ja.Sobol(None), 1024, 16, refinement=0.5)
SKEW, CALL = ja.SSVI(0.3, -0.6, 0.8), ja.AsianBasket([0.5, 1.0], 100)


def flat(vols=(0.3, 0.2), correlation=0.4):
    smiles = [ja.SSVI(vol, 0.0, 0.0) for vol in vols]
    return ja.LocalVolatility([100, 90], smiles, correlation, 0.03, [0.01, 0.02])


def harmonic(prices):
    return 1 / (1 / prices).mean()


CONTRACTS = {
    "spread": basket(5, (1, -1), kind="put"),
    "floating strike": basket(0, time_weights=(-0.5, -0.5, 1)),
    "a fixing today and a repeated date": basket(times=[0, 1, 1]),
    "all fixed today": basket(times=[0, 0, 0]),
    "sure exercise": basket(-5),
    "seasoned": ja.AsianBasket([-0.2, *TIMES], 95, fixings=[[104, 88]], payment_time=1.5),
    "geometric": basket(average="geometric"),
    "geometric with many dates": ja.AsianBasket(np.arange(1, 41) / 40, 95, average="geometric"),
    "digital": basket(kind="digital_put"),
    "path": ja.PathOption(TIMES, harmonic, 95),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.essential] * (i < 5)) for i, x in enumerate(CONTRACTS)],
)
@slow
def test_flat_smiles_give_the_prices_of_black_scholes(name):
    estimate = ja.price(CONTRACTS[name], flat(), SMALL, key=KEY)
    assert_same(estimate, ja.price(CONTRACTS[name], market(), key=KEY))
    assert estimate.stderr < 0.01


@pytest.mark.slow
@pytest.mark.essential
@pytest.mark.parametrize(
    ("vols", "correlation"), [((0, 0), 0.4), ((0.3, 0), 0.4), ((0.3, 0.2), -1)]
)
def test_degenerate_markets(vols, correlation):
    estimate = ja.price(basket(), flat(vols, correlation), SMALL, key=KEY)
    assert_same(estimate, ja.price(basket(), market(vol=vols, correlation=correlation), key=KEY))


@slow
@pytest.mark.parametrize(
    ("construction", "sampler"),
    [
        (ja.Cholesky(), ja.MonteCarlo()),
        (ja.BrownianBridge(), ja.LatinHypercube()),
        (ja.PCA(), ja.Sobol()),
        (ja.KPA(), ja.Sobol(None)),
    ],
    ids=str,
)
def test_every_construction_and_sampler(construction, sampler):
    option, on, expected, tolerance = cases()["three correlated"]
    method = ja.Simulation(construction, sampler, 2048, 16, refinement=0.5)
    assert_agrees(ja.price(option, on, method, key=KEY), expected, tolerance, within=0.05)


@slow
def test_a_book_on_a_mix_of_smiles_reads_each_trades_own_assets():
    smiles = [ja.SSVI(0.2, 0, 0), ja.FunctionSmile(power_law, [0.3, 0])] * 2 + [ja.SSVI(0.45, 0, 0)]
    spots, vols = [100, 90, 80, 70, 60], [0.2, 0.3, 0.2, 0.3, 0.45]
    trades = [ja.AsianBasket(TIMES, 70, weights=w) for w in ([0, 0, 0, 0, 1], [0, 0.5, 0, 0, 0.5])]
    book = ja.price_book(trades, ja.LocalVolatility(spots, smiles, 0.3), SMALL, key=KEY)
    expected = ja.price_book(trades, ja.BlackScholes(spots, vols, 0.3), key=KEY)
    assert_same(book.price, expected.price)
    assert_same(book.delta, expected.delta)


@slow
def test_calibration_finds_a_smile_again():
    options = [ja.AsianBasket([0.5, 1.0], strike) for strike in (80, 100, 120)]

    def make(x):
        return ja.LocalVolatility(100, ja.SSVI(x[0], x[1], 0.8))

    quotes = [ja.price(x, make([0.3, -0.6]), SMALL, key=jax.random.key(1)).value for x in options]
    fit = ja.calibrate(make, [0.2, -0.1], options, quotes, key=KEY, method=SMALL, tolerance=0.02)
    assert fit.converged
    assert_allclose(fit.parameters, [0.3, -0.6], atol=0.01)


@slow
def test_a_mesh_and_a_stored_export_give_the_same_price():
    on, mesh = ja.LocalVolatility(100, SKEW), jax.make_mesh((3,), ("devices",))
    expected = ja.price(CALL, on, SMALL, key=KEY)
    function = jax.jit(lambda *inputs: ja.price(*inputs, SMALL, key=KEY))
    stored = jax.export.export(function, platforms=["cpu", "cuda", "tpu"])(CALL, on).serialize()
    for other in (
        ja.price(CALL, on, SMALL, key=KEY, mesh=mesh),
        jax.export.deserialize(stored).call(CALL, on),
    ):
        assert_allclose([other.value, other.stderr], [expected.value, expected.stderr], rtol=1e-5)


@slow
def test_a_batch_in_a_users_shard_map_and_strict_modes_with_nan_for_a_bad_lane():
    def value(eta):
        return ja.price(
            CALL, ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, eta)), SMALL, key=KEY
        ).value

    mesh, spec = jax.make_mesh((3,), ("devices",)), jax.P("devices")
    function = jax.jit(jax.shard_map(jax.vmap(value), mesh=mesh, in_specs=spec, out_specs=spec))
    etas = jax.device_put(np.array([0.8, 3.0, -1.0]), jax.NamedSharding(mesh, spec))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert_allclose(function(etas), [value(0.8), np.nan, np.nan], rtol=1e-6)


def test_smiles_are_matched_by_label():
    smiles = {"B": ja.SSVI(0.2, 0, 0), "A": SKEW}
    named = ja.LocalVolatility({"A": 100, "B": 90}, smiles, 0.4)
    assert named.names == ("A", "B") and named.smile[0].vol == 0.3
    assert dataclasses.replace(named, rate=0.01).names == ("A", "B")
    by_smile = ja.LocalVolatility([90, 100], smiles, 0.4)
    assert by_smile.names == ("B", "A") and by_smile.smile[0].vol == 0.2
    mixture = ja.LognormalMixture({"calm": 0.1, "wild": 0.4}, {"wild": 0.25, "calm": 0.75})
    assert mixture.probabilities[0] == 0.75 and ja.LocalVolatility(100, mixture).names is None
    with pytest.raises(ValueError, match="lacks 'C'"):
        ja.LocalVolatility({"A": 100, "C": 90}, smiles, 0.4)


def falling(slope, t, price):
    return 0.2 + slope * jnp.log(price / 100) * (t > 0.5)


def test_a_negative_local_variance_is_located():
    with pytest.raises(ValueError, match=r"asset B at time 0.516 and price 1[45]\d\.\d+ is -"):
        smiles = [SKEW, ja.FunctionSmile(falling, -0.5)]
        ja.price(CALL, ja.LocalVolatility({"A": 100, "B": 100}, smiles, 0.4), key=KEY)
    with pytest.raises(
        ValueError, match=r"local variance at time \S+ and price \S+ is -.*arbitrage"
    ):
        ja.price(CALL, ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 3.0)), key=KEY)


@slow
def test_a_function_may_fail_where_no_path_goes():
    def root(vol, t, price):
        return vol * jnp.sqrt(1 - jnp.log(price / 100) / 2.5) ** 1e-6

    def value(vol):
        return ja.price(
            CALL, ja.LocalVolatility(100, ja.FunctionSmile(root, vol)), SMALL, key=KEY
        ).value

    expected = jax.value_and_grad(lambda x: ja.price(CALL, ja.BlackScholes(100, x), key=KEY).value)(
        0.2
    )
    both = jax.jit(jax.value_and_grad(value))
    assert_allclose(both(0.2), expected, rtol=3e-3)
    assert np.isnan(both(0.6)).all()


def mixture(**second):
    first = {"spot": [100, 90], "vol": 0.2, "correlation": 0.4}
    markets = [ja.BlackScholes(**first), ja.BlackScholes(**first | second)]
    return ja.LocalVolatility.from_mixture(ja.Mixture(markets, [0.5, 0.5]))


def many():
    scenarios = ja.Mixture.from_asset_scenarios([100] * 6, [0.1, 0.3], [0.5, 0.5], correlation=0)
    return ja.LocalVolatility.from_mixture(scenarios)


NEGATIVE = ja.LocalVolatility(100, ja.LognormalMixture([0.1], [1], shift=-1))
FAULTS = {
    "rho is 1": lambda: ja.SSVI(0.2, 1, 0.5),
    "eta is -1": lambda: ja.SSVI(0.2, 0, -1),
    "gamma is 2": lambda: ja.SSVI(0.2, 0, 1, 2),
    "vol is -0.2": lambda: ja.SSVI(-0.2, 0, 1),
    "list of smiles": lambda: ja.SSVI([0.2, 0.3], 0, 1),
    "sum of probabilities": lambda: ja.LognormalMixture([0.1, 0.2], [0.5, 0.6]),
    "one of each": lambda: ja.LognormalMixture([0.1, 0.2], [1]),
    r"vols\[0\] is 0": lambda: ja.LognormalMixture([0, 0.2], [0.5, 0.5]),
    "shift is 1": lambda: ja.LognormalMixture([0.2], [1], 1),
    "function is 0.2": lambda: ja.FunctionSmile(0.2, ()),
    "smile is 0.2": lambda: ja.LocalVolatility(100, 0.2),
    r"smile\[1\] is 0.2": lambda: ja.LocalVolatility([100, 90], [SKEW, 0.2], 0),
    "1 entries for 2 assets": lambda: ja.LocalVolatility([100, 90], [SKEW], 0),
    "correlation is None": lambda: ja.LocalVolatility([100, 90], SKEW),
    "64 joint scenarios": many,
    "difference in spot": lambda: mixture(spot=[100, 91]),
    "difference in rate": lambda: mixture(rate=0.01),
    "not singular": lambda: mixture(correlation=1),
    "needs positive": lambda: mixture(vol=[0.2, 0]),
    "no geometric average": lambda: ja.price(
        ja.AsianBasket([1], 90, average="geometric"), NEGATIVE, key=KEY
    ),
    "needs lognormal prices": lambda: ja.price(CALL, NEGATIVE, ja.Conditional(), key=KEY),
    "refinement is 0": lambda: ja.Simulation(ja.LT(), ja.Sobol(), refinement=0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()
