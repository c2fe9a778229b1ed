"""Names stay with their numbers under JAX's transformations and under `dataclasses.replace`."""

import dataclasses
import inspect
import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from support import KEY

import jaxasian as ja

pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.filterwarnings("error")]

SPOT, VOL = {"Brent": 82.0, "WTI": 60.0, "Gas": 75.0}, {"Brent": 0.3, "WTI": 0.5, "Gas": 0.7}
AB, BA = ("Brent", "WTI"), ("WTI", "Brent")


def pick(table, names):
    return {name: table[name] for name in names}


def market(names, named=True):
    spot = pick(SPOT, names)
    return ja.BlackScholes(spot if named else [*spot.values()], [VOL[x] for x in names], 0.5)


def call(names, named=True):
    """A call on Brent alone."""
    weights = {name: 1.0 * (name == "Brent") for name in names}
    return ja.AsianBasket(
        [1.0], 80, weights=weights if named else [*weights.values()], average="geometric"
    )


def black(spot=82.0, vol=0.3):
    high = np.log(spot / 80) / vol + vol / 2
    return spot * norm.cdf(high) - 80 * norm.cdf(high - vol)


def value(option, market):
    return ja.price(option, market, key=KEY).value


def same_numbers(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert_array_equal(x, y)


def bumped(record):
    name = "spot" if hasattr(record, "spot") else "weights"
    return replace(record, **{name: getattr(record, name) * 1})


def squares(record):
    return sum((leaf**2).sum() for leaf in jax.tree.leaves(record)) / 2


def carry(step):
    return lambda state, _: (step(state), None)


def batched(step):
    def mapped(record):
        stacked = jax.tree.map(lambda x: jnp.stack([x, x]), record)
        return jax.tree.map(lambda x: x[0], jax.vmap(step)(stacked))

    return mapped


# Each makes, of a function that returns a record as it was, another such function.
WRAPPERS = [
    jax.jit,
    batched,
    lambda step: lambda x, body=carry(step): jax.lax.scan(body, x, length=2)[0],  # noqa: B008
    lambda step: jax.grad(lambda x: squares(step(x))),
    lambda step: lambda x: step(bumped(x)),
    lambda step: lambda x: jax.tree.map(lambda a, b: (a + b) / 2, x, step(x)),
]


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(x, marks=pytest.mark.slow) for x in range(6, 60))]
)
def test_any_chain_of_transformations_keeps_each_name_with_its_numbers(seed):
    """One chain meets inputs in several orders, labelled or not, so that its caches are in play."""
    random, chain = np.random.default_rng(seed), lambda x: x
    for index in random.integers(len(WRAPPERS), size=3):
        chain = WRAPPERS[index](chain)
    orders = list(itertools.permutations(SPOT))
    for named in random.permutation([True, True, False]):
        first, second = (orders[i] for i in random.integers(len(orders), size=2))
        option, on = chain(call(first if named else second, named)), chain(market(second, named))
        assert on.names == (second if named else None)
        assert_allclose(value(option, on), black(), rtol=1e-12)


@pytest.mark.parametrize("first", [True, False], ids=["named first", "unnamed first"])
def test_a_nested_jit_is_right_whatever_it_has_seen_before(first):
    inner = jax.jit(value)
    inner(call(AB, first), market(AB, first))
    outer = jax.jit(inner)
    for option, on in (call(AB), market(BA)), (call(AB, False), market(AB, False)):
        assert_allclose(outer(option, on), black(), rtol=1e-12)


def test_a_bump_sends_the_delta_to_the_right_asset():
    on = market(BA)
    deltas = jax.grad(lambda spot: value(call(AB), replace(on, spot=spot)))(on.spot + 0)
    assert_allclose(deltas, [0, norm.cdf(np.log(82 / 80) / 0.3 + 0.15)], atol=1e-12)


