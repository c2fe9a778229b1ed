import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KEY, assert_same, basket, compilations, market

import jaxasian as ja
from jaxasian._samplers.sampler import Layout, as_one_set

slow, essential = pytest.mark.slow, pytest.mark.essential


def study(option=None, on=None, **options):
    return ja.convergence(option or basket(), on or market(), key=KEY, **options)


@slow
@essential
def test_each_size_is_what_a_call_with_so_many_points_gives():
    """A Latin hypercube of one size is not made of smaller ones, as Sobol points are."""
    samplers = ja.LatinHypercube(), ja.Sobol(2)
    found = study(greek="price", points=[32, 512], samplers=samplers, estimators=["simulation"])
    for sampler, estimates in zip(samplers, found.estimates.values(), strict=True):
        for points, estimate in zip(found.points, estimates, strict=True):
            method = ja.Simulation(ja.LT(), sampler, int(points), 32)
            expected = ja.price(basket(), market(), method, key=KEY)
            assert_allclose(estimate.samples, expected.samples, rtol=1e-6)
            assert_allclose(estimate.stderr, expected.stderr, rtol=1e-3)


def test_a_latin_hypercube_of_a_traced_size_has_one_point_in_each_stratum():
    @jax.jit
    def block(points, index):
        layout = as_one_set(Layout(3, 4, 4, 64), points)
        return ja.LatinHypercube().stream(np.uint32([1, 2]), layout)(index)

    for points in 4, 64:
        drawn = np.hstack([block(np.int32(points), x) for x in range(points // 4)])
        assert (np.sort(drawn // (2**32 // points)) == np.arange(points)).all()


@slow
def test_the_rates_are_those_of_theory_and_the_constructions_rank_as_in_the_paper():
    found = study(
        basket(times=np.arange(1, 25) / 24, time_weights=[1 / 24] * 24),
        greek="price",
        constructions=[ja.Cholesky(), ja.LT()],
        samplers=[ja.MonteCarlo(), ja.Sobol()],
        estimators=["simulation"],
    )
    rates, errors = found.rates, {name: x[-1] for name, x in found.errors.items()}
    assert abs(rates["simulation, LT, MonteCarlo"] - 0.5) < 0.1
    assert rates["simulation, LT, Sobol"] > 0.75
    assert 5 * errors["simulation, LT, Sobol"] < errors["simulation, Cholesky, Sobol"]
    assert 2 * errors["simulation, Cholesky, Sobol"] < errors["simulation, Cholesky, MonteCarlo"]


@slow
def test_ten_sizes_compile_no_more_than_one():
    def programs(points):
        jax.clear_caches()
        with compilations() as names:
            found = study(greek="rho", points=points)
        assert len(found.estimates) == 6 and len(found.seconds["pathwise"]) == len(points)
        return sorted(x for x in names if x != "jit(<lambda>)")  # That one tries options, once.

    assert programs([2**x for x in range(3, 13)]) == programs([2**12])


@slow
@pytest.mark.parametrize(
    ("option", "on", "greek"),
    [
        (basket(), market(), "gamma"),
        (ja.Autocallable([0.5, 1], [100, 90], 1.0, coupon=0.05, knock_in=0.7), market(), "vega"),
        (basket(), ja.LocalVolatility([100, 90], ja.SSVI(0.3, -0.6, 0.8), 0.4), "price"),
    ],
    ids=["gamma", "note", "smiles"],
)
def test_every_estimator_closes_in_on_what_is_reported(option, on, greek):
    found = study(option, on, greek=greek, points=[64, 2048])
    report = ja.price if greek == "price" else ja.greeks
    expected = getattr(reported := report(option, on, key=KEY), greek, reported)
    for name, (few, many) in found.estimates.items():
        assert_same(many, expected, within=0.25 * np.abs(expected.value).max())
        assert found.rates[name] > 0.2 and np.all(many.stderr <= few.stderr)


@slow
def test_malliavin_weights_of_any_width():
    found = study(points=[256], estimators=[ja.Malliavin(4), "Malliavin bare"])
    method = ja.Simulation(ja.LT(), ja.Sobol(), 256, 32)
    expected = ja.delta(basket(), market(), method, key=KEY, estimator=ja.Malliavin(4))
    assert list(found.estimates) == ["Malliavin of width 4", "Malliavin bare"]
    assert_allclose(found.estimates["Malliavin of width 4"][0].samples, expected.samples)


def test_the_table_the_frame_and_the_plot():
    def vega(error):
        return ja.Estimate(np.array([3.0, 4]), error * np.array([1.0, 7])).labelled(("Oil", "Gas"))

    estimates = {"$quick_$": [vega(1.0), vega(0.25)], "exact": [vega(0.0)] * 2}
    found = ja.Convergence("vega", np.array([64, 256]), estimates, dict.fromkeys(estimates, (1, 4)))
    assert_allclose(found.errors["$quick_$"], [5, 1.25])
    assert_allclose(list(found.rates.values()), [1, np.nan])
    row = found.to_frame().loc["$quick_$", 256, "Gas"]
    assert_allclose(row[["value", "stderr", "seconds", "rate"]], [4, 1.75, 4, 1])
    assert "5.0e+00   1.2e+00   1.00" in str(found)
    figure = found.plot()
    figure.canvas.draw()
    assert_allclose(figure.axes[1].lines[0].get_xydata(), [[1, 5], [4, 1.25]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": [100]}, "give powers of two"),
        ({"points": []}, "give powers of two"),
        ({"points": [2**31]}, "give powers of two"),
        ({"points": "many"}, "give powers of two"),
        ({"greek": "vanna"}, "choose one of 'price', 'delta'"),
        ({"replications": 1}, "replications"),
        ({"samplers": [ja.LT()]}, "an entry of samplers"),
        ({"constructions": ja.LT()}, "give a list"),
        ({"estimators": []}, "estimators is empty"),
        ({"estimators": ["adjoint"]}, "choose one of 'conditional', 'pathwise'"),
        ({"estimators": ["pathwise"], "greek": "gamma"}, "does not apply, since a payoff's second"),
        ({"estimators": [ja.Malliavin(4)], "greek": "vega"}, "only deltas"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        study(**options)
