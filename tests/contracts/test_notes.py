"""Autocallables, target redemptions and performance baskets, against plain NumPy."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import note_oracle as plain
import numpy as np
import oracle
import pytest
from support import KEY, approx, assert_agrees, assert_same, compilations

import jaxasian as ja
from jaxasian._contracts.smoothness import may_jump
from jaxasian._pricing.arguments import checked_payoff

slow, essential = pytest.mark.slow, pytest.mark.essential
QUARTERS, MONTHS = np.arange(1, 9) / 4, np.arange(1, 37) / 12
STOCKS = [100, 48, 21], [0.2, 0.3, 0.4], 0.5, 0.03, [0.02, 0, 0.01]
MARKET, OIL = ja.BlackScholes(*STOCKS), ja.BlackScholes(80, 0.35, rate=0.04, dividend=0.06)
METHOD = ja.Simulation(ja.KPA(), ja.Sobol(None), 2048, 16)
PHOENIX = {"times": QUARTERS, "initial": STOCKS[0], "trigger": 1.0, "coupon": 0.02}
PHOENIX |= {"coupon_barrier": 0.8, "memory": True, "knock_in": 0.65}
HEDGE = {"periods": np.arange(1, 37).reshape(9, 4) / 48, "strike": 72, "target": 25, "leverage": 2}
PAYOFFS = {
    ja.Autocallable: plain.autocallable,
    ja.TargetRedemption: plain.target_redemption,
    ja.PerformanceBasket: plain.performance_basket,
}


def paths(times, seed, fixings=()):
    return plain.Paths(times, *STOCKS, fixings=fixings, points=2**13, seed=seed)


def assert_as_in_numpy(found, function, within):
    value, error = plain.mean_and_error(function)
    assert_same(found, ja.Estimate(value, error), within=within)


VARIANTS = [
    (ja.Autocallable, PHOENIX),
    (ja.Autocallable, PHOENIX | {"memory": False, "on": "basket", "weights": [2, 1, 1]}),
    (ja.Autocallable, PHOENIX | {"knock_in_times": MONTHS[:24], "weights": [1, 0, 1]}),
    (
        ja.Autocallable,
        PHOENIX | {"trigger": [np.inf, *np.linspace(1, 0.6, 7)], "coupon": QUARTERS / 50},
    ),
    (ja.Autocallable, PHOENIX | {"coupon_barrier": None, "knock_in": None, "trigger": 1.1}),
    (ja.TargetRedemption, {"periods": MONTHS[:24].reshape(8, 3), "strike": 52, "target": 15}),
    *(
        (
            ja.TargetRedemption,
            {"periods": [[0.25], [0.5, 0.75], [0.75, 1, 1]], "last": last} | terms,
        )
        for last, terms in (
            ("full", {"strike": [44, 45, 46], "target": 6, "leverage": 2, "weights": [1, -1, 0]}),
            ("none", {"strike": -105, "target": 20, "leverage": 1.5, "weights": [-1, 0, 0]}),
        )
    ),
    (ja.PerformanceBasket, {"times": [1.5, 2], "initial_times": [0.25, 0.5], "cap": [1.1, 1.2, 2]}),
    (
        ja.PerformanceBasket,
        {"times": [2], "initial": 50, "floor": 0.5, "kind": "put", "strike": 1.3},
    ),
    (
        ja.PerformanceBasket,
        {"times": [1, 2], "initial": STOCKS[0], "ranked": True, "weights": [0.8, 0.2]}
        | {"members": [1, 0, 1], "kind": "digital_call"},
    ),
    (ja.Autocallable, PHOENIX | {"coupon_barrier": None, "memory": False, "coupon": QUARTERS}),
    (ja.Autocallable, PHOENIX | {"times": [2.0], "coupon_barrier": 1.1}),
]


@pytest.mark.parametrize(("kind", "terms"), VARIANTS)
def test_each_path_pays_what_the_term_sheet_says(kind, terms):
    ((_, payment),) = kind(**terms).leaves()
    sample = plain.Paths(payment.times, *STOCKS, points=128)
    table = sample.flows(lambda at: np.array([at(time) for time in np.asarray(payment.times)]))
    expected = sum(x for _, x in sample.flows(partial(PAYOFFS[kind], **terms)))

    def paid(prices):
        return payment.amount(prices) * jnp.all(payment.conditions(prices) > 0)

    assert len(set(expected)) > 1
    np.testing.assert_allclose(jax.jit(jax.vmap(paid, -1))(table), expected, atol=1e-12)


SMILE = ja.LocalVolatility(100, ja.SSVI(0.25, -0.6, 0.8), rate=0.03)
ATHENA = {"trigger": 1.0, "coupon": 0.02, "memory": True, "knock_in": 0.7}
# These come from plain Sobol paths in NumPy. Under smiles they come from a PDE for one asset, and
# from extrapolated Euler steps for three. Each has its tolerance, and a cap on our own error.
REFERENCES = {
    "averaged in and out": (
        lambda: (ja.PerformanceBasket(MONTHS[-6:], initial_times=MONTHS[:3]), MARKET),
        (0.1696465, 1.3e-5, 5e-5),
    ),
    "capped": (
        lambda: (
            ja.PerformanceBasket(MONTHS[18:24], initial=[95, 50, 20], floor=0.8, cap=1.3),
            MARKET,
        ),
        (0.0740485, 1.6e-6, 3e-5),
    ),
    "rainbow": (
        lambda: (
            ja.PerformanceBasket(
                MONTHS[6:12], initial=STOCKS[0], weights=[0.2, 0.3, 0.5], ranked=True
            ),
            MARKET,
        ),
        (0.1197953, 2.5e-6, 3e-5),
    ),
    "phoenix": (lambda: (ja.Autocallable(**PHOENIX), MARKET), (0.8738558, 3e-4, 4e-4)),
    "oil target": (lambda: (ja.TargetRedemption(**HEDGE), OIL), (-27.8247414, 0.038, 0.02)),
    "one smile": (
        lambda: (ja.Autocallable(QUARTERS, 100, **ATHENA), SMILE),
        (0.9614415, 3e-5, 1e-4),
    ),
    "three smiles": (
        lambda: (
            ja.Autocallable(np.arange(91, 729, 91) / 365, 100, **ATHENA),
            ja.LocalVolatility([100] * 3, [ja.SSVI(x, -0.6, 0.8) for x in STOCKS[1]], 0.4, 0.04),
        ),
        (0.81785, 3e-4, 3e-4),
    ),
}


@slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if "smile" in x else [essential]) for x in REFERENCES]
)
def test_reference_prices(name):
    make, (value, tolerance, within) = REFERENCES[name]
    assert_agrees(ja.price(*make(), key=KEY), value, tolerance, within=within)


@slow
@pytest.mark.parametrize("index", [2, 6, 7, 8])
def test_greeks_by_greeks_and_by_grad(index):
    kind, terms = VARIANTS[index]
    note, payoff = kind(**terms), partial(PAYOFFS[kind], **terms)
    times = np.asarray(note.dates().times)
    true, error = plain.mean_and_error(lambda seed: paths(times, seed).greeks(payoff, 3.0))
    found = ja.greeks(note, MARKET, METHOD, key=KEY)
    for i, estimate in enumerate((found.price, found.delta, found.gamma, found.vega)):
        first = ja.Estimate(np.ravel(estimate.value)[0], np.ravel(estimate.stderr)[0])
        within = [0.02, 0.05, 1, 0.1][i] * abs(true[i]) + 1e-4
        assert_same(first, ja.Estimate(true[i], error[i]), within=within)
    slopes = jax.jit(jax.grad(lambda on: ja.price(note, on, METHOD, key=KEY).value))(MARKET)
    assert_agrees(found.delta, slopes.spot, 1e-12)
    assert_agrees(found.vega, slopes.vol, 1e-12)


@slow
@essential
def test_a_traced_note_has_derivatives_in_its_terms(x64):
    def price(note):
        return ja.price(note, MARKET, METHOD, key=KEY).value

    terms = PHOENIX | {"knock_in_times": QUARTERS[1::2]}
    slopes = jax.jit(jax.grad(price))(ja.Autocallable(**terms))
    for name in "trigger", "knock_in", "coupon":

        def slope(seed, name=name):
            sample, moved = paths(QUARTERS, seed), ({name: terms[name] + x} for x in (0.02, -0.02))
            up, down = (sample.price(partial(plain.autocallable, **terms | x)) for x in moved)
            return (up - down) / 0.04

        np.testing.assert_allclose(
            getattr(slopes, name), plain.mean_and_error(slope)[0], 0.02, 0.01
        )


MARKETS = {
    "cash": lambda: ja.BlackScholes([100, 90], 0.3, 0.4, dividend=ja.CashDividends([0.6], [2])),
    "mixture": lambda: ja.Mixture(
        [ja.BlackScholes([100, 90], x, 0.4) for x in (0.2, 0.4)], [0.5] * 2
    ),
    "composite": lambda: ja.MultiCurrency(
        ja.BlackScholes([125, 112], 0.3, 0.4),
        {"USD": ja.ExchangeRate(0.8, vol=0.1, rate=0.02)},
        "USD",
        correlation=-0.4,
        convention="composite",
    ),
    "futures": lambda: ja.Futures(
        [ja.FuturesCurve([0.4, 1.1], [x, x - 2], short_vol=0.3) for x in (100, 90)], 0.4
    ),
    "smile": lambda: ja.LocalVolatility([100, 90], ja.SSVI(0.3, -0.6, 0.8), 0.4, 0.03),
    "Heston": lambda: ja.Heston([100, 90], 0.05, 2.0, 0.06, 0.4, -0.5, correlation=0.4),
}


@slow
@pytest.mark.parametrize("name", MARKETS)
def test_on_every_market_a_note_without_its_features_is_made_of_plain_options(name):
    on, times = MARKETS[name](), QUARTERS[:4]

    def on_last(kind, strike):
        return ja.AsianBasket([1.0], strike, weights=[1 / 200, 1 / 180], kind=kind)

    never = ja.Autocallable(
        times, [100, 90], np.inf, coupon=[0, 0, 0, 0.1], coupon_barrier=0.9, knock_in=1, on="basket"
    )
    bond = ja.AsianBasket([1.0], -1, weights=0, kind="forward")
    pairs = [
        (never, ja.Strip([bond, on_last("put", 1), on_last("digital_call", 0.9)], [1, -1, 0.1])),
        (
            ja.TargetRedemption([times], 90, 1e4, leverage=0),
            ja.AsianBasket(times, 90),
        ),
        (ja.PerformanceBasket([1.0], initial=[100, 90], cap=10), on_last("call", 1)),
    ]
    for note, parts in pairs:
        found, expected = (
            ja.price_and_delta(x, on, m, key=KEY) for x, m in ((note, METHOD), (parts, None))
        )
        for estimate, truth in zip(found, expected, strict=True):
            assert_same(estimate, truth, 1e-9, within=0.05 * np.abs(truth.value).max())


def test_a_plain_performance_takes_the_fast_method():
    fixings, weights = [[98, 50, 20], [102, 46, 22], [110, 50, 18]], np.array([0.5, 0.3, 0.2])
    note = ja.PerformanceBasket(
        [-0.1, 1], initial_times=[-0.5, -0.4], weights=weights, fixings=fixings
    )
    ((_, payment),) = note.leaves()
    same = ja.AsianBasket([-0.1, 1], 1, weights=weights / STOCKS[0], fixings=fixings[2:])
    found, expected = payment.terms(3), same.terms(3)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_allclose, found, expected)


SEASONED = PHOENIX | {"times": QUARTERS - 0.6, "knock_in_times": QUARTERS - 0.6}
LIVES = {
    "two coupons missed": [[79, 50, 22], [90, 38, 25]],
    "the missed one caught up": [[79, 50, 22], [80, 48, 21]],
    "knocked in at the level": [[65, 50, 22], [90, 50, 22]],
    "called at the trigger": [[79, 50, 22], [100, 48, 21]],
}


@slow
@essential
@pytest.mark.parametrize("life", LIVES)
def test_past_fixings_decide_the_state(life, x64):
    terms = SEASONED | {"payment_times": SEASONED["times"] + 0.15}
    found = ja.price(ja.Autocallable(**terms, fixings=LIVES[life]), MARKET, METHOD, key=KEY)
    payoff = partial(plain.autocallable, **terms)
    value, error = plain.mean_and_error(
        lambda x: paths(terms["times"], x, LIVES[life]).price(payoff)
    )
    assert_same(found, ja.Estimate(value, error), 1e-6, within=2e-3)
    if life.startswith("called"):
        assert_agrees(found, 1.04 * np.exp(-0.03 * 0.05), within=1e-5)


@slow
@pytest.mark.parametrize(
    ("note", "worth"),
    [
        (lambda: ja.Autocallable([-1, -0.5, 1], 80, 1, coupon=0.1, fixings=[90]), 0.0),
        (lambda: ja.Autocallable([-2, -1], 80, 1, knock_in=0.7, fixings=[70, 40]), 0.0),
        (lambda: ja.Autocallable([-2, 0], 80, 1, knock_in=0.7, fixings=[70, 40]), 0.5),
        (lambda: ja.Autocallable([0, 1], 80, 1, coupon=0.1), 1.1),
        (lambda: ja.TargetRedemption([[-2], [-1], [1]], 70, 5, fixings=[76]), 0.0),
        (
            lambda: ja.TargetRedemption(
                [[-2], [-1], [0], [1]], 70.1, 0.3, fixings=[70.2, 60, 70.3]
            ),
            0.2,
        ),
        (lambda: ja.PerformanceBasket([-1], initial=80, fixings=[100]), 0.0),
        (
            lambda: ja.PerformanceBasket([-1], initial=80, fixings=[100], payment_time=0, cap=1.2),
            0.2,
        ),
    ],
)
def test_a_note_that_has_ended_is_worth_what_is_still_to_be_paid(note, worth):
    price, delta = ja.price_and_delta(note(), OIL, METHOD, key=KEY)
    assert_agrees(price, worth, 1e-12, within=1e-12)
    assert_agrees(delta, 0.0, 1e-12, within=1e-12)


@slow
def test_the_gains_so_far_count_toward_the_target():
    terms = HEDGE | {"periods": HEDGE["periods"] - 10.5 / 48, "last": "full"}
    fixings = [82, 84, 80, 86, 60, 70, 71, 69, 90, 85]
    found = ja.price(ja.TargetRedemption(**terms, fixings=fixings), OIL, METHOD, key=KEY)

    def price(seed):
        sample = plain.Paths(
            terms["periods"], 80, 0.35, 0, 0.04, 0.06, fixings=fixings, points=2**13, seed=seed
        )
        return sample.price(partial(plain.target_redemption, **terms))

    assert_as_in_numpy(found, price, 0.1)


@slow
@essential
def test_expected_cash_flows_and_life():
    terms = PHOENIX | {"payment_times": QUARTERS + 0.02}
    found = ja.cash_flows(ja.Strip([ja.Autocallable(**terms)], 100), MARKET, key=KEY)

    def means(seed, **changes):
        flows = paths(QUARTERS, seed).flows(partial(plain.autocallable, **terms | changes))
        return np.array([x.mean() for _, x in flows])

    assert_as_in_numpy(found.amount, lambda seed: 100 * means(seed), 0.4)
    ends = partial(means, coupon=0.0, knock_in=None)  # Such a note pays 1 when it ends.
    assert_as_in_numpy(found.redemption, ends, 4e-3)
    assert_as_in_numpy(found.life, lambda seed: ends(seed) @ terms["payment_times"], 5e-3)
    assert found.redemption.value.sum() == approx(1)
    assert found.to_frame().index.tolist() == approx(terms["payment_times"])
    assert "chance of redemption" in str(found)
    heights = [[bar.get_height() for bar in axes.patches] for axes in found.plot().axes]
    np.testing.assert_allclose(heights, [found.redemption.value, found.amount.value])


@slow
def test_a_target_redemptions_first_period_ends_it_as_a_digital_pays():
    found = ja.cash_flows(ja.TargetRedemption([[0.5], [1]], 72, 10), OIL, METHOD, key=KEY)
    chance = oracle.black(80 * np.exp(-0.01), 82, 0.35**2 / 2, "digital_call")
    assert_agrees(found.redemption, [chance, 1 - chance], within=2e-3)


def fair_coupon_in_numpy(seed, vol_move=0.0):
    sample = plain.Paths(QUARTERS, *STOCKS, points=2**15, seed=seed)
    low, high = (
        sample.price(partial(plain.autocallable, **PHOENIX | {"coupon": x}), 0.0, vol_move)
        for x in (0, 1)
    )
    return (0.98 - low) / (high - low)


@slow
@essential
def test_the_fair_coupon_and_its_derivative():
    def coupon(market):
        found = ja.fair_coupon(ja.Autocallable(**PHOENIX), market, key=KEY, par=0.98)
        return found.value, found

    slopes, found = jax.jit(jax.grad(coupon, has_aux=True))(MARKET)
    assert_as_in_numpy(found, fair_coupon_in_numpy, 1e-3)
    slope, _ = plain.mean_and_error(
        lambda seed: (fair_coupon_in_numpy(seed, 0.03) - fair_coupon_in_numpy(seed, -0.03)) / 0.06
    )
    assert slopes.vol[0] == approx(slope, rel=0.1)


@slow
def test_the_error_of_a_fair_coupon_holds_its_scatter_and_its_bias():
    note, keys = ja.Autocallable(**PHOENIX), jax.random.split(KEY, 30)
    found = [ja.fair_coupon(note, MARKET, METHOD, key=key, par=0.98) for key in keys]
    values, errors = np.array([(x.value, x.stderr) for x in found]).T
    noise = np.mean([x.samples.std(ddof=1) / len(x.samples) ** 0.5 for x in found])
    assert 0.7 < values.std() / noise < 1.3
    assert np.mean(((values - plain.mean_and_error(fair_coupon_in_numpy)[0]) / errors) ** 2) < 1


@slow
def test_the_fair_participation_and_the_fair_strike():
    option = ja.PerformanceBasket([2.0], initial=80, payment_time=2.1)

    def participation(vol):
        market = ja.BlackScholes(80, vol, rate=0.04, dividend=0.06)
        return ja.fair_participation(option, market, key=KEY, protection=0.9, par=0.99)

    def by_black(vol):
        return (0.99 * np.exp(0.084) - 0.9) / oracle.black(np.exp(-0.04), 1, 2 * vol**2)

    assert_agrees(participation(0.35), by_black(0.35), 1e-9, within=1e-6)
    slope = oracle.slope(lambda x: by_black(0.35 + x), 1e-4)
    assert jax.grad(lambda x: participation(x).value)(0.35) == approx(slope, rel=1e-5)
    premium = np.exp(-0.084) * oracle.black(np.exp(-0.04), 1.2, 2 * 0.35**2)
    assert_agrees(ja.fair_strike(option, OIL, key=KEY, premium=premium), 1.2, 1e-6, within=1e-6)


@slow
def test_no_coupon_makes_a_note_that_has_ended_worth_par():
    with pytest.raises(ValueError, match="the value of a coupon of 1 is 0: no amount"):
        ja.fair_coupon(ja.Autocallable([-1, 1], 80, 1, fixings=[90]), OIL, METHOD, key=KEY)


@slow
def test_a_book_prices_each_note_on_its_own_assets():
    names = list("ABCDEF")
    wide = ja.BlackScholes(
        dict(zip(names, [7, 100, 8, 48, 9, 21], strict=True)),
        [1, 0.2, 1, 0.3, 1, 0.4],
        0.5,
        0.03,
        [0, 0.02, 0, 0, 0, 0.01],
    )
    initial, marks = [0, 100, 0, 48, 0, 21], np.array([0, 1, 0, 1, 0, 1])
    ranks = {"times": [1.0], "ranked": True, "weights": [0.5, 0.3, 0.2]}

    def trades(initial, marks):
        return [
            ja.Autocallable(**PHOENIX | {"initial": initial, "weights": marks}),
            ja.PerformanceBasket(**ranks, initial=initial, members=marks),
            ja.TargetRedemption([[0.5], [1]], 160, 20, weights=marks),
            ja.Lookback([0.5, 1], 160, weights=marks),
            ja.Barrier(
                ja.AsianBasket([0.5, 1], 160, weights=marks), 15, "down-and-out", on="worst"
            ),
        ]

    found = ja.price_book(trades(initial, marks), wide, METHOD, key=KEY)
    expected = ja.price_book(trades(STOCKS[0], np.ones(3)), MARKET, METHOD, key=KEY)
    assert not found.errors and not np.any(found.delta.value[:, ::2])
    assert_same(found.price, expected.price, within=0.02 * abs(expected.price.value))
    assert_same(jax.tree.map(lambda x: x[:, 1::2], found.delta), expected.delta)

    others = [ja.Autocallable(**PHOENIX | {"memory": False, "trigger": x}) for x in (0.9, 1.1)]
    with compilations() as compiled:
        ja.price_book(others, MARKET, METHOD, key=KEY)
    assert not [x for x in compiled if "simulate" in x or "evaluate" in x]


@pytest.mark.parametrize("index", [2, 6, 10])
def test_no_note_is_taken_for_a_jump_that_greeks_would_miss(index):
    kind, terms = VARIANTS[index]
    ((_, payment),) = kind(**terms).leaves()
    assert not may_jump(payment.terms(3).underlying, len(payment.terms(3).times), 3)


def test_labelled_terms_follow_the_market():
    market = ja.BlackScholes({"A": 100, "B": 50}, 0.2, 0.5)
    note = ja.Autocallable([-1, 1], {"B": 50, "A": 100}, 1, fixings={"A": [90], "B": [60]})
    ((_, flows),) = checked_payoff(dataclasses.replace(note, coupon=0.1), market).payments()
    assert flows.note.initial.tolist() == [100, 50] and flows.fixings.tolist() == [[90, 60]]


def autocallable(times=(0.5, 1), initial=100, trigger=1, **terms):
    return ja.Autocallable(times, initial, trigger, **terms)


def performance(times=(1,), **terms):
    return ja.PerformanceBasket(times, **{"initial": 100} | terms)


FAULTS = {
    r"times\[1\] is -0.25: this date is past, but its prices are missing": lambda: autocallable(
        [-0.5, -0.25, 1], fixings=[[90] * 3]
    ),
    r"times\[0\] is -0.5: this date is past": lambda: autocallable(
        [-0.5, -0.25, 1], fixings=[[90, np.nan, 90], [90] * 3]
    ),
    r"knock_in_times\[0\] is -0.1: this date is past": lambda: autocallable(
        knock_in=0.6, knock_in_times=[-0.1, 1]
    ),
    r"periods\[1\]\[0\] is -1: this date is past": lambda: ja.TargetRedemption(
        [[-2], [-1, 1]], 70, 5, fixings=[[71] * 3]
    ),
    r"initial_times\[0\] is -1": lambda: performance(initial=None, initial_times=[-1]),
    "in the future but has a row": lambda: autocallable(fixings=[[90] * 3]),
    "one column for each of 3": lambda: autocallable([-1, 1], fixings=[90]),
    r"initial has shape \(1,\)": lambda: autocallable(initial=[100]),
    r"initial\[1\] is 0: give a positive price": lambda: autocallable(initial=[1, 0, 1]),
    "trigger has 3 entries": lambda: autocallable(trigger=[1, 1, 1]),
    "trigger is nan": lambda: autocallable(trigger=np.nan),
    "repeats the date": lambda: autocallable([1, 1]),
    "give sorted times": lambda: autocallable([2, 1]),
    "without knock_in": lambda: autocallable(knock_in_times=[1]),
    "after the last of the times": lambda: autocallable(knock_in=0.6, knock_in_times=[2]),
    "on is 'best'": lambda: autocallable(on="best"),
    "memory is 'no'": lambda: autocallable(memory="no"),
    "cannot be negative": lambda: autocallable(weights=[1, -1, 1]),
    "at or after its date": lambda: autocallable(payment_times=[0.4, 1]),
    "periods is empty": lambda: ja.TargetRedemption([], 70, 5),
    "end one after another": lambda: ja.TargetRedemption([[2], [1]], 70, 5),
    "target is 0": lambda: ja.TargetRedemption([[1]], 70, 0),
    "last is 'some'": lambda: ja.TargetRedemption([[1]], 70, 5, last="some"),
    "give either initial": lambda: ja.PerformanceBasket([1]),
    "average in before": lambda: performance(initial=None, initial_times=[2]),
    "at least the floor": lambda: performance(floor=1.2, cap=1.1),
    "each of 3 ranks": lambda: performance(ranked=True, weights=[1, 0]),
    "goes to the ranks": lambda: performance(ranked=True, weights={"A": 1, "B": 0, "C": 0}),
    "number of members is 2": lambda: performance(ranked=True, weights=[1], members=[1, 1, 0]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        ja.price(FAULTS[message](), MARKET, key=KEY)


def test_a_percentage_for_a_share_gets_a_warning():
    with pytest.warns(UserWarning, match="trigger is 100, .* for 100% give 1$"):
        autocallable(trigger=100)
    with pytest.warns(UserWarning, match="for 130% give 1.3"):
        performance(cap=130)


@pytest.mark.parametrize("ask", [ja.cash_flows, ja.fair_coupon])
def test_only_a_note_has_cash_flows_and_a_coupon(ask):
    with pytest.raises(ValueError, match="note is a PerformanceBasket: give an Autocallable"):
        ask(performance(), MARKET, key=KEY)


@slow
def test_a_traced_note_that_fails_a_check_is_nan():
    def value(initial):
        return ja.fair_coupon(autocallable(initial=initial), OIL, METHOD, key=KEY).value

    assert np.isfinite(jax.jit(jax.vmap(value))(jnp.array([80.0, -80.0]))).tolist() == [True, False]
