"""An implied or fitted value is either right or reported as undetermined."""

import numpy as np
import optax
import oracle
import pytest
from support import KEY, approx

import jaxasian as ja

pytestmark = pytest.mark.usefixtures("unoptimized")

VOL = 0.33
MARKET = ja.BlackScholes(80, VOL, rate=0.04, dividend=0.04)


def sweep():
    """Seasoned averages with few days left, and vanillas with Black's price, over strikes."""
    for strike in np.arange(69, 92, 1.0):
        option = ja.AsianBasket(np.arange(-17, 4) / 365, strike, fixings=np.full(18, 80))
        yield option, float(ja.price(option, MARKET, key=KEY).value), (strike - 80) / 0.28
    for life in (2 / 365, 0.25, 8.0):
        for distance in np.arange(-9, 9.1, 1.5):
            strike = 80 * np.exp(distance * VOL * np.sqrt(life))
            quote = np.exp(-0.04 * life) * oracle.black(80, strike, VOL**2 * life)
            yield ja.AsianBasket([life], strike), quote, distance


@pytest.mark.slow
def test_implied_volatilities_across_strikes_and_maturities(x64):
    refused = 0
    for option, quote, distance in sweep():
        try:
            assert float(ja.implied_volatility(option, MARKET, quote, key=KEY)) == approx(
                VOL, abs=3e-3
            )
        except ValueError as error:
            assert "quote is" in str(error) and abs(distance) > 2
            refused += 1
    assert refused >= 10


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.1, 1.0, 2.5])
def test_calibrate_flags_what_it_misses(start, x64):
    def make(vol):
        return ja.BlackScholes(80, vol, rate=0.04, dividend=0.04)

    flagged = 0
    for option, quote, distance in list(sweep())[::2]:
        fit = ja.calibrate(make, start, [option], [quote], key=KEY, bounds=(0.01, 3))
        flagged += bool(fit.undetermined)
        if fit.converged and not fit.undetermined:
            assert float(fit.parameters) == approx(VOL, abs=0.04 * max(start, 0.25))
        assert abs(distance) > 1 or (fit.converged and not fit.undetermined)
    assert flagged >= 5


@pytest.mark.slow
def test_implied_correlations_across_strikes(x64):
    market, outcomes = ja.BlackScholes([100, 100], 0.2, 0.0), set()
    for strike in (0.3, 0.5, 0.7, 0.8, 0.9, 1.0, 1.1):
        call_on_mean = ja.AsianBasket([0.1], 100 * strike)
        forwards, covariance = oracle.moments([0.1], (100, 100), (0.2, 0.2), 0.3, 0.0, (0, 0))
        quote = oracle.by_quadrature(forwards / 2, covariance, 100 * strike, order=21)
        try:
            assert float(ja.implied_correlation(call_on_mean, market, quote, key=KEY)) == approx(
                0.3, abs=1e-2
            )
            outcomes.add("found")
        except ValueError:
            assert strike < 0.9
            outcomes.add("refused")
    assert outcomes == {"found", "refused"}


@pytest.mark.slow
def test_a_quote_on_the_flat_floor_of_the_price_is_refused():
    option = ja.AsianBasket(np.arange(-17, 4) / 365, 72, fixings=np.full(18, 80))
    with pytest.raises(ValueError, match="hardly depends on vol"):
        ja.implied_volatility(option, MARKET, ja.price(option, MARKET, key=KEY).value, key=KEY)


@pytest.mark.slow
def test_a_very_high_volatility_is_found_and_bounds_move_the_range():
    put, market = ja.AsianBasket([3 / 365], 15, kind="put"), ja.BlackScholes(30, 0.2)
    for vol in (3.5, 12.0):
        quote = oracle.black(30, 15, vol**2 * 3 / 365, "put")
        assert float(ja.implied_volatility(put, market, quote, key=KEY)) == approx(vol)
    with pytest.raises(ValueError, match=r"no vol from 0.5 to 10,"):
        ja.implied_volatility(put, market, quote, key=KEY, bounds=(0.5, 10))
    with pytest.raises(ValueError, match="low < high"):
        ja.implied_volatility(put, market, quote, key=KEY, bounds=(2, 1))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.02), 5, 0.5),
        optax.contrib.sam(optax.sgd(1e-3), optax.sgd(1e-4), opaque_mode=True),
        optax.contrib.sophia(0.02),
        optax.sm3(0.02),
    ],
    ids=["lookahead", "sam", "sophia", "sm3"],
)
def test_an_optimizer_with_its_own_calling_convention_is_refused_clearly(optimizer):
    call = ja.AsianBasket([1.0], 100, average="geometric")
    with pytest.raises(ValueError, match="optimizer cannot be driven by calibrate"):
        ja.calibrate(
            lambda v: ja.BlackScholes(100, v), 0.4, [call], [8], key=KEY, optimizer=optimizer
        )
