import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from support import KEY, SIMULATION, assert_agrees, basket, market

import jaxasian as ja
from jaxasian._estimators import greeks as all_greeks
from jaxasian._pricing.estimators import Subject

slow, essential = pytest.mark.slow, pytest.mark.essential
GREEKS = "delta", "gamma", "vega", "rho", "theta", "correlation"
QUARTERS = np.arange(1, 5) / 4
SMALL = ja.Simulation(ja.LT(), ja.Sobol(), 512, 16)
NOTE = ja.Autocallable(QUARTERS, [100, 90], 1.0, coupon=0.02, coupon_barrier=0.8, knock_in=0.7)
CAPPED = ja.PathOption([1], lambda p: jnp.minimum(p[-1, 0], 120), 100)


def check(option, on=None, **options):
    return ja.cross_check(option, on or market(), key=KEY, simulation=SIMULATION, **options)


@slow
@pytest.mark.parametrize(
    ("option", "on"),
    [
        (basket(), None),
        (basket(5, [1, -1], kind="put"), None),
        (basket(kind="digital_call"), None),
        (basket(20), None),
        (basket(400), None),
        (basket(-1), None),
        (basket(), market(vol=(0, 0))),
    ],
    ids=["call", "spread", "digital", "deep in", "far out", "certain", "no volatility"],
)
def test_right_estimators_agree(option, on):
    result = check(option, on)
    assert result.agrees, result


@slow
def test_a_wrong_estimator_is_caught_even_inside_its_own_error_bar():
    """Sharing paths makes a difference far more accurate than either side."""

    def biased(option, on, key):
        right = ja.delta(option, on, SIMULATION, key=key, estimator=ja.Malliavin(0.0))
        bias = right.stderr / 2
        return ja.Estimate(right.value + bias, right.stderr, samples=right.samples + bias[:, None])

    assert not check(basket(), estimators={"biased": biased}).agrees


@slow
@essential
def test_an_estimator_that_forgets_to_discount_is_caught_and_named():
    def undiscounted(option, on, key):
        right = ja.delta(option, on, key=key)
        return ja.Estimate(right.value * np.exp(0.036), right.stderr)

    result = check(basket(), estimators={"undiscounted": undiscounted})
    assert not result.agrees
    assert "DISAGREE" in str(result) and "against undiscounted" in str(result)


@slow
@essential
def test_frame_plot_and_notebook_views():
    result = check(basket())
    frame = result.to_frame()
    assert frame.loc[("pathwise", 1), "value"] == result.estimates["pathwise"].value[1]
    assert frame.loc[("pathwise", 0), "z vs conditional"] == -result.z["conditional", "pathwise"][0]
    assert len(result.plot().axes[0].containers) == 6
    assert "<td>finite differences</td>" in result._repr_html_()


def test_the_table_leaves_out_an_asset_that_is_not_used():
    deltas = ja.Estimate(np.array([0.0, 0.5]), np.array([0.0, 0.01])).labelled(("Idle", "Used"))
    z = {("a", "b"): np.zeros(2)}
    text = repr(ja.CrossCheck({"a": deltas, "b": deltas}, {"a": 1.0, "b": 1.0}, z, 4.0))
    assert "Used" in text and "Idle" not in text


