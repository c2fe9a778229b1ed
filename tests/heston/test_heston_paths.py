"""Heston's simulated prices and Greeks, against its formulas and against reference prices."""

import heston_oracle
import jax
import numpy as np
import pytest
from heston_oracle import HARD, MONTHLY
from smile_cases import MONTHS
from support import KEY, approx, assert_agrees, assert_same

import jaxasian as ja

slow = pytest.mark.slow
SMALL = ja.Simulation(ja.LT(4), ja.Sobol(None), 2048, 16)
PLAIN = ja.BlackScholes([100, 90], [0.3, 0.2], 0.4, 0.03)
EDGES = {
    "Feller broken for ten years": (10, HARD),
    "two weeks": (14 / 365, HARD | {"xi": 2}),
    "rho of -1 and no reversion": (5, HARD | {"rho": -1, "kappa": 0}),
    "rho of 1": (10, MONTHLY | {"rho": 1}),
    "fast reversion": (10, MONTHLY | {"kappa": 8, "xi": 1.5}),
    "xi of 0": (3, MONTHLY | {"xi": 0}),
    "no variance today": (1, MONTHLY | {"v0": 0}),
}


def beside_another(parameters, correlation=0.5):
    """With a second asset there is no formula and no control, so the scheme stands alone."""
    return ja.Heston([100, 90], **parameters, correlation=correlation, rate=0.03)


def first(estimate):
    return ja.Estimate(estimate.value.ravel()[0], estimate.stderr.ravel()[0])


@pytest.mark.usefixtures("unoptimized")
def test_a_monthly_average(x64):
    # The reference is from a fine simulation with the geometric average as its control.
    method = ja.Simulation(ja.Cholesky(), ja.Sobol(None), 512, 16, refinement=0.5)
    estimate = ja.price(
        ja.AsianBasket(MONTHS, 100), ja.Heston(100, **MONTHLY, rate=0.03), method, key=KEY
    )
    assert_agrees(estimate, 6.1829725, 2e-4, within=1.5e-3)


@slow
@pytest.mark.essential
def test_a_continuous_average_and_a_basket(x64):
    # The first is from Sharif (2026), and the second from a fine simulation.
    market = ja.Heston(100, 0.09, 1, 0.09, 1, -0.3, rate=0.04)
    estimate = ja.price(ja.AsianBasket.continuous(0, 1, 100), market, key=KEY)
    assert_agrees(estimate, 7.03252, 1e-5, within=1e-3)
    market = ja.Heston([100] * 3, **MONTHLY | {"v0": [0.03, 0.05, 0.1]}, correlation=0.5, rate=0.03)
    estimate = ja.price(ja.AsianBasket([0.25, 0.5, 0.75, 1], 100), market, key=KEY)
    assert_agrees(estimate, 5.9431497, 6e-3, within=0.01)


@slow
@pytest.mark.parametrize("name", EDGES)
def test_every_greek_at_the_edges_of_the_parameters(name):
    expiry, parameters = EDGES[name]
    strike = 100 * np.exp(0.03 * expiry) - 10 * expiry**0.5
    exact = ja.greeks(
        ja.AsianBasket([expiry], strike), ja.Heston(100, **parameters, rate=0.03), key=KEY
    )
    option = ja.AsianBasket([expiry], strike, weights=[1, 0])
    for greek, estimate in vars(ja.greeks(option, beside_another(parameters), key=KEY)).items():
        truth = first(getattr(exact, greek))
        assert_same(first(estimate), truth, 1e-9, within=0.15 * abs(truth.value) + 2e-3)
    estimate = ja.price(option, beside_another(parameters), key=KEY)
    assert_agrees(estimate, exact.price.value, within=0.01 * exact.price.value)


@slow
def test_a_tolerance_reduces_the_bias_of_the_steps_too():
    option, market = ja.AsianBasket(np.arange(1, 11), 110), ja.Heston(100, **HARD)
    coarse = ja.Simulation(ja.LT(4), ja.Sobol(None), 2**15, 16, refinement=0.25)
    rough, fine = (
        ja.price(option, market, coarse, key=KEY),
        ja.price(option, market, key=KEY, atol=3e-3),
    )
    assert fine.converged and fine.stderr < rough.floor()
    assert_same(rough, fine)


