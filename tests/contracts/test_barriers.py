"""Barriers: their prices, their Greeks, and their past."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from barrier_oracle import knock_out
from support import KEY, approx, assert_agrees, assert_same, documented

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")
slow = pytest.mark.slow

MONTHS, STOCK = np.arange(1, 13) / 12, ja.BlackScholes(100, 0.3, rate=0.04)
METHOD = ja.Simulation(ja.KPA(), ja.Sobol(), 1024, 16)
CALL = ja.AsianBasket([1.0], 100)


def price(option, market=STOCK, method=METHOD):
    return ja.price(option, market, method, key=KEY)


def truth(level, strike=100, kind="call", spot=100, vol=0.3, times=MONTHS, **options):
    return knock_out(spot, vol, 0.04, times, level, level > 100, strike, kind, **options)


@pytest.mark.parametrize(("level", "side", "kind"), [(130, "up", "call"), (98, "down", "put")])
def test_european_barriers_with_rebates(level, side, kind):
    option, void = ja.AsianBasket([1.0], 105, kind=kind), np.exp(-0.04) - truth(level, kind=None)
    plain = np.exp(-0.04) * oracle.black(100 * np.exp(0.04), 105, 0.09, kind)
    out = ja.Barrier(option, level, f"{side}-and-out", times=MONTHS, rebate=3)
    assert_agrees(price(out), truth(level, 105, kind) + 3 * void, within=0.02)
    knock_in = ja.Barrier(option, level, f"{side}-and-in", times=MONTHS, rebate=3)
    expected = plain - truth(level, 105, kind) + 3 * truth(level, kind=None)
    assert_agrees(price(knock_in), expected, within=0.02)


@slow
@pytest.mark.essential
@pytest.mark.parametrize(
    ("life", "dates", "level", "vol", "expected"),
    [(0.2, 50, 99, 0.3, 2.33639), (0.5, 25, 95, 0.2, 6.63156)],
    ids=["Broadie, Glasserman and Kou", "Fusai, Abrahams and Sgarra"],
)
def test_published_prices(life, dates, level, vol, expected):
    times = life * np.arange(1, dates + 1) / dates
    barrier = ja.Barrier(ja.AsianBasket([life], 100), level, "down-and-out", times=times)
    found = ja.price(barrier, ja.BlackScholes(100, vol, rate=0.1), key=KEY, atol=1e-2)
    assert_agrees(found, expected, within=5e-3)


@slow
@pytest.mark.parametrize(
    ("market", "times", "strike", "barrier", "expected", "tolerances"),
    [
        (
            ja.BlackScholes([100, 100], [0.3, 0.2], 0.5, 0.03),
            MONTHS,
            100,
            (125, "up-and-out"),
            (1.4499226, 0.0453318, -9.49095e-4),
            (7e-4, 2e-4, 6e-5),
        ),
        (
            ja.BlackScholes(100, 0.4, rate=0.03),
            0.25 + np.arange(21) / 252,
            95,
            (92, "down-and-out"),
            (11.0849484, 0.650785, 0.0180977),
            (2e-4, 1e-3, 4e-5),
        ),
    ],
    ids=["basket", "month"],
)
def test_asian_barriers_and_their_greeks(market, times, strike, barrier, expected, tolerances):
    # The references are from a NumPy pricer that integrates one direction exactly.
    option = ja.Barrier(ja.AsianBasket(times, strike), *barrier)
    found = ja.greeks(option, market, METHOD.resized(points=4096), key=KEY)
    for x, *figures, most in zip(
        (found.price, found.delta, found.gamma),
        expected,
        tolerances,
        (3e-3, 2e-4, 1e-4),
        strict=True,
    ):
        assert_agrees(ja.Estimate(x.value.ravel()[0], x.stderr.ravel()[0]), *figures, within=most)
    check = ja.cross_check(option, market, key=KEY)
    assert check.agrees and {"pathwise", "Malliavin localized"} <= set(check.estimates)


@slow
@pytest.mark.parametrize("kind", ["call", "digital_call", "forward"])
def test_every_greek_close_to_the_barrier(kind):
    def value(spot=0.0, vol=0.0, correlation=0.0, rate=0.0, dividend=0.0, time=0.0):
        moved = 100 + np.sum(spot), 0.3 + np.sum(vol), 0.04 + rate, MONTHS - time
        return knock_out(*moved, 99.5, False, 100, kind, carry=0.04 + rate - np.sum(dividend))

    option = ja.Barrier(ja.AsianBasket([1.0], 100, kind=kind), 99.5, "down-and-out", times=MONTHS)
    found, expected = ja.greeks(option, STOCK, METHOD, key=KEY), oracle.greeks(value, 1)
    for name, estimate in vars(found).items():
        assert_agrees(estimate, expected[name], 1e-6)
    assert found.delta.stderr < 0.01 * abs(found.delta.value)


@slow
@pytest.mark.parametrize("kind", ["call", "digital_call"])
def test_two_derivatives_by_autodiff(kind, x64):
    def value(x, key):
        option = ja.Barrier(
            ja.AsianBasket([1.0], 100, kind=kind), x[1], "down-and-out", times=MONTHS
        )
        return ja.price(option, ja.BlackScholes(x[0], 0.3, rate=0.04), METHOD, key=key).value

    def exact(spot, level):
        return truth(98 + level, kind=kind, spot=100 + spot)

    keys, point = jax.random.split(KEY, 12), jnp.array([100.0, 98.0])
    slopes = [oracle.slope(lambda h: exact(h, 0), 0.1), oracle.slope(lambda h: exact(0, h), 0.1)]
    bends = [
        oracle.slope(
            lambda h, i=i: oracle.slope(lambda k: exact(*(np.eye(2)[i] * k + [h, 0])), 0.1), 0.1
        )
        for i in (0, 1)
    ]
    delta = jax.jit(lambda x, key: jax.grad(value)(x, key))
    gamma = jax.jit(jax.grad(lambda x, key: delta(x, key)[0]))
    for function, expected in (delta, slopes), (gamma, bends):
        found = np.array([function(point, key) for key in keys])
        estimate = ja.Estimate(found.mean(axis=0), found.std(axis=0) / 11**0.5)
        # Without the ties between dates, the call's gamma would be 84% too high.
        assert_agrees(estimate, expected, within=0.06 * abs(np.array(expected)).max())


@slow
def test_a_barrier_that_no_line_can_smooth():
    # With one factor, the spread rises and falls again. It is then the weights that find the jumps.
    def value(spot):
        z = np.linspace(-8, 8, 800001)
        first, second = (s * np.exp(v * z - v**2 / 2) for s, v in ((spot, 0.3), (45, 0.6)))
        return ((first - second > 45) * first) @ np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()

    option = ja.Barrier(
        ja.AsianBasket([1.0], 0, weights=[1, 0]), 45, "down-and-out", weights=[1, -1]
    )
    found = ja.price_and_delta(option, ja.BlackScholes([100, 45], [0.3, 0.6], 1.0), METHOD, key=KEY)
    assert_agrees(found[0], value(100), 1e-3, within=0.1)
    assert_agrees(
        jax.tree.map(lambda x: x[0], found[1]),
        oracle.slope(lambda h: value(100 + h), 0.5),
        2e-3,
        within=0.1,
    )


def futures():
    smiles = np.eye(8)[0] + 0.02 * (np.eye(8)[2] - np.eye(8)[1])
    terms = {"short_vol": 0.4, "long_vol": 0.2, "mean_reversion": 1, "implied_vols": [0.3] * 2}
    return ja.Futures(ja.SmileCurve([0.5, 1], [100, 98], smiles=[smiles] * 2, **terms))


SMILE = ja.LocalVolatility(100, ja.SSVI(0.3, -0.6, 0.8), dividend=ja.CashDividends([0.4], [3]))
MARKETS = {
    "futures": futures,
    "mixture": lambda: ja.Mixture([STOCK, ja.BlackScholes(100, 0.1, rate=0.04)], [0.3, 0.7]),
    "smile": lambda: SMILE,
    "composite": lambda: ja.MultiCurrency(
        futures(), {"USD": ja.ExchangeRate(1, 0.1)}, "USD", 0.3, convention="composite"
    ),
    "diffusion": lambda: ja.extend.DiffusionMarket(
        100, documented("architecture.md").SABR(0.3, 0.6, -0.5)
    ),
}


@slow
@pytest.mark.parametrize("name", MARKETS)
def test_in_and_out_on_every_kind_of_market(name):
    market, option, method = (
        MARKETS[name](),
        ja.AsianBasket(MONTHS, 100),
        METHOD.resized(refinement=0.5),
    )
    out, knock_in = (ja.Barrier(option, 120, f"up-and-{x}") for x in ("out", "in"))
    assert_same(price(ja.Strip([out, knock_in]), market, method), ja.price(option, market, key=KEY))

    def if_hit(prices):
        return jnp.where(prices.max() >= 120, prices.mean(), 0.0)

    assert_same(
        price(knock_in, market, method),
        ja.price(ja.PathOption(MONTHS, if_hit, 100), market, key=KEY),
    )


@slow
def test_greeks_under_a_flat_smile():
    option = ja.Barrier(CALL, 95, "down-and-out", times=MONTHS)
    market = ja.LocalVolatility(100, ja.SSVI(0.3, 0, 0), rate=0.04)
    found = ja.price_and_delta(option, market, METHOD.resized(points=4096, refinement=0.5), key=KEY)
    assert_agrees(found[0], truth(95), within=0.03)
    assert_agrees(found[1], oracle.slope(lambda h: truth(95, spot=100 + h), 0.1), within=0.01)


def test_past_dates_are_checked_against_the_fixings():
    def seasoned(fixing, kind, **terms):
        option = ja.AsianBasket([-0.5, 1.0], 100, time_weights=[0, 1], fixings=[fixing])
        return ja.Barrier(option, 130, f"up-and-{kind}", times=[-0.5, *MONTHS], **terms)

    assert_agrees(price(seasoned(129, "out")), truth(130), within=0.02)
    assert_agrees(price(seasoned(130, "out")), 0, within=0)
    assert_agrees(price(seasoned(130, "out", rebate=2)), 2 * np.exp(-0.04), 1e-12, within=0)
    assert_same(price(seasoned(131, "in", rebate=2)), price(CALL))
    own = ja.Barrier(CALL, 130, "up-and-out", times=[-0.2, *MONTHS], fixings=[140])
    assert_agrees(price(own), 0, within=0)
    today = ja.Barrier(CALL, 100, "up-and-out", times=[0, *MONTHS])
    assert_agrees(price(today), 0, 1e-12)


@slow
def test_a_spot_that_is_watched_today_just_short_of_the_barrier():
    option = ja.Barrier(CALL, 99, "down-and-out", times=[0, *MONTHS])
    gamma = oracle.slope(lambda h: oracle.slope(lambda k: truth(99, spot=100 + h + k), 0.1), 0.1)
    assert_agrees(ja.greeks(option, STOCK, METHOD, key=KEY).gamma, gamma, within=0.01)


@slow
def test_barriers_on_strips_barriers_and_path_options():
    halves = [ja.AsianBasket([t], 100, payment_time=t + 0.1) for t in (0.5, 1.0)]
    strip = ja.Barrier(ja.Strip(halves, [2, -1]), 130, "up-and-out", times=MONTHS)
    expected = np.exp(-0.004) * (2 * truth(130, times=MONTHS[:6]) - truth(130))
    assert_agrees(price(strip), expected, within=0.03)
    twice = ja.Barrier(
        ja.Barrier(CALL, 130, "up-and-out", times=MONTHS), 120, "up-and-in", times=MONTHS
    )
    assert_agrees(price(twice), truth(130) - truth(120), within=0.03)
    last = ja.PathOption([0.5, 1.0], lambda prices: prices[-1, 0], 100)
    assert_agrees(price(ja.Barrier(last, 130, "up-and-out", times=MONTHS)), truth(130), within=0.02)


@slow
def test_labels_books_jit_and_vmap():
    market = ja.BlackScholes({"A": 50, "B": 100, "C": 70}, [0.1, 0.3, 0.2], 0.3, 0.04)
    call = ja.AsianBasket([1.0], 100, weights={"B": 1, "C": 0, "A": 0})
    barrier = ja.Barrier(call, 130, "up-and-out", times=MONTHS)
    halved = ja.Barrier(call, 65, "up-and-out", times=MONTHS, weights={"C": 0, "A": 0, "B": 0.5})
    book = ja.price_book([barrier, halved], market, METHOD, key=KEY)
    assert_agrees(book.price, truth(130), within=0.02)
    assert_agrees(
        book.delta, [0, oracle.slope(lambda h: truth(130, spot=100 + h), 0.1), 0], within=2e-3
    )
    assert_agrees(jax.jit(price)(barrier, market), truth(130), within=0.03)
    levels = jax.vmap(lambda x: price(ja.Barrier(CALL, x, "up-and-out", times=MONTHS)))
    assert_agrees(levels(jnp.array([120.0, 130])), [truth(120), truth(130)], within=0.02)
    exported = jax.export.export(jax.jit(lambda x: price(x).value), platforms=("cuda", "tpu"))
    assert exported(ja.Barrier(CALL, 130, "up-and-out")).out_avals[0].shape == ()


PAIR = ja.BlackScholes([100, 90], 0.3, 0.5)
FAULTS = {
    r"times\[0\] is -0.25: this date is past, but has no fixing": lambda: ja.Barrier(
        CALL, 120, "up-and-out", times=[-0.25, 1]
    ),
    "kind is 'knock-out'": lambda: ja.Barrier(CALL, 120, "knock-out"),
    "after the option's payment": lambda: ja.Barrier(CALL, 120, "up-and-in", times=[1.5]),
    "a continuous average that has begun": lambda: ja.Barrier(
        ja.AsianBasket.continuous(-1, 1, 90, average_so_far=95), 120, "up-and-in"
    ),
    "give sorted times": lambda: ja.Barrier(CALL, 120, "up-and-in", times=[0.5, 0.2]),
    "level is nan": lambda: ja.Barrier(CALL, np.nan, "up-and-in"),
    "option is 3": lambda: ja.Barrier(3, 120, "up-and-in"),
    "fixings is given without times": lambda: ja.Barrier(CALL, 120, "up-and-in", fixings=[1]),
    "in the future but has a row": lambda: ja.Barrier(
        CALL, 120, "up-and-in", times=[1], fixings=[1]
    ),
    "the gap between weights": lambda: ja.Barrier(
        ja.Strip([ja.AsianBasket([1], 1, weights=x) for x in np.eye(2)]), 120, "up-and-in"
    ),
    r"weights have shape \(3,\)": lambda: price(
        ja.Barrier(CALL, 120, "up-and-in", weights=[1, 1, 1]), PAIR
    ),
    "option has no weights": lambda: price(
        ja.Barrier(ja.PathOption([1], jnp.sum, 1), 120, "up-and-in"), PAIR
    ),
    "or a Barrier leave method out": lambda: price(
        ja.Barrier(CALL, 120, "up-and-out"), STOCK, ja.Conditional()
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()


@slow
def test_a_barrier_in_ladders_and_calibration():
    option = ja.Barrier(CALL, 95, "down-and-out", times=MONTHS)
    ladder = ja.ladder([option], STOCK, METHOD, key=KEY, spot_moves=[-0.03], vol_moves=[-0.05])
    assert_agrees(ladder.profit, truth(95, spot=97, vol=0.25) - truth(95), within=0.03)
    quoted = {"options": [option], "prices": [truth(95)], "method": METHOD, "key": KEY}
    fit = ja.calibrate(lambda vol: ja.BlackScholes(100, vol, rate=0.04), 0.2, **quoted)
    assert fit.parameters == approx(0.3, abs=5e-3)


@pytest.mark.slow
def test_a_barrier_around_one_with_a_rebate():
    inner = ja.Barrier(ja.AsianBasket([1.0], 100), 130, "up-and-out", rebate=2)
    found = ja.price(ja.Barrier(inner, 90, "down-and-out"), ja.BlackScholes(100, 0.2), key=KEY)
    call, above = (oracle.black(100, 130, 0.04, kind) for kind in ("call", "digital_call"))
    assert_agrees(found, oracle.black(100, 100, 0.04) - call - (30 - 2) * above, 1e-9, within=1e-2)