@slow
@pytest.mark.parametrize("greek", [*GREEKS[1:], "dividend"])
@pytest.mark.parametrize("kind", ["call", "digital_call"])
def test_every_estimator_finds_margrabes_and_blacks_greeks(greek, kind):
    """The formula is differentiated here, so that no estimator of the library is the reference."""

    def formula(spot, vol, correlation, rate, dividend, time):
        life, forwards = 1 - time, spot * jnp.exp((rate - dividend) * (1 - time))
        # Beside an option to exchange there is a forward, so that rho is not 0.
        deviation = jnp.sqrt(life * (vol @ vol - 2 * correlation * vol.prod()))
        d = jnp.log(forwards[0] / forwards[1]) / deviation + deviation / 2
        cdf = jax.scipy.stats.norm.cdf
        exchange = forwards[0] * cdf(d) - forwards[1] * cdf(d - deviation)
        odds = cdf(d - deviation / 2 - life * (vol[0] ** 2 - vol[1] ** 2) / (2 * deviation))
        return jnp.exp(-rate * life) * (exchange + forwards[1] - 90 if kind == "call" else odds)

    inputs = jnp.array([100.0, 90]), jnp.array([0.3, 0.2]), 0.4, 0.03, jnp.array([0.01, 0.02]), 0.0
    place = ["gamma", "vega", "correlation", "rho", "dividend", "theta"].index(greek)
    expected = (jax.hessian if greek == "gamma" else jax.grad)(formula, place)(*inputs)
    expected *= 1 - np.eye(2) if greek == "correlation" else 1
    option = ja.AsianBasket([1.0], 0, weights=[1, -1], kind=kind)
    if kind == "call":
        option = ja.Strip([option, ja.AsianBasket([1.0], 90, weights=[0, 1], kind="forward")])
    result = ja.cross_check(option, market(), key=KEY, greek=greek)
    assert result.agrees and len(result.estimates) >= 5
    for name, estimate in result.estimates.items():
        rough = name == "likelihood ratio" or (kind != "call" and name == "finite differences")
        most = (1.0 if rough else 0.05) * np.abs(expected).max()
        assert_agrees(estimate, expected, 1e-9, within=most)


@slow
@pytest.mark.parametrize(
    "greek", [pytest.param(x, marks=[essential] * (x in ("gamma", "theta"))) for x in GREEKS]
)
def test_a_bias_of_two_percent_in_what_greeks_reports_is_caught(greek, monkeypatch):
    def biased(*arguments):
        found = named(*arguments)
        return found | {greek: 1.02 * found[greek]}

    right, named = ja.cross_check(basket(), market(), key=KEY, greek=greek), all_greeks._named
    assert right.agrees and right.resolution < 0.01
    reported = getattr(ja.greeks(basket(), market(), key=KEY), greek)
    np.testing.assert_array_equal(right.estimates["conditional"].value, reported.value)

    @ja.extend.choice
    class Faulty(all_greeks.AllGreeks):
        """A new class, so that the faulty program is not mistaken for the right one."""

    monkeypatch.setattr(all_greeks, "_named", biased)
    monkeypatch.setattr("jaxasian._pricing.estimators.AllGreeks", Faulty)
    wrong = ja.cross_check(basket(), market(), key=KEY, greek=greek)
    accusers = [b for (a, b), z in wrong.z.items() if abs(z).max() > wrong.threshold]
    assert not wrong.agrees and "(conditional against" in str(wrong)
    assert {"Malliavin localized", "finite differences"} <= set(accusers)


@slow
@pytest.mark.parametrize(
    ("option", "on", "wrong", "truth"),
    [
        (
            ja.AsianBasket([1, 1], 100),
            ja.Heston(100, 0.04, 0.5, 0.04, 1, -0.9),
            ja.Estimate(0.0481, 0.0007),
            0.0300,
        ),
        pytest.param(
            CAPPED,
            ja.BlackScholes(100, 0.3),
            ja.Estimate(0.0131493, 1e-7),
            (norm.pdf(0.15) - norm.pdf(0.15 - np.log(1.2) / 0.3)) / 30,
            marks=essential,
        ),
    ],
    ids=["kernels wider than the density's peak", "a kink that is missed"],
)
def test_gammas_that_once_hid_their_bias_are_caught_by_two_estimators(option, on, wrong, truth):
    result = ja.cross_check(
        option, on, key=KEY, greek="gamma", estimators={"old": lambda *_: wrong}
    )
    alarms = {pair for pair, z in result.z.items() if abs(z).max() > result.threshold}
    assert {("finite differences", "old"), ("likelihood ratio", "old")} <= alarms
    assert all("old" in pair for pair in alarms)
    assert_agrees(result.estimates["finite differences"], truth, 5e-5, within=0.03 * truth)