@slow
@pytest.mark.parametrize("strike", [80, 100, 135])
def test_the_control_changes_nothing_but_the_noise(strike):
    def samples(option, build):
        def prices(parameters):
            return ja.price(option, build(parameters), SMALL, key=KEY).samples

        return {"price": prices(MONTHLY)} | jax.jacfwd(prices)(MONTHLY)

    controlled = samples(ja.AsianBasket(MONTHS, strike), lambda x: ja.Heston(100, **x, rate=0.03))
    plain = samples(ja.AsianBasket(MONTHS, strike, weights=[1, 0]), beside_another)
    for name, own in controlled.items():
        pair = (ja.Estimate(x.mean(), x.std() / 15**0.5) for x in (own, plain[name]))
        # Without the control, a figure that is near 0 may be mostly noise.
        assert_same(*pair, within=0.1 * abs(own.mean()) + 0.01)
    assert controlled["price"].std() < plain["price"].std() / 2


@slow
def test_the_simulated_gradient_of_a_geometric_average():
    option, market = ja.AsianBasket(MONTHS, 100, average="geometric"), ja.Heston(100, **MONTHLY)
    exact = jax.grad(lambda x: ja.price(option, x, key=KEY).value)(market)
    samples = jax.jacfwd(lambda x: ja.price(option, x, SMALL, key=KEY).samples)(market)
    for name in MONTHLY:
        own, true = getattr(samples, name), getattr(exact, name)
        assert_agrees(
            ja.Estimate(own.mean(), own.std() / 15**0.5), true, within=0.1 * abs(true) + 0.02
        )


