"""Budgets on the size of the main programs, since the time to compile one grows with it."""

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from support import KEY, documented

import jaxasian as ja
from jaxasian._base import devices

MONTHS = np.arange(1, 13) / 12
CALL = ja.AsianBasket(MONTHS, 100)
BARRIER = ja.Barrier(CALL, 125, "up-and-out", rebate=1)
NOTE = documented("architecture.md").Autocallable(MONTHS, 105, 1)
LOGNORMAL = ja.BlackScholes([100, 100], [0.3, 0.2], 0.4, 0.04)
SMILES = ja.LocalVolatility([100, 100], [ja.SSVI(x, -0.6, 0.8) for x in (0.3, 0.2)], 0.4, 0.04)
slow = [pytest.mark.slow, pytest.mark.essential]


def equations(program):
    """Count an inner program each time that it is called, as the compiler does."""
    inner = (x for equation in program.eqns for x in jaxprs_in_params(equation.params))
    return len(program.eqns) + sum(map(equations, inner))


@pytest.mark.parametrize(
    ("function", "option", "market", "budget"),
    [
        pytest.param(ja.price, CALL, LOGNORMAL, 2_100, id="lognormal price"),
        pytest.param(ja.greeks, CALL, LOGNORMAL, 6_700, id="lognormal Greeks", marks=slow),
        pytest.param(ja.price, CALL, SMILES, 6_500, id="price", marks=slow),
        pytest.param(ja.greeks, CALL, SMILES, 11_100, id="Greeks", marks=slow),
        pytest.param(ja.price, BARRIER, SMILES, 7_200, id="barrier's price"),
        pytest.param(ja.greeks, BARRIER, SMILES, 21_000, id="barrier's Greeks", marks=slow),
        pytest.param(ja.price, NOTE, SMILES, 6_000, id="note's price", marks=slow),
        pytest.param(ja.greeks, NOTE, SMILES, 19_200, id="note's Greeks", marks=slow),
    ],
)
def test_a_call_stays_within_its_budget(function, option, market, budget):
    """Each budget is about a tenth above the count on the version of JAX that needs most."""
    with devices.schedule("cpu"):
        program = jax.make_jaxpr(lambda key: function(option, market, key=key))(KEY)
    assert equations(program.jaxpr) <= budget


def test_a_contract_of_more_dates_needs_no_more_equations():
    def size(dates):
        option = type(NOTE)(np.arange(1, dates + 1) / dates, 105, 1)
        with devices.schedule("cpu"):
            program = jax.make_jaxpr(lambda key: ja.price(option, LOGNORMAL, key=key))(KEY)
        return equations(program.jaxpr)

    assert size(96) <= 1.1 * size(12)