@slow
def test_false_alarms_are_as_rare_as_their_stated_chance(monkeypatch):
    """A chance of one in a thousand would need too many checks, so here it is one in five."""
    monkeypatch.setattr("jaxasian._pricing.cross_check._FALSE_ALARMS", 0.2)
    checks = [
        ja.cross_check(basket(), market(), key=key, greek=greek, simulation=SMALL)
        for greek in ("vega", "theta")
        for key in jax.random.split(jax.random.key(7), 100)
    ]
    assert 0 < sum(not x.agrees for x in checks) <= 0.2 * len(checks)


def smiles():
    return ja.LocalVolatility([100, 90], [ja.SSVI(x, -0.6, 0.8) for x in (0.3, 0.2)], 0.4, 0.03)


def abroad(convention):
    dollar = {"USD": ja.ExchangeRate(1.0, vol=0.1, rate=0.02)}
    return ja.MultiCurrency(market(), dollar, "USD", [[-0.3], [0.2]], convention=convention)


def futures():
    curve = {"short_vol": 0.4, "long_vol": 0.2, "mean_reversion": 1, "correlation": 0.3}
    return ja.Futures([ja.FuturesCurve([0.5, 1.3], [x, x + 1], **curve) for x in (100, 90)], 0.7)


COMBINATIONS = {
    "note": (lambda: (NOTE, market()), GREEKS),
    "barrier": (lambda: (ja.Barrier(basket(), 125, "up-and-out"), market()), ["gamma", "vega"]),
    "smiles": (lambda: (basket(), smiles()), ["gamma", "theta"]),
    "note under smiles": (lambda: (NOTE, smiles()), ["vega"]),
    "Heston": (lambda: (basket(), ja.Heston([100, 90], 0.04, 2, 0.05, 0.5, -0.6, 0.4)), ["vega"]),
    "futures": (lambda: (basket(), futures()), ["gamma", "theta"]),
    "mixture": (
        lambda: (basket(), ja.Mixture([market(), market(vol=(0.5, 0.4))], [0.7, 0.3])),
        ["vega"],
    ),
    "quanto": (lambda: (basket(), abroad("quanto")), ["vega", "correlation"]),
    "composite": (lambda: (basket(), abroad("composite")), ["gamma"]),
    "cash dividends": (
        lambda: (basket(), market(dividend=ja.CashDividends([0.5], [3]))),
        ["rho", "theta"],
    ),
    "perfect correlation": (lambda: (basket(), market(correlation=1.0)), ["correlation"]),
    "an asset that is not used": (lambda: (basket(weights=(1, 0)), market()), ["gamma", "vega"]),
}


@slow
@pytest.mark.parametrize(
    ("name", "greek"),
    [
        pytest.param(name, greek, marks=[essential] * ((name, greek) == ("note", "vega")))
        for name, (_, greeks) in COMBINATIONS.items()
        for greek in greeks
    ],
)
def test_other_markets_and_contracts_have_two_independent_estimators(name, greek):
    result = ja.cross_check(*COMBINATIONS[name][0](), key=KEY, greek=greek)
    assert {"finite differences", "likelihood ratio"} <= set(result.estimates)
    assert result.agrees and result.resolution < (1 if greek == "gamma" else 0.3), result


@slow
def test_a_sticky_delta_is_blacks_by_every_estimator():
    call, on = ja.AsianBasket([1.0], 100), ja.LocalVolatility(100, ja.SSVI(0.2, -0.6, 0.8))
    result = ja.cross_check(call, on, key=KEY, sticky="strike")
    for estimate in result.estimates.values():
        assert_agrees(estimate, norm.cdf(0.1), 1e-3, within=0.015)


@slow
@pytest.mark.parametrize("greek", ["gamma", "vega", "theta"])
def test_float32_raises_no_alarm_and_still_resolves_two_percent(greek):
    with jax.enable_x64(False):
        result = ja.cross_check(basket(), market(), key=KEY, greek=greek)
    assert result.agrees and result.resolution < 0.02


WEIGHTS = {"Malliavin localized", "Malliavin bare"}