@slow
def test_correlated_assets_against_small_euler_steps():
    rng, paths, steps = np.random.default_rng(0), 2**16, 300
    logs, variances = np.zeros((2, paths)), np.full((2, paths), 0.05)
    for _ in range(steps):
        a, b, *own = np.tile(rng.normal(0, steps**-0.5, (4, paths // 2)), 2) * np.repeat(
            [1, -1], paths // 2
        )
        moves, vols = np.array([a, 0.8 * a + 0.6 * b]), np.sqrt(np.maximum(variances, 0))
        logs += vols * moves - vols**2 / steps / 2
        variances += 2 * (0.07 - vols**2) / steps + 0.7 * vols * (
            -0.7 * moves + 0.51**0.5 * np.array(own)
        )
    payoffs = abs(np.array([100, -90]) @ np.exp(logs) - 10).reshape(2, -1).mean(axis=0) / 2
    option = ja.AsianBasket([1.0], 10 * np.exp(0.03), weights=[1, -1])
    expected = ja.Estimate(payoffs.mean(), payoffs.std() / len(payoffs) ** 0.5)
    assert_same(ja.price(option, beside_another(MONTHLY, 0.8), key=KEY), expected)


@slow
def test_a_constant_variance_gives_black_scholes_for_every_kind_of_contract():
    market = ja.Heston([100, 90], [0.09, 0.04], 1, [0.09, 0.04], 0, [-1, 0.3], 0.4, 0.03)
    asian = ja.AsianBasket(np.arange(1, 61) / 60, 95)
    true = ja.greeks(asian, PLAIN, key=KEY)
    for name, estimate in vars(ja.greeks(asian, market, key=KEY)).items():
        assert_same(estimate, getattr(true, name), 1e-5)
    barrier = ja.Barrier(ja.AsianBasket(MONTHS, 95), 85, "down-and-out")
    assert_same(*(ja.price(barrier, x, key=KEY) for x in (market, PLAIN)))
    dollar = {"USD": ja.ExchangeRate(0.75, 0.15, 0.05)}
    for convention in "quanto", "composite":
        abroad = (
            ja.MultiCurrency(x, dollar, "USD", -0.3, convention=convention) for x in (market, PLAIN)
        )
        assert_same(*(ja.price(ja.AsianBasket(MONTHS, 80), x, key=KEY) for x in abroad))


@slow
def test_a_quanto_on_an_independent_currency_has_the_plain_price():
    dollar, parameters = {"USD": ja.ExchangeRate(1, 0.3, 0.0)}, MONTHLY | {"rho": -0.9}
    quanto = ja.MultiCurrency(ja.Heston(100, **parameters), dollar, "USD", 0, convention="quanto")
    expected = heston_oracle.put(100, 90, [1.0], np.ones(1), 1000, **parameters)
    assert_agrees(
        ja.price(ja.AsianBasket([1], 90, kind="put"), quanto, key=KEY), expected, within=0.02
    )


@slow
def test_all_estimators_of_the_deltas_agree():
    market = ja.Heston(100, **MONTHLY)
    check = ja.cross_check(
        ja.AsianBasket(MONTHS, 100, average="geometric"), market, key=KEY, simulation=SMALL
    )
    assert check.agrees and {"Fourier", "pathwise", "Malliavin localized"} <= set(check.estimates)
    assert check.estimates["Malliavin localized"].stderr.max() < 0.01


@slow
def test_a_ladder_and_a_calibration():
    put, market = ja.AsianBasket([1.0], 90, kind="put"), ja.Heston(100, **MONTHLY)
    profit = ja.ladder([put], market, key=KEY, spot_moves=[-0.1], vol_moves=[0.05]).profit
    moved = MONTHLY | {x: (MONTHLY[x] ** 0.5 + 0.05) ** 2 for x in ("v0", "theta")}
    before, after = (
        heston_oracle.put(x, 90, [1.0], np.ones(1), **y) for x, y in ((100, MONTHLY), (90, moved))
    )
    assert_agrees(profit, after - before, 1e-7, within=1e-8)
    fit = ja.calibrate(
        lambda x: ja.Heston(100, **MONTHLY | {"v0": x}), 0.1, [put], [before], key=KEY
    )
    assert fit.converged and fit.parameters == approx(0.05, abs=1e-6)


@slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_prices_and_gradients_lower_for_accelerators(platform):
    def total(market):
        options = (ja.AsianBasket(MONTHS, 100, average=x) for x in ("arithmetic", "geometric"))
        return sum(ja.price(x, market, key=KEY).value for x in options)

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=[platform])
        assert exported(ja.Heston(100, **MONTHLY)).platforms == (platform,)


@pytest.mark.slow
@pytest.mark.parametrize("xi", [0.3, 0.9], ids=["smoothed", "not monotone"])
def test_an_upper_barrier_against_exact_draws_of_the_variance(xi):
    v0, kappa, theta, rho, step, paths = 0.06, 3.0, 0.07, -0.7, 1 / 96, 400_000
    rng, unit = np.random.default_rng(0), xi**2 * -np.expm1(-kappa * step) / (4 * kappa)
    logs, v, alive = np.zeros(paths), np.full(paths, v0), np.ones(paths, bool)
    for count in range(1, 97):
        new = unit * rng.noncentral_chisquare(
            4 * kappa * theta / xi**2, v * np.exp(-kappa * step) / unit
        )
        total = step * (v + new) / 2
        logs += rho / xi * (new - v - kappa * (theta * step - total)) - total / 2
        logs, v = logs + np.sqrt((1 - rho**2) * total) * rng.normal(size=paths), new
        alive &= (count % 8 > 0) | (logs < np.log(1.25))
    payoffs = alive * np.maximum(100 * np.exp(logs) - 100, 0)
    barrier = ja.Barrier(ja.AsianBasket([1.0], 100), 125, "up-and-out", times=MONTHS)
    found = ja.price(barrier, ja.Heston(100, v0, kappa, theta, xi, rho), key=KEY)
    assert_agrees(found, payoffs.mean(), 4 * payoffs.std() / paths**0.5, within=0.03)


@slow
@pytest.mark.parametrize(
    ("parameters", "expiry", "strike", "atol"),
    [
        pytest.param((0.04, 50, 0.04, 5, -0.9), 10, 100, None, marks=pytest.mark.essential),
        ((0.04, 50, 0.04, 5, -0.9), 10, 100, 0.2),
        ((0.06, 35, 0.08, 5.5, 0.27), 19, 320, None),
    ],
    ids=["skewness", "under a tolerance", "kurtosis"],
)
def test_steps_that_far_outlast_the_reversion_show_their_bias(parameters, expiry, strike, atol):
    exact = ja.price(ja.AsianBasket([expiry], strike), ja.Heston(100, *parameters), key=KEY)
    assert exact.converged and exact.stderr < 1e-4  # Fourier's formula takes no steps.
    option, market = (
        ja.AsianBasket([expiry], strike, weights=[1, 0]),
        ja.Heston([100, 100], *parameters, 0.3),
    )
    found = ja.price(option, market, key=KEY, atol=atol)
    assert abs(found.value - exact.value) < 2.5 * found.stderr < 0.1 * exact.value
