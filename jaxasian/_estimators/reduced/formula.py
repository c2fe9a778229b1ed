"""Pricing a reduced problem without any path, by the mean of its controls."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxasian._base.numerics import matmul
from jaxasian._estimators.method import Estimator
from jaxasian._estimators.reduced.problem import Reduced
from jaxasian._estimators.reduced.remainder import Components, Remainder
from jaxasian._estimators.reduced.sampling import RARE


def estimator(reduced: Reduced) -> Estimator:
    """Expand a call or a put to second order, and take that order's term as the error.

    This bounds the miss only if the average rises along the integrated direction on every path, and
    the controls have not been faded out. Otherwise the error is as large as the option.
    """
    # No paths would make up for a faded first order.
    reduced = reduced._replace(controls=reduced.controls._replace(linear=jnp.ones(())))
    still = Components(jnp.zeros((len(reduced.sizes), 1)), jnp.ones(1), jnp.zeros(()))

    def second_order(strike_weight: Array) -> tuple[Array, Remainder]:
        moved = reduced._replace(strike_weight=strike_weight)
        remainder = Remainder.on(moved, still, jnp.zeros((1, 1, 1)), jnp.zeros((1, 1)))
        return matmul(remainder.expansion.bends, remainder.expansion.variances), remainder

    strike, controls = (reduced.strike_weight,), reduced.controls
    term, slope, remainder = jax.jvp(second_order, strike, strike, has_aux=True)
    error = abs(term) + RARE * abs(reduced.volatility)
    trusted = reduced.rising & (controls.quadratic > 0.5)
    floor = remainder.floor + jnp.where(trusted, error, 1.0)
    errors = 0 * remainder.missed
    if reduced.slopes is not None:  # A delta leaves out how that term moves with the crossing.
        errors = errors.at[0, 1:].set(abs(slope * reduced.slopes.forward_excess))
    sample = remainder._replace(floor=floor).in_money(reduced, errors)
    return lambda draws: jax.tree.map(lambda x: x.repeat(len(draws.seed), axis=0), sample)
