"""Pricing a reduced problem without any path, by the mean of its controls."""

import jax
import jax.numpy as jnp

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
    still = Components(jnp.zeros((len(reduced.sizes), 1)), jnp.ones(1), jnp.zeros(()))
    remainder = Remainder.on(reduced, still, jnp.zeros((1, 1, 1)), jnp.zeros((1, 1)))
    call, controls = remainder.expansion, reduced.controls
    error = abs(matmul(call.bends, call.variances)) + RARE * abs(reduced.volatility)
    trusted = reduced.rising & (controls.quadratic > 0.5)
    floor = remainder.floor + jnp.where(trusted, error, 1.0)
    sample = remainder._replace(floor=floor).in_money(reduced, 0 * remainder.missed)
    if reduced.slopes is not None:
        # Deltas leave out how the density changes, which it does faster the further out the strike.
        distance = jnp.sqrt(-2 * jnp.log(jnp.clip(call.chance * (1 - call.chance), 1e-12)))
        sample = sample._replace(floor=sample.floor | {"delta": distance * sample.floor["delta"]})
    return lambda draws: jax.tree.map(lambda x: x.repeat(len(draws.seed), axis=0), sample)