@pytest.mark.parametrize(
    ("option", "for_vega", "for_gamma"),
    [
        (basket(), set(), {"pathwise"}),
        (basket(kind="digital_put"), {"pathwise"}, {"pathwise"}),
        (
            ja.Barrier(basket(), 125, "up-and-out"),
            {"pathwise", "Malliavin bare"},
            {"pathwise", *WEIGHTS},
        ),
        (CAPPED, WEIGHTS, {"pathwise", *WEIGHTS}),
        (NOTE, {"pathwise", *WEIGHTS}, {"pathwise", *WEIGHTS}),
    ],
    ids=["call", "digital", "barrier", "kink", "note"],
)
def test_each_estimator_runs_or_is_left_out_with_a_reason(option, for_vega, for_gamma):
    for greek, expected in ("vega", for_vega), ("gamma", for_gamma):
        subject = Subject.of(greek, option, market())
        run, left_out = set(subject.independent(SMALL)), subject.left_out()
        assert set(left_out) == expected and all(left_out.values()) and not run & expected
        assert run | expected >= {"pathwise", *WEIGHTS, "finite differences", "likelihood ratio"}


@slow
def test_one_asset_has_no_correlation_to_compare():
    result = ja.cross_check(CAPPED, ja.BlackScholes(100, 0.3), key=KEY, greek="correlation")
    assert len(result.estimates) == 1 and "nothing to compare" in str(result)
    assert "no pair of assets" in result.left_out["finite differences"]


def test_pairs_are_listed_once_in_the_table_and_the_frame():
    gamma = ja.Estimate(np.array([[4.0, 1], [1, 2]]), np.full((2, 2), 0.03))
    gamma = gamma.labelled(("Oil", "Gas"), ("Oil", "Gas"))
    other = dataclasses.replace(gamma, stderr=np.full((2, 2), 0.04))
    z = {("a", "b"): np.array([[0.0, 1], [1, 2]])}
    result = ja.CrossCheck({"a": gamma, "b": other}, {"a": 1, "b": 1}, z, 4.0, greek="gamma")
    frame = result.to_frame().loc["b"]
    assert frame["z vs a"].to_dict() == {"Oil, Oil": 0, "Oil, Gas": -1, "Gas, Gas": -2}
    assert "Gas, Oil" not in str(result) and "resolves about 5% of the gamma" in str(result)
    assert len(result.plot().axes[0].get_xticklabels()) == 3


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="greek is 'vanna': choose one of 'delta', 'gamma'"):
        ja.cross_check(basket(), market(), key=KEY, greek="vanna")
    with pytest.raises(ValueError, match="call it outside jit"):
        jax.jit(lambda x: ja.cross_check(basket(), x, key=KEY))(market())


@slow
def test_an_estimator_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"estimators\['mine'\] must return .* shape \(2,\)"):
        check(basket(), estimators={"mine": lambda *_: ja.Estimate(1.0, 0.1)})


@slow
@pytest.mark.parametrize("strike", [135, 170])
def test_no_alarm_is_raised_where_few_paths_reach_the_strike(strike):
    """Of all the paths of a check, about a hundred and about two end in the money."""
    for greek in "gamma", "vega":
        for key in jax.random.split(jax.random.key(3), 10):
            result = ja.cross_check(
                basket(strike), market(), key=key, greek=greek, simulation=SMALL
            )
            assert result.agrees, result


@slow
def test_a_note_has_errors_on_a_mixture_whose_scenarios_are_sampled():
    vols, chances = [[0.15] * 8, [0.35] * 8], [[0.6] * 8, [0.4] * 8]
    on = ja.Mixture.from_asset_scenarios([100.0] * 8, vols, chances, correlation=0.4)
    note = ja.Autocallable([1.0], 100, 1.0, coupon=0.1, weights=[1] + [0] * 7)
    expected = 1 + 0.1 * (0.6 * norm.cdf(-0.075) + 0.4 * norm.cdf(-0.175))
    assert_agrees(ja.price(note, on, SMALL, key=KEY), expected, within=2e-3)