def test_two_orders_are_never_mixed():
    assert jax.tree.structure(market(AB)) != jax.tree.structure(market(BA))
    by_vol = ja.BlackScholes([60, 82], ja.Piecewise([1], [pick(VOL, BA)]), 0.5)
    by_spot = ja.BlackScholes(pick(SPOT, AB), ja.Piecewise([1], [[0.3, 0.5]]), 0.5)
    for pair in (market(AB), market(BA)), (call(AB), call(BA)), (by_vol, by_spot):
        with pytest.raises(ValueError, match="Brent"):
            jax.tree.map(jnp.add, *pair)


def test_unlabelled_input_still_pairs_with_labelled_input():
    assert jax.tree.map(jnp.add, market(BA), market(BA, False)).names == BA
    with pytest.warns(UserWarning, match="by position"):
        assert jax.tree.map(jnp.add, market(BA, False), market(BA)).names is None


def test_a_labelled_contract_on_a_market_without_names_gets_a_warning():
    with pytest.warns(UserWarning, match="market has no names.*'Brent', 'WTI'") as caught:
        value(call(AB), market(BA, False))
    assert caught[0].filename == __file__


def first_spot(on):
    return on.spot[0]


def exported(on):
    data = jax.export.export(jax.jit(first_spot))(on).serialize()
    return jax.export.deserialize(data).call


@pytest.mark.parametrize("make", [exported, lambda on: jax.jit(first_spot).lower(on).compile()])
def test_a_program_that_cannot_be_traced_again_warns_or_refuses(make):
    with pytest.warns(UserWarning, match="ignores them"):
        assert make(market(AB, False))(market(BA)) == 60
    named = make(market(AB))
    assert named(market(AB)) == 82
    with pytest.raises((ValueError, TypeError), match="WTI"):
        named(market(BA))


def curve(price):
    return ja.FuturesCurve([1.0], [price], short_vol=0.3)


def ordered(table, names):
    return [table[name] for name in names]


def scenarios(names):
    return [
        ja.BlackScholes(pick(SPOT, names), np.multiply(x, ordered(VOL, names)), 0.5) for x in (1, 2)
    ]


def currencies(names, order=("USD", "EUR")):
    rates = {"USD": ja.ExchangeRate(0.75, 0.1), "EUR": ja.ExchangeRate(0.85, 0.2)}
    cross = {"Brent": {"USD": 0.1, "EUR": 0.2}, "WTI": {"USD": 0.3, "EUR": 0.4}}
    table, quoted = (
        [ordered(cross[x], order) for x in names],
        ordered({"Brent": "USD", "WTI": None}, names),
    )
    return ja.MultiCurrency(
        market(names), pick(rates, order), quoted, table, convention="quanto", rate_correlation=0.1
    )


def steps(names):
    return ja.Piecewise([0.5, 1], [ordered(VOL, names)] * 2)


# Only the field that is replaced has labels. All others are in its order.
REPLACED = {
    "constants": ("spot", market),
    "curves": (
        "spot",
        lambda x: ja.BlackScholes(
            pick(SPOT, x),
            ja.ExponentialDecay(ordered(VOL, x), 0.2, 1.0),
            0.5,
            dividend=ja.CashDividends([0.5], [ordered(VOL, x)], steps(x)),
        ),
    ),
    "forwards": (
        "spot",
        lambda x: ja.BlackScholes.from_forwards(
            pick(SPOT, x), [1], [np.add(ordered(SPOT, x), 1)], vol=steps(x), correlation=0.5
        ),
    ),
    "smiles": (
        "spot",
        lambda x: ja.LocalVolatility(pick(SPOT, x), [ja.SSVI(VOL[i], 0, 0) for i in x], 0.5),
    ),
    "futures": (
        "curves",
        lambda x: ja.Futures(
            {i: curve(SPOT[i]) for i in x}, np.cos(np.subtract.outer(*[ordered(VOL, x)] * 2))
        ),
    ),
    "mixture": (
        "markets",
        lambda x: ja.Mixture(scenarios(x), [ordered(VOL, x), 1 - np.array(ordered(VOL, x))]),
    ),
    "mixture dynamics": (
        "spot",
        lambda x: ja.LocalVolatility.from_mixture(ja.Mixture(scenarios(x), [0.5, 0.5])),
    ),
    "currencies": ("market", currencies),
}


