"""The Greeks of a function that jumps never look exact."""

import jax
import jax.numpy as jnp
import pytest
from support import KEY, TIMES, market

import jaxasian as ja

pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.filterwarnings("error")]
SMALL = ja.Simulation(ja.Cholesky(), ja.MonteCarlo(), 64, 2)


def knock_out(prices):
    return jnp.where(prices.mean(axis=1).max() < 125, prices.mean(), 0.0)


def kink(prices):
    return jnp.where(prices[-1, 0] > prices[-1, 1], prices[-1, 0], prices[-1, 1])


def option(function):
    return ja.PathOption(TIMES, function, 95)


def test_the_price_is_silent_and_the_delta_is_not():
    assert ja.price(option(knock_out), market(), SMALL, key=KEY).converged
    with pytest.warns(UserWarning, match="jumps, by as much as"):
        assert not ja.delta(option(knock_out), market(), SMALL, key=KEY).converged.any()


@pytest.mark.slow
@pytest.mark.essential
def test_a_kink_that_is_written_as_a_choice_is_no_jump():
    assert ja.delta(option(kink), market(), SMALL, key=KEY).converged.all()


@pytest.mark.slow
@pytest.mark.essential
@pytest.mark.parametrize(
    ("transform", "message"), [(lambda f: f, "jumps, by"), (jax.jit, "whether it jumps")]
)
def test_a_gradient_of_the_price_gets_the_warning(transform, message):
    def price(spot):
        return ja.price(option(knock_out), market(spot), SMALL, key=KEY).value

    with pytest.warns(UserWarning, match=message):
        transform(jax.grad(price))(jnp.array([100.0, 90.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.round(x.mean()),
        lambda x: x[-1, x[0].argmax()],
        lambda x: 30.0 * (x > 99).sum(),
    ],
    ids=["round", "argmax", "count"],
)
def test_other_jumps_and_books(function):
    with pytest.warns(UserWarning, match="jumps, by"):
        ja.price_book([option(function)], market(), SMALL, key=KEY)