@pytest.mark.parametrize("name", REPLACED)
def test_what_is_kept_follows_its_asset_into_another_order(name):
    field, build = REPLACED[name]
    before = AB if name == "currencies" else tuple(SPOT)
    wanted = build(after := (*before[1:], before[0]))
    moved = replace(build(before), **{field: getattr(wanted, field)})
    assert moved.names == after
    same_numbers(moved, wanted)
    assert getattr(moved, "quoted_in", None) == getattr(wanted, "quoted_in", None)


def test_correlations_follow_their_currencies():
    wanted = currencies(AB, ("EUR", "USD"))
    rates = dict(zip(wanted.currencies, wanted.exchange_rates, strict=True))
    same_numbers(replace(currencies(AB), exchange_rates=rates), wanted)


def test_new_unlabelled_values_are_in_the_new_order():
    same_numbers(replace(market(AB), spot=pick(SPOT, BA), vol=[0.5, 0.3]), market(BA))
    same_numbers(replace(market(AB), spot=market(AB).spot * 1, vol=pick(VOL, BA)), market(AB))
    assert replace(market(AB), spot=[1, 2, 3], vol=0.2).names is None
    assert replace(market(AB), spot={"X": 1, "Y": 2}).names == ("X", "Y")


def test_a_scenario_in_another_order_is_moved_whole():
    mixture = ja.Mixture([market(AB), market(BA)], [0.5, 0.5])
    same_numbers(*mixture.markets)


def test_what_cannot_follow_its_asset_is_refused_or_gets_a_warning():
    opaque = replace(market(AB), vol=ja.FunctionCurve(lambda vol, t: vol, [0.3, 0.5]))
    with pytest.raises(ValueError, match="vol is a FunctionCurve without labels"):
        replace(opaque, spot=pick(SPOT, BA))
    with pytest.warns(UserWarning, match="'WTI' gets another's"):
        replace(market(AB), spot=pick(SPOT, ("WTI", "Gas")))


def test_bumped_curves_keep_their_names():
    for labelled, field in (
        (ja.Piecewise([1], [pick(VOL, BA)]), "values"),
        (ja.ExponentialDecay(pick(VOL, BA), 0.2, 1), "initial"),
        (ja.FunctionCurve(lambda vol, t: vol, ja.transforms.positive(pick(VOL, BA))), "parameters"),
    ):
        moved = replace(labelled, **{field: getattr(labelled, field) * 1})
        assert_array_equal(replace(market(AB), vol=moved).vol(0.0), labelled(0.0)[::-1])


def test_futures_contracts_keep_their_names_and_their_order():
    strip = ja.FuturesCurve([0.1, 0.2], {"May": 80, "Jun": 70}, short_vol=0.3)
    assert replace(strip, prices=strip.prices * 1).labels == ("May", "Jun")
    assert_array_equal(replace(strip, prices={"Jun": 71, "May": 81}).prices, [81, 71])
    futures = ja.Futures({"WTI": strip, "Brent": strip}, 0.5)
    assert replace(futures, curves=[replace(x) for x in futures.curves]).names == BA
    assert ja.Futures(futures.curves, 0.9).names == BA
    assert ja.Futures((strip, strip), 0.9).names is None


def test_names_add_no_field_and_no_argument():
    fields = [field.name for field in dataclasses.fields(market(AB))]
    assert (
        fields
        == [*inspect.signature(ja.BlackScholes).parameters]
        == [*dataclasses.asdict(market(AB))]
    )


def test_one_traced_array_can_serve_markets_in_two_orders():
    def both(spot):
        return [replace(market(names), spot=spot) for names in (AB, BA)]

    first, second = jax.jit(both)(jnp.array([1.0, 2.0]))
    assert (first.names, second.names) == (AB, BA)
    assert_array_equal(first.spot, second.spot)
